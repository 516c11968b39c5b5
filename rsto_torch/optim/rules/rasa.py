"""Scaling by rows and by columns."""

import torch
from torch import Tensor

from rsto_torch.optim._declarations import DECAY, EPS, Option, one_of
from rsto_torch.optim.estimators.base import Options, Sample, State
from rsto_torch.optim.rules.base import Direction, Rule, bounding_squares, running_max, running_mean


def _sides(sample: Sample, options: Options) -> list[tuple[str, int]]:
    """The entry of each side that is scaled, and the dimension along which it is a mean."""
    rows, columns = (1, 2) if sample.transposed else (2, 1)
    return [("rows", rows) if side == "L" else ("columns", columns) for side in options["sides"]]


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

    def init_state(self, sample: Sample, options: Options) -> State:
        state = {}
        for key, dim in _sides(sample, options):
            state[key] = state[f"max_{key}"] = sample.gradient.real.narrow(dim, 0, 1)
        return state

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        squares = bounding_squares(lambda vector: vector.abs().square(), estimate, sample)
        floor = options["eps"] or torch.finfo(squares.dtype).tiny
        changes, divisor = {}, None
        for key, dim in _sides(sample, options):
            latest = sample.space.split.mean(squares, (dim,))
            mean = running_mean(state, key, latest, options["beta"])
            peak = running_max(state, f"max_{key}", mean)
            changes.update({key: mean, f"max_{key}": peak})
            factor = (peak + floor).pow(0.25)
            divisor = factor if divisor is None else divisor * factor
        return Direction(estimate, divisor, leaves_tangent_space=True), changes
