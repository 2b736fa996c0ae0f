"""Sweeps: many runs of one scenario, over settings and seeds."""
