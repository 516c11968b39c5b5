"""Seconds that our solvers and others need to come within 1e-8 of the least objective."""

import contextlib
import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymanopt
import torch
from pyriemann.geometry.ajd import rjd
from pyriemann.geometry.mean import mean_riemann
from sklearn import datasets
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
MU, DOUBLE = 0.002, torch.float64

#: A row's seconds, and the relative gap that was reached.
Outcome = tuple[float, float]
Timed = Callable[[], Outcome]
Cost = Callable[[Tensor], Tensor]


def _loosest(call: Callable[[float], Tensor], gap: Callable[[Tensor], float]) -> Timed:
    tolerance = next((t for t in TOLERANCES[:-1] if gap(call(t)) <= TARGET), TOLERANCES[-1])

    def timed() -> Outcome:
        start = time.perf_counter()
        point = call(tolerance)
        return time.perf_counter() - start, gap(point)

    return timed


def _ours(make: Callable[[], nn.Module], data: Tensor, tolerance: float) -> Tensor:
    rsto.solve(problem := make(), data, tol=tolerance, progress=False)
    return next(problem.parameters()).detach()


def _gap(make: Callable[[], nn.Module], data: Tensor, best: Tensor) -> Callable[[Tensor], float]:
    @torch.no_grad()
    def value(point: Tensor) -> float:
        next((problem := make()).parameters()).copy_(point)
        return getattr(problem, "objective", problem)(data).item()

    least = value(best)
    return lambda point: (value(point) - least) / abs(least)


def _pymanopt(manifold: Any, cost: Cost, start: Tensor, gap: Callable[[Tensor], float]) -> Outcome:
    """Its trust regions on its PyTorch back end, stopped at the first point that is good enough."""
    seconds, found = 0.0, math.inf

    @pymanopt.function.pytorch(manifold)
    def watched(point: Tensor) -> Tensor:
        nonlocal seconds, found, since
        if not point.requires_grad:  # a new point, whose judging is not timed
            seconds += time.perf_counter() - since
            if (found := gap(point)) <= TARGET:
                raise StopIteration
            since = time.perf_counter()
        return cost(point)

    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0, min_gradient_norm=1e-14)
    since = time.perf_counter()
    with contextlib.suppress(StopIteration):
        optimizer.run(pymanopt.Problem(manifold, watched), initial_point=start.detach().numpy())
    return seconds, found


def _on_stiefel(cost: Cost, best: Tensor) -> tuple[Timed, Timed]:
    def start() -> Tensor:
        generator = torch.Generator().manual_seed(0)
        return rsto.StiefelParameter.random(*best.shape, dtype=DOUBLE, generator=generator)

    def ours(tolerance: float) -> Tensor:
        point = start()
        rsto.minimize(lambda: cost(point), point, tol=tolerance, progress=False)
        return point.detach()

    def gap(point: Tensor) -> float:
        return ((cost(point) - cost(best)) / cost(best).abs()).item()

    manifold = pymanopt.manifolds.Stiefel(*best.shape)
    return _loosest(ours, gap), lambda: _pymanopt(manifold, cost, start(), gap)


def _brockett(noise: Tensor) -> tuple[Timed, Timed]:
    matrix, weights = noise + noise.T, torch.arange(5, 0, -1)
    best = torch.linalg.eigh(matrix).eigenvectors[:, :5]
    return _on_stiefel(lambda x: (x * (matrix @ x) * weights).sum(), best)


