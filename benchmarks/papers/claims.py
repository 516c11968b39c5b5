"""The rule that turns measured curves into verdicts."""

import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness.runner import Curve
from benchmarks.papers.runs import margin

Record = dict[str, Any]  # one task's results
Note = tuple[bool, str]  # whether a study bears a claim out, and the figure that shows it

VERDICTS = {1: "reproduced", 0: "tie", -1: "not reproduced"}
UNTESTED = "not tested at the paper's size"


class Case(NamedTuple):
    """A claim on one task: 1 if it is met, 0 for a tie, and -1 if the opposite is."""

    outcome: int
    task: str
    figure: str
    counts: bool


@dataclass(frozen=True)
class Claim:
    """A statement about one method, with a case for each task that tests it."""

    text: str
    cases: list[Case]
    timed: bool = False
    #: Joins the outcomes: ``min`` for "always", ``sum`` for "usually", ``max`` for "sometimes".
    among: Callable[[list[int]], int] = min

    @property
    def verdict(self) -> str:
        """From the tasks that have the paper's size."""
        outcomes = [case.outcome for case in self.cases if case.counts]
        return VERDICTS[int(np.sign(self.among(outcomes)))] if outcomes else UNTESTED


def case(record: Record, outcome: int, figure: str) -> Case:
    """A case on this task."""
    return Case(outcome, record["name"], figure, record["counts"])


def figure_at(curve: Curve, axis: str, limit: float) -> float:
    """The figure when ``limit`` seconds or passes are spent, interpolated on a log scale."""
    if limit >= curve[axis][-1] or math.isinf(curve["figure"][-1]):
        return curve["figure"][-1]
    return math.exp(np.interp(limit, curve[axis], np.log(curve["figure"])))


def _limit(record: Record, curves: Iterable[Curve], axis: str) -> float:
    """The budget, or the time that the first of these runs to use up its budget took."""
    ends = [curve[axis][-1] for curve in curves if record["floor"] < curve["figure"][-1] < math.inf]
    return min(ends, default=math.inf) if axis == "seconds" else math.inf


def _lead(record: Record, ours: Curve, theirs: Curve, axis: str) -> int:
    """Which has the lower figure for the same cost or, if both reach the floor, the lower cost."""
    pair, limit = (ours, theirs), _limit(record, (ours, theirs), axis)
    a, b = (figure_at(curve, axis, limit) for curve in pair)
    if max(a, b) <= record["floor"]:
        a, b = (curve[axis][-1] for curve in pair)
    factor = 1 - margin(record["floor"])
    return (a < factor * b) - (b < factor * a)


def compare(
    record: Record, method: str, rival: str, axis: str = "passes", usually: bool = False
) -> int:
    """1 or -1 if one leads in most seeds and trails in none, or else 0.

    With ``usually`` it may trail in some.
    """
    pairs = zip(record["curves"][method], record["curves"][rival], strict=True)
    leads = [_lead(record, ours, theirs, axis) for ours, theirs in pairs]
    for side in (1, -1):
        if 2 * leads.count(side) > len(leads) and (usually or -side not in leads):
            return side
    return 0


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
    method: str,
    rivals: Sequence[str],
    axis: str = "passes",
    usually: bool = False,
) -> Claim:
    """The claim that a method is ahead of every rival. A case shows it beside the hardest one."""
    cases = []
    for record in records:
        present = [name for name in rivals if name in record["curves"]]
        outcomes = {name: compare(record, method, name, axis, usually) for name in present}
        hardest = min(present, key=lambda name: (outcomes[name], standing(record, name)[0]))
        limit = _limit(record, record["curves"][method] + record["curves"][hardest], axis)
        ours, theirs = (standing(record, name, axis, limit)[1] for name in (method, hardest))
        against = f"{hardest} " * (len(present) > 1)
        cases.append(case(record, outcomes[hardest], f"{ours} against {against}{theirs}"))
    return Claim(text, cases, axis == "seconds", sum if usually else min)


def alike(text: str, records: Iterable[Record], methods: Sequence[str], factor: float) -> Claim:
    """The claim that the methods' last figures lie within a factor of each other."""
    cases = []
    for record in records:
        figures = [final(record, method) for method in methods]
        low, high = min(figures), max(figures)
        cases.append(case(record, 1 if high <= factor * low else -1, f"{low:.1e} to {high:.1e}"))
    return Claim(f"{text} (within a factor of {factor})", cases)


def of_kind(records: Iterable[Record], *roles: str) -> list[Record]:
    """The tasks whose name begins with one of the roles."""
    return [record for record in records if record["name"].startswith(roles)]


def noted(text: str, records: Iterable[Record], key: str, counts: bool = True) -> Claim:
    """A claim whose cases a paper's own study has stored under ``key``."""
    notes = [(record, *record["notes"][key]) for record in records if key in record["notes"]]
    cases = [case(record, 1 if met else -1, figure) for record, met, figure in notes]
    return Claim(text, [each._replace(counts=each.counts and counts) for each in cases])
