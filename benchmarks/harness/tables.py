"""Markdown tables, and their places in the manual."""

import math
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import Any


def lines(rows: Iterable[Sequence[Any]]) -> Iterator[str]:
    """The lines of a table whose first row is its header, each as soon as its row is there."""
    for number, row in enumerate(rows):
        yield "| " + " | ".join(map(str, row)) + " |"
        if number == 0:
            yield "|---" * len(row) + "|"


def table(rows: Iterable[Sequence[Any]]) -> str:
    """Those lines as one text."""
    return "\n".join(lines(rows))


def show(rows: Iterable[Sequence[Any]]) -> None:
    """Print those lines."""
    for line in lines(rows):
        print(line, flush=True)


def spread(values: Sequence[float]) -> float:
    """The standard deviation over seeds; 0 for one seed, or if a run diverged."""
    return statistics.stdev(values) if len(values) > 1 and math.isfinite(sum(values)) else 0.0


def mean_and_spread(values: Sequence[float], digits: int) -> str:
    """Such as "1.50 ± 0.10"."""
    if diverged := sum(not math.isfinite(value) for value in values):
        return f"{diverged} of {len(values)} diverge"
    mean = f"{statistics.fmean(values):.{digits}f}"
    return mean if len(values) == 1 else f"{mean} ± {spread(values):.{digits}f}"


def verdict(ours: Sequence[float], theirs: Sequence[float]) -> str:
    """Lower is better. Means that are closer than the sum of their spreads tie."""
    gap = statistics.fmean(ours) - statistics.fmean(theirs)
    return "tie" if not abs(gap) > spread(ours) + spread(theirs) else "win" if gap < 0 else "loss"


def fill(page: str, name: str, content: str) -> str:
    """A page with new content between one pair of its markers."""
    pattern = rf"(<!-- begin {name} -->\n).*?(<!-- end {name} -->)"
    page, count = re.subn(pattern, lambda m: f"{m[1]}\n{content}\n\n{m[2]}", page, flags=re.DOTALL)
    if count != 1:
        raise SystemExit(f"The page needs one <!-- begin {name} --> and <!-- end {name} -->.")
    return page
