"""Minimise a cost, or a mean over a data set, to a tolerance in one call."""

from rsto_torch.solving._result import Record, Result
from rsto_torch.solving._solve import minimize, solve

__all__ = ["Record", "Result", "minimize", "solve"]
