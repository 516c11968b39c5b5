"""The one loop that spends a budget of gradient evaluations, and records how a run is doing."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.harness.timing import now

#: A run as it is stored: the lists "passes", "seconds" and "figure".
Curve = dict[str, list[float]]


class Point(NamedTuple):
    """A run's progress. The seconds leave out the time taken to find the figure."""

    passes: float
    seconds: float
    figure: float


class BudgetSpent(Exception):
    """The next evaluation would pass the budget."""


class Meter:
    """Counts every sample's gradient, up to ``passes`` times the number of samples."""

    def __init__(self, samples: int, passes: float) -> None:
        self.samples, self.evaluations, self.budget = samples, 0, passes * samples

    def charge(self, samples: int) -> None:
        """Count evaluations, or raise :class:`BudgetSpent`."""
        if self.evaluations + samples > self.budget:
            raise BudgetSpent
        self.evaluations += samples


def follow(
    steps: Iterator[Any],
    meter: Meter,
    figure: Callable[[], float],
    marks: Iterable[float] | None = (),
    floor: float = -math.inf,
    device: torch.device | str = "cpu",
) -> Iterator[Point]:
    """Take steps, and yield a point at each of these shares of the budget and at the end.

    With None for ``marks`` there is a point after each step.
    A figure at or under ``floor`` ends the run. One that breaks down ends with an infinite figure.
    """
    seconds = 0.0
    for mark in itertools.repeat(None) if marks is None else (*marks, math.inf):
        if mark is not None and 0 < mark * meter.budget <= meter.evaluations:
            continue
        start, ended, broken = now(device), False, False
        try:
            if mark is None:
                next(steps)
            while mark is not None and meter.evaluations < mark * meter.budget:
                next(steps)
        except (BudgetSpent, StopIteration):
            ended = True
        except (FloatingPointError, torch.linalg.LinAlgError, np.linalg.LinAlgError):
            broken = True
        seconds += now(device) - start
        with torch.no_grad():
            value = math.nan if broken else figure()
        value = value if math.isfinite(value) else math.inf
        yield Point(meter.evaluations / meter.samples, seconds, value)
        if ended or not floor < value < math.inf:
            return


def curve_of(points: Iterable[Point]) -> Curve:
    """The points as a list for each field."""
    return dict(zip(Point._fields, map(list, zip(*points, strict=True)), strict=True))
