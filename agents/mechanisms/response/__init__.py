"""Consumers, suppliers and the two operators that schedule them beside the DERs."""
