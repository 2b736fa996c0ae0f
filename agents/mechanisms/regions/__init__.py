"""Several aggregators, each with its own DERs and utilities, that trade with each other."""
