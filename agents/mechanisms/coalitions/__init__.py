"""DERs that act together: cluster and coalition agents, and the protocols that they run."""
