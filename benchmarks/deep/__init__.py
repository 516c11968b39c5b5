"""The earlier name of the commands in `benchmarks.networks`."""
