"""Messages, protocols and workers. Knows no economics."""
