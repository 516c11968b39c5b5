"""Minimise a mean over a data set to a tolerance, in one call."""

from rsto_torch.solving._solve import Record, Result, solve

__all__ = ["Record", "Result", "solve"]
