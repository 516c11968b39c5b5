"""Optimizers on networks with constrained weights."""
