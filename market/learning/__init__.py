"""Bidders that learn, and bidders that are steered from outside."""
