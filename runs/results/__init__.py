"""Results: the tables of a run, its summary, and the folder that holds them."""
