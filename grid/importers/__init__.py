"""Grids in other programs' formats. Files are parsed as data, and nothing in them is run."""
