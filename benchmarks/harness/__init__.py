"""What every benchmark shares: clocks, the runner, the tuner, the result store and tables."""
