"""The arithmetic of planning a horizon by prices: each device's step, and the network's."""
