"""Coalitions that DERs form among themselves. Only `cartel` and `market` know about prices."""
