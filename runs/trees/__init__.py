"""Decision trees fitted to a sweep of a virtual power player."""
