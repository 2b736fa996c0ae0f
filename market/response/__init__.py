"""Demand response: what consumers can give, the day's plan, and tariff groups."""
