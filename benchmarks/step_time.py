"""What one optimizer step costs, beside every peer. Prints markdown tables.

    python -m benchmarks.step_time [--device cuda] [--threads 2] [--tables peers] [--quick]

Methods take turns within a run, and each figure is a median. POGO is timed if ``pogo-torch`` is
installed, and so are the Muons of dion, Emerging-Optimizers and gram-newton-schulz.
"""

import argparse
from collections.abc import Sequence

import torch

from benchmarks.harness.machine import describe
from benchmarks.harness.tables import show
from benchmarks.speed import counts, matrices, memory, models, narrow, rivals, steppers

_TABLES = (
    *(matrices.peers, matrices.methods, matrices.options, matrices.defaults, matrices.scaling),
    *(rivals.rivals, models.wide, models.plain, models.spheres, models.sparse, models.geoopts),
    *(memory.memory, counts.counts, narrow.launches),
    *(narrow.narrow, narrow.subproblem, matrices.compiled),
)
TABLES = {table.__name__: table for table in _TABLES}
DEFAULT_TABLES = list(TABLES)[:-3]  # two are for a GPU, and the last needs a C++ compiler


def main(argv: Sequence[str] | None = None) -> None:
    """Print the chosen tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument(
        "--turn",
        type=float,
        default=0.03,
        help="seconds for which a method repeats its step; with 0, each step meets cold caches",
    )
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=DEFAULT_TABLES)
    parser.add_argument("--quick", action="store_true", help="tiny shapes, to see that it runs")
    arguments = parser.parse_args(argv)
    arguments.shapes = matrices.QUICK if arguments.quick else matrices.SHAPES
    arguments.rounds = 1 if arguments.quick else arguments.rounds
    torch.set_num_threads(arguments.threads)
    print(f"{describe(arguments.device)}, threads: {arguments.threads}")
    if not steppers.HAS_POGO:
        print("POGO is left out, so the speed-ups may be too high: pip install pogo-torch")
    for name in arguments.tables:
        print(f"\n{TABLES[name].__doc__}\n")
        show(TABLES[name](arguments))


if __name__ == "__main__":
    main()
