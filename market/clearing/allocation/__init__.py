"""The economics of selling to several utilities (the Allocation paper, and its exact bound)."""
