"""Seconds that ``rsto.solve`` and other solvers need to come within 1e-8 of the least objective."""

import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from pyriemann.geometry.ajd import rjd
from pyriemann.geometry.mean import mean_riemann
from torch import Tensor, nn

import rsto_torch as rsto
from benchmarks.digits import task as tasks
from benchmarks.digits.batch_solvers import with_pymanopt
from benchmarks.digits.task import RANK, TARGET, Task
from benchmarks.harness.runner import follow
from benchmarks.harness.tables import show
from benchmarks.papers import baselines, recipes, runs
from benchmarks.papers import tasks as paper_tasks
from rsto_torch import problems

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)  # each solver gets the loosest that is enough
MU, MOST_PASSES, DOUBLE = 0.002, 200, torch.float64
PATIENCE = 5  # ManPG is stopped at this multiple of our time

#: A row's seconds, and the relative gap that was reached.
Outcome = tuple[float, float]
Timed = Callable[[], Outcome]


def _loosest(call: Callable[[float], Tensor], gap: Callable[[Tensor], float]) -> Timed:
    tolerance = next((t for t in TOLERANCES[:-1] if gap(call(t)) <= TARGET), TOLERANCES[-1])

    def timed() -> Outcome:
        start = time.perf_counter()
        point = call(tolerance)
        return time.perf_counter() - start, gap(point)

    return timed


def _ours(make: Callable[[], nn.Module], data: Tensor, tolerance: float) -> Tensor:
    rsto.solve(problem := make(), data, tol=tolerance, max_passes=MOST_PASSES, progress=False)
    return next(problem.parameters()).detach()


def _gap(make: Callable[[], nn.Module], data: Tensor, best: Tensor) -> Callable[[Tensor], float]:
    @torch.no_grad()
    def value(point: Tensor) -> float:
        next((problem := make()).parameters()).copy_(point)
        return getattr(problem, "objective", problem)(data).item()

    least = value(best)
    return lambda point: (value(point) - least) / abs(least)


def _pca(samples: Tensor) -> tuple[Timed, Timed]:
    task = Task(samples, 1, 1)
    ours = _loosest(partial(_ours, partial(task.model, 0), samples), task.score)
    return ours, lambda: with_pymanopt(task, "TrustRegions", 0)[1:]


def _centroid(matrices: Tensor) -> tuple[Timed, Timed]:
    def theirs(tolerance: float) -> Tensor:
        return torch.from_numpy(mean_riemann(matrices.numpy(), tol=tolerance))

    make = partial(problems.SPDCentroid, matrices.shape[1], dtype=DOUBLE)
    gap = _gap(make, matrices, theirs(1e-8))
    return _loosest(partial(_ours, make, matrices), gap), _loosest(theirs, gap)


def _diagonalization(matrices: Tensor) -> tuple[Timed, Timed]:
    def theirs(tolerance: float) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(rjd(matrices.numpy(), eps=tolerance)[0]))

    def make() -> nn.Module:
        generator = torch.Generator().manual_seed(0)
        return problems.JointDiagonalization(matrices.shape[1], dtype=DOUBLE, generator=generator)

    gap = _gap(make, matrices, theirs(1e-8))
    return _loosest(partial(_ours, make, matrices), gap), _loosest(theirs, gap)


def _sparse(samples: Tensor) -> tuple[Timed, Timed]:
    """With local minima there is no least objective, so the gap is to our own end."""
    task = paper_tasks.sparse_pca("", samples, RANK, MU, passes=math.inf)
    # ManPG's step is one over the Lipschitz constant, as its authors advise. That is not timed.
    step = 0.5 / torch.linalg.eigvalsh(samples.T @ samples / len(samples))[-1].item()
    seconds = level = math.nan

    def ours() -> Outcome:
        nonlocal seconds, level
        problem, start = runs.Run(task, 0).model, time.perf_counter()
        rsto.solve(problem, samples, tol=1e-4, max_passes=MOST_PASSES, progress=False)
        seconds, level = time.perf_counter() - start, task.figure(problem)
        return seconds, 0.0

    def theirs() -> Outcome:
        run = runs.Run(task, 0)
        steps = baselines.manpg(run, step, TOLERANCES[-1])
        for point in follow(steps, run, lambda: task.figure(run.model) / level - 1, None, TARGET):
            if point.seconds > PATIENCE * seconds:
                break
        return point[1:]

    return ours, theirs


def rows(images: Tensor, sizes: Sequence[int], rounds: int) -> Iterator[list[str]]:
    """Each problem at each size. The two solvers take turns, and each has its median round."""
    yield ["problem", "samples", "`solve`, s", "gap", "peer", "its s", "gap", "speed-up"]
    cases = [
        ("PCA", "pymanopt's trust regions", _pca, lambda n: images[:n]),
        ("sparse PCA", "ManPG", _sparse, lambda n: images[:n]),
        ("SPD mean", "pyriemann", _centroid, lambda n: recipes.spd_matrices(n, 6)),
        (
            "diagonalisation",
            "pyriemann",
            _diagonalization,
            lambda n: recipes.mixed_diagonals(n, 12),
        ),
    ]
    for (name, peer, compare, make), size in itertools.product(cases, sizes):
        pair = compare(data := make(size))
        found = [[timed() for timed in pair] for _ in range(rounds)]
        ours, theirs = map(statistics.median_low, zip(*found, strict=True))
        cells = [text for s, gap in (ours, theirs) for text in (f"{s:.2f}", f"{max(gap, 0):.0e}")]
        bound = "" if theirs[1] <= TARGET else "over "
        yield [
            name,
            f"{len(data):,}",
            *cells[:2],
            peer,
            *cells[2:],
            f"{bound}{theirs[0] / ours[0]:.2g}×",
        ]


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    parser = tasks.parser("solve", __doc__)
    options = parser.parse_args(arguments)
    images = tasks.load(parser, options).samples
    show(rows(images[:, 300:330], [60], 1) if options.quick else rows(images, [5_000, 50_000], 3))


if __name__ == "__main__":
    main()
