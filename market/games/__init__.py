"""Strategy among sellers: price leaders, rivals, clusters, and the sharing of profit."""
