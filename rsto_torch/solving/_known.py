"""What is known of the built-in problems: a mean, a good start, a bound on the curvature."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch import problems
from rsto_torch.manifolds._linalg import in_double
from rsto_torch.problems._common import check_batch
from rsto_torch.problems.observed import Entries
from rsto_torch.solving._newton import Newton
from rsto_torch.solving._objective import BudgetSpent, Objective
from rsto_torch.solving._trust_region import Stop

_UNLIKE = 10  # the ratio from which columns differ in size


def _mean(objective: Objective, total: Callable[[Tensor], Tensor], *shape: int) -> Any:
    """The mean over the samples, given the sum over a batch."""
    batches = (check_batch(batch, *shape) for batch, _ in objective.data.whole())
    return sum(map(total, batches)) / objective.data.samples


def convexity(objective: Objective) -> float:
    """A curvature that the loss has at least, everywhere, or else 0."""
    return objective.factor * (type(objective.problem) is problems.SPDCentroid)


def fit_mean(objective: Objective) -> None:
    """Fit a PCA problem's mean, unless its ``forward`` is another and may take other batches."""
    problem: Any = objective.problem
    if type(problem).forward is problems.PCA.forward and problem.center:
        objective.adopt(problem.mean)
        problem.mean.copy_(_mean(objective, lambda x: in_double(x).sum(0), len(problem.mean)))


def _balanced_completion(objective: Objective, start: Tensor) -> Tensor | None:
    """The answer for columns of one size, scaled back, if theirs differ and it beats the start.

    Where a few columns outweigh the rest, the loss has local minima that Newton's method ends in.
    """
    problem: Any = objective.problem
    data, budget, sums = objective.data, objective.budget, start.new_zeros(2, len(start))
    for batch, _ in data.whole():
        entries = problems.LowRankCompletion._entries(problem, batch)
        squares = in_double(entries.values).square()
        sums.index_add_(1, entries.columns.to(sums.device), torch.stack([squares, squares**0]))
    units = (sums[0] / sums[1]).sqrt().nan_to_num(0)
    if not units.any() or units.max() < _UNLIKE * units[units > 0].min() or budget < 10:
        return None
    units = torch.where(units > 0, units, units.max())

    def balanced() -> Iterator[tuple[Entries, int]]:
        for batch, size in data.whole():
            part = problems.LowRankCompletion._entries(problem, batch)
            yield part._replace(values=part.values / units.to(part.values)[part.columns]), size

    objective.widen()
    before, newton = objective.evaluate([start]).loss, Newton(objective)
    objective.data, objective.budget = copy.copy(data), budget / 2
    vars(objective.data)["whole"] = balanced
    try:
        with contextlib.suppress(Stop, BudgetSpent, FloatingPointError):
            newton.begin(objective.evaluate([start]))
            newton.run(1e-12, strict=False, most=100)
    finally:
        objective.data, objective.budget = data, budget
    end = torch.linalg.svd(units[:, None] * newton.point.smooth.values[0], full_matrices=False).U
    return end if objective.evaluate([end]).loss < before else None


def better_start(objective: Objective, values: list[Tensor]) -> list[Tensor]:
    """These values, or better ones."""
    problem: Any = objective.problem
    start, kind = None, type(problem) if len(values) == 1 else None
    if kind in (problems.LowRankCompletion, problems.RobustCompletion):
        start = _balanced_completion(objective, values[0])
    elif kind is problems.SPDCentroid or (kind is problems.SparsePCA and objective.covered):
        start = problem._better_start(values[0], partial(_mean, objective))
    return values if start is None else [start.contiguous()]
