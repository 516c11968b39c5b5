"""One step: the loop in `step`, and a module for each of its stages."""
