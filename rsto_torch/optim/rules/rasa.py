"""Scaling by rows and by columns."""

import torch
from torch import Tensor

from rsto_torch.optim._declarations import DECAY, EPS, Option, one_of
from rsto_torch.optim.estimators.base import Options, Sample, State
from rsto_torch.optim.rules.base import Direction, Rule, bounding_squares, running_max, running_mean


class RowsAndColumns(Rule):
    """Diag(l)^(-1/4) v Diag(c)^(-1/4), projected.

    l and c are the running maxima of the mean squares of the gradient's rows and columns.
    """

    takes = {
        "beta": Option(0.99, *DECAY),
        "sides": Option("LR", *one_of("L", "R", "LR")),
        "eps": EPS,
    }
    watched = ("rows", "columns")
    entries = ("max_rows", "max_columns")
    needs, bounded, takes_penalty = "sums", True, False

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        squares = bounding_squares(lambda vector: vector.abs().square(), estimate, sample)
        floor = options["eps"] or torch.finfo(squares.dtype).tiny
        changes, divisor = {}, None
        for side in options["sides"]:
            key = "rows" if side == "L" else "columns"
            dim = 2 if (side == "L") != sample.transposed else 1
            latest = sample.space.split.mean(squares, (dim,))
            mean = running_mean(state, key, latest, options["beta"])
            peak = running_max(state, f"max_{key}", mean)
            changes.update({key: mean, f"max_{key}": peak})
            factor = (peak + floor).pow(0.25)
            divisor = factor if divisor is None else divisor * factor
        return Direction(estimate, divisor, leaves_tangent_space=True), changes
