"""Each row's best outliers for a given basis: a small regression under Huber's loss."""

import torch
from torch import Tensor, nn

from rsto_torch.problems.observed import Entries

_ROUNDS = 100


def best_outliers(
    basis: Tensor, entries: Entries, start: Tensor, threshold: float, shrinkage: float
) -> Tensor:
    """The s of the least |P(U a + s - x)|²/2 + shrinkage |(I - P) U a|²/2 + threshold |s|₁.

    ``start`` is a first a for each row. A round takes the best of three steps: Newton's, which ends
    the search once the outliers are the right ones; reweighted least squares, which always
    descends; and one between them.
    """
    values, rank, eps = entries.values, basis.shape[1], torch.finfo(basis.dtype).eps
    rows = torch.repeat_interleave(entries.counts, output_size=len(values))
    offsets, design = entries.counts.cumsum(0) - entries.counts, basis[entries.columns]
    outer = (basis[:, :, None] * basis[:, None, :]).flatten(1)
    identity = torch.eye(rank, dtype=basis.dtype, device=basis.device)

    def summed(table: Tensor, weights: Tensor) -> Tensor:
        bag = nn.functional.embedding_bag
        return bag(entries.columns, table, offsets, mode="sum", per_sample_weights=weights)

    def change(residuals: Tensor, pulled: Tensor, step: Tensor) -> Tensor:
        """What a step adds to each row's loss, found without subtracting two large losses."""
        moved = (design * step[rows]).sum(1)
        after = residuals - moved
        old, new = residuals.clamp(-threshold, threshold), after.clamp(-threshold, threshold)
        terms = (new - old) * (after - (new + old) / 2) - old * moved
        shrunk = (step * (pulled + (ridge @ step[..., None])[..., 0] / 2)).sum(1)
        return shrunk.index_add(0, rows, terms).nan_to_num(torch.inf)

    ridge = shrinkage * (identity - summed(outer, torch.ones_like(values)).view(-1, rank, rank))
    coefficients = start
    for _ in range(_ROUNDS if threshold else 0):
        residuals = values - (design * coefficients[rows]).sum(1)
        pulled = (ridge @ coefficients[..., None])[..., 0]
        slope = summed(basis, residuals.clamp(-threshold, threshold)) - pulled
        size = summed(basis.abs(), values.abs() + threshold)
        if not (slope.abs() > 4 * eps * size).any():
            break
        weights = (threshold / residuals.abs()).clamp(max=1)
        gain, best = torch.zeros_like(slope[:, 0]), torch.zeros_like(slope)
        for trust in (1.0, 0.05, eps**0.5):  # the share of its weight that an outlier keeps
            used = torch.where(weights < 1, trust * weights, 1)
            gram = summed(outer, used).view(-1, rank, rank) + ridge + 4 * eps * identity
            step = torch.linalg.solve_ex(gram, slope).result
            found = change(residuals, pulled, step)
            gain, best = found.minimum(gain), torch.where((found < gain)[:, None], step, best)
        if not gain.any():
            break
        coefficients = coefficients + best
    residuals = values - (design * coefficients[rows]).sum(1)
    return residuals - residuals.clamp(-threshold, threshold)
