"""Problems whose answer linear algebra gives. Some have a small eigengap, or start at a saddle."""

from typing import Any

import numpy as np
import scipy.linalg
import torch
from pyriemann.geometry.mean import mean_riemann
from torch import Tensor, nn

from benchmarks.solve_trials.draws import (
    Random,
    Trial,
    array,
    correlated,
    dtypes,
    raw,
    seeded,
    shifts,
    units,
)
from rsto_torch import problems


def pca(random: Random) -> Trial:
    """The error is the sine of the largest angle to ``eigh``'s subspace."""
    rows, columns = random.integers(50, 400), random.integers(3, 16)
    rank, (dtype, stored) = random.integers(1, min(columns, 6)), dtypes(random)
    x = (correlated(random, rows, columns) + shifts(random, columns)) * units(random, columns)
    center = bool(random.integers(2))
    if random.random() < 0.3:
        left, values, right = np.linalg.svd(x - (mean := x.mean(0) * center), full_matrices=False)
        values[rank] = values[rank - 1] * (1 - 10 ** random.uniform(-4, -1))
        x = left * values @ right + mean
    x = x.astype(stored)
    exact = x.astype(np.float64)
    exact -= exact.mean(0) * center
    values, axes = (a[..., ::-1] for a in np.linalg.eigh(exact.T @ exact))
    if values[rank - 1] - values[rank] < 1e-8 * values[0]:  # the covariance has lost the answer
        axes = np.linalg.svd(exact, full_matrices=False).Vh.T
    problem = problems.PCA(columns, rank, center=center, dtype=dtype, generator=seeded(random))
    if random.random() < 0.3:
        wrong = np.delete(axes[:, : rank + 1], random.integers(rank), 1)
        problem.basis.data.copy_(torch.from_numpy(wrong))
    return Trial(problem, x, lambda: np.linalg.norm(axes[:, rank:].T @ array(problem.basis), 2))


class Regression(nn.Linear):
    """Least squares, as a user would write it."""

    def forward(self, batch: Any) -> Tensor:
        """The mean squared error."""
        return (super().forward(batch[0])[:, 0] - batch[1]).square().mean()


def regression(random: Random) -> Trial:
    """The error is that of the weights against ``lstsq``'s, each in its column's units."""
    rows, columns = random.integers(50, 400), random.integers(1, 16)
    (dtype, stored), z = dtypes(random), correlated(random, rows, columns)
    y = z @ random.standard_normal(columns) + random.choice([0, 0.1, 1]) * random.standard_normal(
        rows
    )
    y = (y + 10 ** random.uniform(0, 6) * (random.random() < 0.5)) * 10 ** random.uniform(-3, 3)
    x = raw(random, z)
    x, y = x.astype(stored), y.astype(stored)
    inputs, targets = x.astype(np.float64), y.astype(np.float64)
    spreads = inputs.std(0)
    best = np.linalg.lstsq((inputs - inputs.mean(0)) / spreads, targets - targets.mean())[0]
    bias = targets.mean() - inputs.mean(0) / spreads @ best
    problem = Regression(columns, 1, dtype=dtype)
    for parameter in problem.parameters():
        nn.init.uniform_(parameter, -1, 1, generator=seeded(random))

    def error() -> float:
        weights = np.abs(array(problem.weight)[0] * spreads - best).max() / np.abs(best).max()
        level = abs(bias) + np.abs(inputs.mean(0) / spreads * best).sum() + targets.std()
        return max(weights, abs(problem.bias.item() - bias) / level)

    return Trial(problem, (x, y), error)


def completion(random: Random) -> Trial:
    """The error is the sine of the largest angle to the subspace of the whole matrix."""
    rows, columns, rank = random.integers(60, 150), random.integers(12, 25), random.integers(1, 4)
    factor = random.standard_normal((rank, columns))
    x = random.standard_normal((rows, rank)) @ factor
    if (offsets := shifts(random, columns)).any():
        x, factor, rank = x + offsets, np.vstack([factor, offsets]), rank + 1
    scales = units(random, columns)
    truth = scipy.linalg.qr((factor * scales).T)[0][:, rank:]
    x = np.where(random.random(x.shape) < random.uniform(0.1, 0.4), np.nan, x * scales)
    dtype = dtypes(random)[0]
    problem = problems.LowRankCompletion(columns, rank, dtype=dtype, generator=seeded(random))
    return Trial(problem, x, lambda: np.linalg.norm(truth.T @ array(problem.basis), 2))


def centroid(random: Random) -> Trial:
    """The error is that of each entry against pyriemann's mean, in its channels' units."""
    count, size = random.integers(5, 100), random.integers(2, 9)
    draws = [correlated(random, size + random.integers(2, 30), size) for _ in range(count)]
    gains = np.exp(random.uniform(0, 1) * random.standard_normal((count, 1, size)))
    offsets = shifts(random, size) / 30
    matrices = np.stack(
        [(a := d * g + offsets).T @ a / len(d) for d, g in zip(draws, gains, strict=True)]
    )
    mean = mean_riemann(matrices, tol=1e-11, maxiter=500)
    # The mean follows a change of units exactly, so pyriemann need not cope with them.
    scales = units(random, size) * 10 ** random.uniform(-6, 0)
    scales, sizes = np.outer(scales, scales), np.sqrt(np.outer(mean.diagonal(), mean.diagonal()))
    problem = problems.SPDCentroid(size, dtype=dtypes(random)[0])
    return Trial(
        problem,
        matrices * scales,
        lambda: np.abs((array(problem.centroid) / scales - mean) / sizes).max(),
    )
