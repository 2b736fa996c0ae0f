"""The protocols by which one or several aggregators supply several utilities."""
