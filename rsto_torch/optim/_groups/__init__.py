"""A group of parameters, which stays the caller's own dict: its options and their checks."""
