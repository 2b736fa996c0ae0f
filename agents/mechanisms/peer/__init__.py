"""The peer-to-peer market, in which partners agree on a price and a quantity in pairs."""
