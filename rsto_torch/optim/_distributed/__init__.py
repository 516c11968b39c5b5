"""How ranks share a pass over the data."""
