"""Count how often ``rsto.solve`` is right, on problems that are drawn at random."""

import argparse
import statistics
from collections.abc import Iterator, Sequence

from benchmarks.harness.tables import show
from benchmarks.solve_trials import KINDS, RIGHT, attempt


def rows(kinds: Sequence[str], seeds: Sequence[int]) -> Iterator[list[str]]:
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
    for kind in kinds:
        found = [attempt(kind, seed) for seed in seeds]
        claims = [outcome.error for outcome in found if outcome.result.converged]
        solved, warned = sum(error <= RIGHT for error in claims), sum(o.warned for o in found)
        passes = statistics.median(outcome.result.passes for outcome in found)
        counts = map(str, (len(found), solved, warned, len(claims) - solved))
        yield [kind, *counts, f"{max(claims, default=0):.0e}", f"{passes:.0f}"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("python -m benchmarks.solve_trials", description=__doc__)
    parser.add_argument("--seeds", type=int, default=150, help="how many problems of each kind")
    parser.add_argument("--first", type=int, default=20_000, help="the first seed")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    options = parser.parse_args(arguments)
    show(rows(options.kinds, range(options.first, options.first + options.seeds)))


if __name__ == "__main__":
    main()
