"""The one search for a method's settings. It sees a score, and never the clock or test data."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

Settings = dict[str, Any]
#: A search as it is stored: the best "settings", all that were "tried" with their scores, and
#: whether the best is "bracketed" by worse ones.
Search = dict[str, Any]

SEED = 1000  # not one of the seeds that are reported
HALF_DECADE = math.sqrt(10)


def search(
    score: Callable[[Settings], Any],
    start: Mapping[str, float],
    choices: Sequence[Settings] = ({},),
    *,
    factor: float = HALF_DECADE,
    refinements: int = 0,
    most: int = 24,
) -> Search:
    """Move to the best neighbour until there is no better one. The least score is the best.

    A neighbour has one of ``start``'s values times or over ``factor``, or another of ``choices``.
    Each refinement then goes on with the root of the factor. Of equal scores, such as those of runs
    that diverged, the one with the smaller values wins.
    """
    tried: dict[tuple[float, ...], Any] = {}  # by the choice, and each value's power of the factor

    def settings(place: tuple[float, ...]) -> Settings:
        powers = zip(start.items(), place[1:], strict=True)
        values = {key: float(f"{value * factor**power:.3g}") for (key, value), power in powers}
        return {**values, **choices[int(place[0])]}

    def neighbours(place: tuple[float, ...], stride: float) -> Iterator[tuple[float, ...]]:
        for axis in range(1, len(place)):
            for way in (-stride, stride):
                yield (*place[:axis], place[axis] + way, *place[axis + 1 :])
        yield from ((choice, *place[1:]) for choice in range(len(choices)))

    best = (0.0,) * (1 + len(start))
    tried[best] = score(settings(best))
    for stride in (0.5**level for level in range(refinements + 1)):
        while len(tried) < most and (
            new := [n for n in neighbours(best, stride) if n not in tried]
        ):
            tried[new[0]] = score(settings(new[0]))
            best = min(tried, key=lambda place: (tried[place], sum(place[1:])))
    axes = list(zip(*tried, strict=True))[1:]
    inside = all(min(axis) < at < max(axis) for axis, at in zip(axes, best[1:], strict=True))
    trials = [[settings(place), value] for place, value in tried.items()]
    return {"settings": settings(best), "tried": trials, "bracketed": inside}