def _procrustes(noise: Tensor) -> tuple[Timed, Timed]:
    """Ten orthonormal mixtures of the columns of a table that are nearest to ten others."""
    targets, inputs = noise[:, :10], noise[:, 10 : len(noise) // 2]
    left, _, right = torch.linalg.svd(inputs.T @ targets, full_matrices=False)
    return _on_stiefel(lambda x: (targets @ x.T - inputs).square().sum(), left @ right)


def _pca(samples: Tensor, rank: int = RANK) -> tuple[Timed, Timed]:
    def make() -> nn.Module:
        generator = torch.Generator().manual_seed(0)
        return problems.PCA(samples.shape[1], rank, center=False, dtype=DOUBLE, generator=generator)

    def cost(basis: Tensor) -> Tensor:  # in its cheapest form
        return -(basis.T.contiguous() @ samples.T).square().sum() / len(samples)

    gap = _gap(make, samples, torch.linalg.eigh(samples.T @ samples).eigenvectors[:, -rank:])
    manifold, start = pymanopt.manifolds.Grassmann(samples.shape[1], rank), make().basis
    ours = _loosest(partial(_ours, make, samples), gap)
    return ours, lambda: _pymanopt(manifold, cost, start, gap)


def _pca_by_hand(samples: Tensor) -> tuple[Timed, Timed]:
    """The peer gets a gradient and a Hessian in NumPy, which repeat no product."""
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
    """The two may end in different local minima, so the gap is to the higher end."""
    task = paper_tasks.sparse_pca("", samples, RANK, MU, passes=math.inf)
    # ManPG's step is one over the Lipschitz constant, as its authors advise. That is not timed.
    step = 0.5 / torch.linalg.eigvalsh(samples.T @ samples / len(samples))[-1].item()

    def make() -> nn.Module:
        return runs.Run(task, 0).model

    def objective(basis: Tensor) -> float:
        (model := make()).basis.detach().copy_(basis)
        return task.figure(model)

    def theirs(level: float) -> Outcome:
        run, start = runs.Run(task, 0), time.perf_counter()
        axes = torch.linalg.eigh(samples.T @ samples).eigenvectors  # where solve starts too
        run.model.basis.detach().copy_(axes[:, -RANK:])
        before, steps = time.perf_counter() - start, baselines.manpg(run, step, TOLERANCES[-1])
        *_, end = follow(steps, run, lambda: task.figure(run.model) / level - 1, None, TARGET)
        return before + end.seconds, end.figure

    level = objective(_ours(make, samples, 1e-4))
    level *= 1 + max(theirs(level)[1], 0)
    ours = _loosest(partial(_ours, make, samples), lambda basis: objective(basis) / level - 1)
    return ours, partial(theirs, level)


def _cases(images: Tensor, sizes: Sequence[int]) -> Iterator[tuple[str, str, Any, Tensor]]:
    """Each problem's name, its peer, the function that prepares the two, and its data."""
    side = min(sizes[0], 100)
    noise = torch.randn(side, side, dtype=DOUBLE, generator=torch.Generator().manual_seed(0))
    yield "Brockett cost", "pymanopt", _brockett, noise
    yield "Procrustes", "pymanopt", _procrustes, noise
    yield "PCA of a census", "pymanopt", partial(_pca, rank=3), recipes.census()
    for name, rank in (("wine", 3), ("breast_cancer", 5)):
        table = torch.from_numpy(getattr(datasets, f"load_{name}")().data)
        yield f"PCA of `{name}`", "pymanopt", partial(_pca, rank=rank), table - table.mean(0)
    for name, peer, compare, make in [
        ("PCA of MNIST", "pymanopt", _pca, lambda n: images[:n]),
        ("PCA of MNIST", "pymanopt, by hand", _pca_by_hand, lambda n: images[:n]),
        ("sparse PCA of MNIST", "ManPG", _sparse, lambda n: images[:n]),
        ("SPD mean", "pyriemann", _centroid, lambda n: recipes.spd_matrices(n, 6)),
        (
            "diagonalisation",
            "pyriemann",
            _diagonalization,
            lambda n: recipes.mixed_diagonals(n, 12),
        ),
    ]:
        yield from ((name, peer, compare, make(size)) for size in sizes)


def rows(images: Tensor, sizes: Sequence[int], rounds: int, only: str = "") -> Iterator[list[str]]:
    """Each problem at each size. The two solvers take turns, and each has its median round."""
    yield ["problem", "rows", "our s", "gap", "peer", "its s", "gap", "speed-up"]
    for name, peer, compare, data in _cases(images, sizes):
        if not name.startswith(only):
            continue
        pair = compare(data)
        found = [[timed() for timed in pair] for _ in range(rounds * (1 + 2 * (len(data) < 5000)))]
        ours, theirs = map(statistics.median_low, zip(*found, strict=True))
        cells = [text for s, gap in (ours, theirs) for text in (f"{s:.3g}", f"{max(gap, 0):.0e}")]
        speed = f"{theirs[0] / ours[0]:.2g}×"
        yield [name, f"{len(data):,}", *cells[:2], peer, *cells[2:], speed]


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    parser = tasks.parser("solve", __doc__)
    parser.add_argument("--only", default="", help="the problems whose name begins with this")
    options = parser.parse_args(arguments)
    images = tasks.load(parser, options).samples
    plan = (images[:, 300:330], [60], 1) if options.quick else (images, [5_000, 50_000], 3)
    show(rows(*plan, options.only))


if __name__ == "__main__":
    main()
