"""What is known of the built-in problems: a good start, a bound on the curvature, a common slip."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rsto_torch import problems
from rsto_torch.manifolds._linalg import in_double, sym
from rsto_torch.problems._common import check_batch
from rsto_torch.problems.observed import Entries
from rsto_torch.solving._data import Mapped
from rsto_torch.solving._newton import Newton
from rsto_torch.solving._objective import BudgetSpent, Objective
from rsto_torch.solving._trust_region import Stop

_MOST_FEATURES = 2048  # of a covariance that is formed
_UNLIKE = 10  # the ratio from which columns differ in size


def _mean(objective: Objective, total: Callable[[Tensor], Tensor], *shape: int) -> Tensor:
    """The mean over the samples, given the sum over a batch."""
    found: Any = 0
    for batch, _ in objective.data.whole():
        check_batch(batch, *shape)
        found = found + total(batch)
    return found / objective.data.samples


def convexity(objective: Objective) -> float:
    """A curvature that the loss has at least, everywhere, or else 0."""
    return objective.factor * (type(objective.problem) is problems.SPDCentroid)


def warn_unless_centred(objective: Objective) -> None:
    """PCA takes the data as they are, which is rarely meant when they lie far from the origin."""
    if type(objective.problem) not in (problems.PCA, problems.SparsePCA):
        return

    def moments(batch: Tensor) -> Tensor:
        return torch.cat([batch.sum(0), torch.linalg.vector_norm(batch)[None] ** 2])

    found = _mean(objective, moments, len(objective.params[0]))
    offset, total = float(found[:-1].norm()) ** 2, float(found[-1].real)
    if objective.data.samples > 1 and 0.9 * total < offset:
        warnings.warn(
            f"The data's mean is {offset**0.5:.3g} from the origin, which is more than three times "
            "their spread, so the first component will point at it. For principal components, "
            "centre the data: pass data - data.mean(0).",
            stacklevel=6,
        )


def _centroid(objective: Objective, start: Tensor) -> Tensor | None:
    """In place of the identity, the arithmetic mean with the determinant of the answer."""
    if not torch.equal(start, torch.eye(len(start)).to(start)):
        return None

    def log_size(matrices: Tensor) -> Tensor:
        factors, failed = torch.linalg.cholesky_ex(in_double(matrices))
        return (2 * factors.diagonal(0, -2, -1).log().mean(-1)).masked_fill(failed != 0, torch.nan)

    mean = sym(in_double(_mean(objective, lambda batch: batch.sum(0), *start.shape)))
    size = _mean(objective, lambda batch: log_size(batch).sum(), *start.shape)
    mean = mean * (size - log_size(mean)).exp()
    return mean if mean.isfinite().all() else None


def _principal_axes(objective: Objective, start: Tensor) -> Tensor | None:
    """The answer without the penalty, if it is better than the start under the penalty too."""
    if len(start) > _MOST_FEATURES or start.is_complex() or not objective.covered:
        return None
    covariance = _mean(objective, lambda batch: (x := in_double(batch)).T @ x, len(start))
    if not covariance.isfinite().all():
        return None
    axes = torch.linalg.eigh(covariance).eigenvectors.flip(1)[:, : start.shape[1]]
    axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
    penalty: Any = objective.penalty
    new, old = (penalty(u) - (covariance @ u * u).sum() for u in (axes, start))
    return axes if new < old else None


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

    def balanced(batch: Any) -> Entries:
        entries = problems.LowRankCompletion._entries(problem, batch)
        return entries._replace(values=entries.values / units.to(entries.values)[entries.columns])

    objective.widen()
    before, newton = objective.evaluate([start]).loss, Newton(objective)
    objective.data, objective.budget = Mapped(data, balanced), budget / 2
    try:
        with contextlib.suppress(Stop, BudgetSpent, FloatingPointError):
            newton.begin(objective.evaluate([start]))
            newton.run(1e-12, strict=False, most=100)
    finally:
        objective.data, objective.budget = data, budget
    end = torch.linalg.svd(units[:, None] * newton.point.smooth.values[0], full_matrices=False).U
    return end if objective.evaluate([end]).loss < before else None


_STARTS = {
    problems.SPDCentroid: _centroid,
    problems.SparsePCA: _principal_axes,
    problems.LowRankCompletion: _balanced_completion,
    problems.RobustCompletion: _balanced_completion,
}


def better_start(objective: Objective, values: list[Tensor]) -> list[Tensor]:
    """These values, or better ones."""
    propose = _STARTS.get(type(objective.problem))
    start = propose(objective, values[0]) if propose and len(values) == 1 else None
    return values if start is None else [start.contiguous()]
