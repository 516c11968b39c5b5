"""How often ``rsto.solve`` solves ill-scaled problems, and whether it ever claims to wrongly.

Each seed draws one problem, whose answer comes from another library. Columns span up to six
decades. Some problems have offsets, a small eigengap, a start at a saddle, or float32 in them.
"""

import argparse
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from pyriemann.geometry.mean import mean_riemann
from torch import Tensor, nn

import rsto_torch as rsto
from benchmarks.harness.tables import show
from rsto_torch import problems

#: The relative error up to which an answer is right: ten times the default tolerance.
RIGHT = 1e-5
Random = np.random.Generator


class Trial(NamedTuple):
    """A problem, its data, and the relative error of what the problem holds."""

    problem: nn.Module
    data: Any
    error: Callable[[], float]


class Outcome(NamedTuple):
    """What ``solve`` said, and how far it was from the truth."""

    result: rsto.solving.Result
    error: float
    warned: bool


def _scales(random: Random, count: int) -> np.ndarray:
    """Half the time, these span all six decades."""
    exponents = random.uniform(-3, 3, count)
    if random.random() < 0.5:
        exponents[random.permutation(count)[:2]] = -3, 3
    return 10**exponents


def _offsets(random: Random, count: int) -> np.ndarray:
    """Half the time none, and otherwise up to a thousand times the spread."""
    return random.standard_normal(count) * 10 ** random.uniform(0, 3) * (random.random() < 0.5)


def _correlated(random: Random, rows: int, columns: int) -> np.ndarray:
    mixing = np.eye(columns) + random.uniform(0, 0.5) * random.standard_normal((columns, columns))
    return random.standard_normal((rows, columns)) @ (mixing / np.linalg.norm(mixing, axis=0))


def _dtypes(random: Random) -> tuple[torch.dtype, type]:
    """The problem's and the data's."""
    pairs = [(torch.float64, np.float64)] * 2 + [
        (torch.float32, d) for d in (np.float64, np.float32)
    ]
    return pairs[random.integers(4)]


def _seeded(random: Random) -> torch.Generator:
    return torch.Generator().manual_seed(int(random.integers(2**31)))


def _values(parameter: Tensor) -> np.ndarray:
    return parameter.detach().double().numpy()


def pca(random: Random) -> Trial:
    """The error is the sine of the largest angle to ``eigh``'s subspace."""
    rows, columns = random.integers(50, 400), random.integers(3, 16)
    rank, (dtype, stored) = random.integers(1, min(columns, 6)), _dtypes(random)
    x = (_correlated(random, rows, columns) + _offsets(random, columns)) * _scales(random, columns)
    if random.random() < 0.3:
        left, values, right = np.linalg.svd(x, full_matrices=False)
        values[rank] = values[rank - 1] * (1 - 10 ** random.uniform(-4, -1))
        x = left * values @ right
    x = x.astype(stored)
    exact = x.astype(np.float64)
    values, axes = (a[..., ::-1] for a in np.linalg.eigh(exact.T @ exact))
    if values[rank - 1] - values[rank] < 1e-8 * values[0]:  # the covariance has lost the answer
        axes = np.linalg.svd(exact, full_matrices=False).Vh.T
    problem = problems.PCA(columns, rank, dtype=dtype, generator=_seeded(random))
    if random.random() < 0.3:
        wrong = np.delete(axes[:, : rank + 1], random.integers(rank), 1)
        problem.basis.data.copy_(torch.from_numpy(wrong))
    return Trial(problem, x, lambda: np.linalg.norm(axes[:, rank:].T @ _values(problem.basis), 2))


class Regression(nn.Linear):
    """Least squares, as a user would write it."""

    def forward(self, batch: Any) -> Tensor:
        """The mean squared error."""
        return (super().forward(batch[0])[:, 0] - batch[1]).square().mean()


