"""What surrounds any mechanism in a period: orders of demand before it, and meters after it."""
