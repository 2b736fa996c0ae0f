"""Scenarios with consumers and suppliers: their inputs, their summary, and decision trees."""
