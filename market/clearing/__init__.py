"""Finding prices: one for all, one for each utility, or one for each bus."""
