"""Passes and seconds until PCA of images is within 1e-8 of eigh, beside pymanopt and geoopt."""

import statistics
from collections.abc import Callable, Sequence
from functools import partial

import torch

from benchmarks.digits import task as tasks
from benchmarks.digits import tuning
from benchmarks.digits.batch_solvers import with_eigh, with_pymanopt
from benchmarks.digits.task import RANK, TARGET, Task
from benchmarks.digits.training import Run, Setting, until
from benchmarks.harness.runner import Point

OURS = ("RSVRG", "RSPIDER", "RSRM", "RSGD")


def _stochastic(task: Task, method: str, setting: Setting, seed: int) -> Point:
    return until(TARGET, Run(task, method, setting, seed, lean=True).curve())


def _row(method: str, setting: str, solve: Callable[[int], Point], seeds: range) -> None:
    points = [solve(seed) for seed in seeds]
    passes, seconds, gap = map(statistics.median, zip(*points, strict=True))
    each = "" if len(seeds) == 1 else f" ({', '.join(f'{p.passes:.1f}' for p in points)})"
    reached = f"{sum(point.figure <= TARGET for point in points)} of {len(seeds)}"
    cells = (method, setting, reached, f"{passes:.1f}{each}", f"{seconds:.2f}", f"{abs(gap):.1e}")
    print(f"| {' | '.join(cells)} |", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    parser = tasks.parser("pca", __doc__)
    parser.add_argument("--seeds", type=int, default=1, help="report the median of this many runs")
    parser.add_argument("--retune", action="store_true", help="search again, and store the result")
    options = parser.parse_args(arguments)
    if options.seeds < 1:
        parser.error(f"--seeds {options.seeds} must be 1 or more.")
    task = tasks.load(parser, options)
    settings = tuning.settings(task, OURS, options.retune)
    settings["geoopt RiemannianSGD"] = settings["RSGD"]  # the same algorithm
    seeds = range(tuning.SEED + 1, tuning.SEED + 1 + options.seeds)
    print(
        f"{len(task.samples):,} images, rank {RANK}, float64, batches of {task.batch}, "
        f"{torch.get_num_threads()} thread(s). Stochastic methods stop at {task.passes} passes.\n\n"
        f"| method | setting | reached {TARGET:g} | passes | seconds | relative gap |\n"
        "|---|---|---|---|---|---|"
    )
    for method, setting in settings.items():
        text = ", ".join(f"{key} {value}" for key, value in setting.items())
        _row(method, text, partial(_stochastic, task, method, setting), seeds)
    for solver in ("ConjugateGradient", "TrustRegions"):
        _row(f"pymanopt {solver}", "defaults", partial(with_pymanopt, task, solver), seeds)
    _row("eigh", "with forming the covariance", lambda seed: with_eigh(task), seeds)


if __name__ == "__main__":
    main()
