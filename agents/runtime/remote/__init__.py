"""Work on other processes and machines, through dask.distributed (the `cluster` extra)."""
