"""The rule that turns measured curves into verdicts."""

import math
import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.harness.runner import Curve

Record = dict[str, Any]  # one task of a results file
Case = tuple[bool, str]  # whether the claim is met, and the figure that shows it


@dataclass(frozen=True)
class Claim:
    """A statement, with one case for each task that tests it."""

    text: str
    cases: list[Case]
    timed: bool = False

    @property
    def verdict(self) -> str:
        """It holds if every case meets it, and does not hold if none does."""
        met = sum(passed for passed, _ in self.cases)
        if not self.cases:
            return "not tested"
        if 0 < met < len(self.cases):
            return f"holds in part ({met} of {len(self.cases)})"
        return "holds" if met else "does not hold"


def figure_at(curve: Curve, axis: str, limit: float) -> float:
    """The figure when ``limit`` seconds or passes are spent, interpolated on a log scale."""
    if limit >= curve[axis][-1] or math.isinf(curve["figure"][-1]):
        return curve["figure"][-1]
    return math.exp(np.interp(limit, curve[axis], np.log(curve["figure"])))


def _limit(record: Record, curves: Iterable[Curve], axis: str) -> float:
    """The budget, or the time that the first of these runs to use up its budget took."""
    ends = [curve[axis][-1] for curve in curves if record["floor"] < curve["figure"][-1] < math.inf]
    return min(ends, default=math.inf) if axis == "seconds" else math.inf


def is_ahead(record: Record, method: str, rival: str, axis: str = "passes") -> bool:
    """Whether, on every seed, the method's figure is clearly lower for the same cost.

    Clearly is 5% for a gap and 0.01% for a figure of unknown least value. If both reach the
    floor, the method must reach it for 5% less.
    """
    floor = record["floor"]
    for ours, theirs in zip(record["curves"][method], record["curves"][rival], strict=True):
        if max(ours["figure"][-1], theirs["figure"][-1]) <= floor:
            ahead = ours[axis][-1] < 0.95 * theirs[axis][-1]
        else:
            limit, factor = _limit(record, (ours, theirs), axis), 0.95 if floor else 0.9999
            ahead = figure_at(ours, axis, limit) < factor * figure_at(theirs, axis, limit)
        if not ahead:
            return False
    return True


def final(record: Record, method: str) -> float:
    """The median over seeds of the last figure."""
    return statistics.median(curve["figure"][-1] for curve in record["curves"][method])


def standing(
    record: Record, method: str, axis: str = "passes", limit: float = math.inf
) -> tuple[tuple[float, float], str]:
    """A key that sorts methods from best to worst, and the median figure as text."""
    curves = record["curves"][method]
    figure = statistics.median(figure_at(curve, axis, limit) for curve in curves)
    cost = statistics.median(curve[axis][-1] for curve in curves)
    if figure <= record["floor"]:
        return (figure, cost), f"floor in {cost:.3g} {'s' if axis == 'seconds' else axis}"
    text = f"{figure:.1e}" if record["floor"] else f"{figure:.5g}"
    return (figure, cost), "diverges" if math.isinf(figure) else text


def ahead(
    text: str,
    records: Iterable[Record],
    methods: list[str],
    rivals: list[str],
    axis: str = "passes",
    among: Callable[[Iterable[bool]], bool] = all,
) -> Claim:
    """The claim that all (or ``any``) of the methods are ahead of every rival, task by task.

    A case shows the worst (for ``any``, the best) of the methods beside the best rival.
    """
    cases = []
    for record in records:
        present = [name for name in rivals if name in record["curves"]]
        met = among(all(is_ahead(record, m, rival, axis) for rival in present) for m in methods)
        limit = _limit(record, (c for m in methods + present for c in record["curves"][m]), axis)
        ranks = {name: standing(record, name, axis, limit) for name in methods + present}
        ours = (max if among is all else min)(methods, key=ranks.__getitem__)
        theirs = min(present, key=ranks.__getitem__)
        shown = f"{ours} " if len(methods) > 1 else ""
        against = f"{theirs} " if len(present) > 1 else ""
        figures = f"{shown}{ranks[ours][1]} against {against}{ranks[theirs][1]}"
        cases.append((met, f"{record['name']}: {figures}"))
    return Claim(text, cases, timed=axis == "seconds")


def alike(text: str, records: Iterable[Record], methods: list[str], factor: float) -> Claim:
    """The claim that the methods' last figures lie within a factor of each other."""
    cases = []
    for record in records:
        figures = [final(record, method) for method in methods]
        low, high = min(figures), max(figures)
        cases.append((high <= factor * low, f"{record['name']}: {low:.1e} to {high:.1e}"))
    return Claim(f"{text} (within a factor of {factor})", cases)


def of_kind(records: Iterable[Record], *roles: str) -> list[Record]:
    """The tasks whose name begins with one of the roles."""
    return [record for record in records if record["name"].startswith(roles)]


def noted(text: str, records: Iterable[Record], key: str) -> Claim:
    """A claim whose cases a paper's own study has stored under ``key``."""
    found = [(record["name"], record["notes"][key]) for record in records if key in record["notes"]]
    return Claim(text, [(bool(met), f"{name}: {figure}") for name, (met, figure) in found])
