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
    score: Callable[[Settings], float],
    start: Mapping[str, float],
    choices: Sequence[Settings] = ({},),
    *,
    factor: float | Mapping[str, float] = HALF_DECADE,
    refinements: int = 0,
    most: int = 24,
    margin: float = 0.0,
    valleys: bool = False,
) -> Search:
    """Move to the best neighbour until there is no better one. The least score is the best.

    A neighbour has one of ``start``'s values times or over ``factor``, or another of ``choices``.
    Each refinement then goes on with the root of the factor. Of equal scores, such as those of runs
    that diverged, the one with the smaller values wins. With a ``margin``, a finite score must fall
    by more than that. With ``valleys``, the first value also moves together with each other one,
    as a longer step does with a faster decay.
    """
    tried: dict[tuple[float, ...], float] = {}  # by the choice, and each value's power of a factor
    factors = factor if isinstance(factor, Mapping) else dict.fromkeys(start, factor)

    def settings(place: tuple[float, ...]) -> Settings:
        powers = zip(start.items(), place[1:], strict=True)
        values = {key: float(f"{v * factors[key] ** power:.3g}") for (key, v), power in powers}
        return {**values, **choices[int(place[0])]}

    def neighbours(place: tuple[float, ...], stride: float) -> Iterator[tuple[float, ...]]:
        moves = [{axis} for axis in range(1, len(place))]
        for axes in moves + [{1} | move for move in moves[1:] if valleys]:
            for way in (-stride, stride):
                yield tuple(at + way * (axis in axes) for axis, at in enumerate(place))
        yield from ((choice, *place[1:]) for choice in range(len(choices)))

    best = (0.0,) * (1 + len(start))
    tried[best] = score(settings(best))
    for stride in (0.5**level for level in range(refinements + 1)):
        while len(tried) < most and (
            new := [n for n in neighbours(best, stride) if n not in tried]
        ):
            tried[new[0]] = score(settings(new[0]))
            if not margin or math.isinf(tried[best]) or tried[new[0]] < tried[best] - margin:
                best = min(best, new[0], key=lambda place: (tried[place], sum(place[1:])))
    axes = list(zip(*tried, strict=True))[1:]
    inside = all(min(axis) < at < max(axis) for axis, at in zip(axes, best[1:], strict=True))
    inside &= all(place in tried for place in neighbours(best, stride))
    trials = [[settings(place), value] for place, value in tried.items()]
    return {"settings": settings(best), "tried": trials, "bracketed": inside}