def regression(random: Random) -> Trial:
    """The error is that of the weights against ``lstsq``'s, each in its column's units."""
    rows, columns = random.integers(50, 400), random.integers(1, 16)
    (dtype, stored), z = _dtypes(random), _correlated(random, rows, columns)
    y = z @ random.standard_normal(columns) + random.choice([0, 0.1, 1]) * random.standard_normal(
        rows
    )
    y = (y + 10 ** random.uniform(0, 6) * (random.random() < 0.5)) * 10 ** random.uniform(-3, 3)
    x = (z + _offsets(random, columns)) * _scales(random, columns + 1)[:columns]
    x, y = x.astype(stored), y.astype(stored)
    inputs, targets = x.astype(np.float64), y.astype(np.float64)
    spreads = inputs.std(0)
    best = np.linalg.lstsq((inputs - inputs.mean(0)) / spreads, targets - targets.mean())[0]
    bias = targets.mean() - inputs.mean(0) / spreads @ best
    problem = Regression(columns, 1, dtype=dtype)
    for parameter in problem.parameters():
        nn.init.uniform_(parameter, -1, 1, generator=_seeded(random))

    def error() -> float:
        weights = np.abs(_values(problem.weight)[0] * spreads - best).max() / np.abs(best).max()
        level = abs(bias) + np.abs(inputs.mean(0) / spreads * best).sum() + targets.std()
        return max(weights, abs(problem.bias.item() - bias) / level)

    return Trial(problem, (x, y), error)


def completion(random: Random) -> Trial:
    """The error is the sine of the largest angle to the subspace of the whole matrix."""
    rows, columns, rank = random.integers(60, 150), random.integers(12, 25), random.integers(1, 4)
    factor = random.standard_normal((rank, columns))
    x = random.standard_normal((rows, rank)) @ factor
    if (offsets := _offsets(random, columns)).any():
        x, factor, rank = x + offsets, np.vstack([factor, offsets]), rank + 1
    scales = _scales(random, columns)
    truth = scipy.linalg.qr((factor * scales).T)[0][:, rank:]
    x = np.where(random.random(x.shape) < random.uniform(0.1, 0.4), np.nan, x * scales)
    dtype = _dtypes(random)[0]
    problem = problems.LowRankCompletion(columns, rank, dtype=dtype, generator=_seeded(random))
    return Trial(problem, x, lambda: np.linalg.norm(truth.T @ _values(problem.basis), 2))


def centroid(random: Random) -> Trial:
    """The error is that of each entry against pyriemann's mean, in its channels' units."""
    count, size = random.integers(5, 100), random.integers(2, 9)
    draws = [_correlated(random, size + random.integers(2, 30), size) for _ in range(count)]
    gains = np.exp(random.uniform(0, 1) * random.standard_normal((count, 1, size)))
    offsets = _offsets(random, size) / 30
    matrices = np.stack(
        [(a := d * g + offsets).T @ a / len(d) for d, g in zip(draws, gains, strict=True)]
    )
    mean = mean_riemann(matrices, tol=1e-11, maxiter=500)
    # The mean follows a change of units exactly, so pyriemann need not cope with them.
    units = _scales(random, size) * 10 ** random.uniform(-6, 0)
    units, sizes = np.outer(units, units), np.sqrt(np.outer(mean.diagonal(), mean.diagonal()))
    problem = problems.SPDCentroid(size, dtype=_dtypes(random)[0])
    return Trial(
        problem,
        matrices * units,
        lambda: np.abs((_values(problem.centroid) / units - mean) / sizes).max(),
    )


KINDS = {"PCA": pca, "regression": regression, "completion": completion, "SPD mean": centroid}


def attempt(kind: str, seed: int) -> Outcome:
    """Draw a problem, and solve it with the defaults."""
    with warnings.catch_warnings(record=True) as caught:
        trial = KINDS[kind](np.random.default_rng(seed))
        caught.clear()
        warnings.simplefilter("always")
        result = rsto.solve(trial.problem, trial.data, progress=False)
    warned = any("has not converged" in str(warning.message) for warning in caught)
    return Outcome(result, float(trial.error()), warned)


def rows(seeds: Sequence[int]) -> Iterator[list[str]]:
    """A row for each kind of problem."""
    yield [
        "problem",
        "drawn",
        "solved",
        "warned",
        "wrongly converged",
        "largest error",
        "median passes",
    ]
    for kind in KINDS:
        found = [attempt(kind, seed) for seed in seeds]
        claims = [outcome.error for outcome in found if outcome.result.converged]
        solved, warned = sum(error <= RIGHT for error in claims), sum(o.warned for o in found)
        passes = statistics.median(outcome.result.passes for outcome in found)
        counts = map(str, (len(found), solved, warned, len(claims) - solved))
        yield [kind, *counts, f"{max(claims, default=0):.0e}", f"{passes:.0f}"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("python -m benchmarks.solve_trials", description=__doc__)
    parser.add_argument("--seeds", type=int, default=250, help="how many problems of each kind")
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    options = parser.parse_args(arguments)
    show(rows(range(options.first, options.first + options.seeds)))


if __name__ == "__main__":
    main()
