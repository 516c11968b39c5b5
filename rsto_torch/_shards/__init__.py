"""Geometry on tensors that are sharded over ranks. It knows nothing of optimizers."""
