"""A market with no aggregator, in which buses talk only to their neighbours."""
