"""A coalition with stores chooses its sales for several periods at once."""
