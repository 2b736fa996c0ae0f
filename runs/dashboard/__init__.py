"""The Dash page of `dermarket dashboard`."""
