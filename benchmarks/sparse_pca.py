"""Our sparse PCA beside scikit-learn's, at equal density; and how its cost grows."""

import argparse
import time
import tracemalloc
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import torch
from sklearn import decomposition

from benchmarks.data import DataError, load_npz
from benchmarks.harness.tables import show
from benchmarks.harness.timing import race
from rsto_torch.sklearn import SparsePCA

CPU = torch.device("cpu")


def generated(rows: int, columns: int) -> np.ndarray:
    """Five factors that each load on a twentieth of the columns, under noise, standardised."""
    random = np.random.default_rng(0)
    loadings = random.normal(size=(5, columns)) * (random.random((5, columns)) < 0.05)
    x = random.normal(size=(rows, 5)) @ loadings + random.normal(size=(rows, columns))
    return (x - x.mean(0)) / x.std(0)


def _explained(x: np.ndarray, components: np.ndarray) -> float:
    """The share of the variance that lies in their span."""
    return (x @ scipy.linalg.orth(components.T)).var(0).sum() / x.var(0).sum()


def _theirs(x: np.ndarray, rank: int, tol: float) -> Any:
    """With its faster method, and an ``alpha`` that makes most loadings zero."""
    alpha = 0.25 * np.sqrt(len(x) * x.var(0).mean())
    make = partial(decomposition.SparsePCA, rank, alpha=alpha, tol=tol, random_state=0)

    def seconds(method: str) -> float:
        start = time.perf_counter()
        make(method=method, max_iter=3).fit(x)
        return time.perf_counter() - start

    return make(method=min(("cd", "lars"), key=seconds))


def compare(tables: dict[str, np.ndarray], rank: int, tol: float, rounds: int) -> Iterator[list]:
    """In each round scikit-learn goes first, and sets our density."""
    yield ["table", "size", "its density", "ours", "its variance", "ours", "its s", "ours", "ratio"]
    for name, x in tables.items():
        theirs, ours = _theirs(x, rank, tol), SparsePCA(rank)

        def fit(x: np.ndarray = x, theirs: Any = theirs, ours: Any = ours) -> None:
            ours.set_params(density=(theirs.components_ != 0).mean()).fit(x)

        times = [ms / 1e3 for ms in race(rounds, CPU, partial(theirs.fit, x), fit)]
        yield [
            *(name, f"{len(x):,} × {x.shape[1]:,}"),
            *(f"{(each.components_ != 0).mean():.3f}" for each in (theirs, ours)),
            *(f"{_explained(x, each.components_):.1%}" for each in (theirs, ours)),
            *(f"{times[0]:.3g} ({theirs.method})", f"{times[1]:.3g}", f"{times[1] / times[0]:.2f}"),
        ]


def growth(rows: int, columns: int, rank: int, rounds: int) -> Iterator[list]:
    """Ours alone, at ten times the rows and at ten times the columns."""
    yield ["size", "seconds", "iterations", "peak MB"]
    tables = [generated(rows * a, columns * b) for a, b in ((1, 1), (10, 1), (1, 10))]
    model = SparsePCA(rank, density=0.05)
    times = race(rounds, CPU, *(partial(model.fit, x) for x in tables))
    for x, ms in zip(tables, times, strict=True):
        tracemalloc.start()
        model.fit(x)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield [
            f"{len(x):,} × {x.shape[1]:,}",
            f"{ms / 1e3:.3g}",
            model.n_iter_,
            f"{peak / 1e6:.0f}",
        ]


def main(arguments: Sequence[str] | None = None) -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser("python -m benchmarks.sparse_pca", description=__doc__)
    parser.add_argument("--data", type=Path, nargs="*", default=[], help=".npz files with an x")
    parser.add_argument("--tol", type=float, default=1e-5, help="scikit-learn's; its own is 1e-8")
    parser.add_argument("--quick", action="store_true", help="tiny tables, and one round")
    options, tables = parser.parse_args(arguments), {}
    rank, rounds = (2, 1) if options.quick else (10, 3)
    for path in options.data:
        try:
            x = load_npz(path, "x")["x"]
        except DataError as error:
            parser.error(str(error))
        if x.ndim < 2 or min(len(x), x[0].size) <= rank or not np.isfinite(x).all():
            parser.error(f"{path}: x needs over {rank} rows and columns, of finite numbers.")
        tables[path.stem] = x.reshape(len(x), -1).astype(float)
    tables["generated, small"] = generated(20, 100)
    if not options.quick:
        tables["generated, wide"] = generated(200, 20_000)
    show(compare(tables, rank, options.tol, rounds))
    print()
    show(growth(*((10, 40) if options.quick else (200, 5_000)), rank, rounds))


if __name__ == "__main__":
    main()
