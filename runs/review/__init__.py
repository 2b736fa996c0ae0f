"""Holds each period's trades against the grid's physics, after the market and apart from it."""
