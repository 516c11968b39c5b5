"""The one recipe for networks: what it reads from the weights, chooses, and does over a run."""
