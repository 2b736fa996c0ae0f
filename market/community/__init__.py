"""Energy communities: what members pay alone and together, under each way of sharing."""
