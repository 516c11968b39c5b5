"""Collectives, bytes and memory of a step on sharded weights. Nothing is timed."""
