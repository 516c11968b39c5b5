"""What steps cost: the tables of ``python -m benchmarks.step_time``."""
