"""Scenarios: their schema, and the way from a YAML file to a model's Setup."""
