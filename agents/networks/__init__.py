"""How orders clear on the grid: at one price, at one for each utility, or at one for each bus."""
