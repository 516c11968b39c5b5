"""Run an equation on each part of a weight that is made of `Blocks`, as on a weight of its own.

Any other weight is its own only part, so no caller tells the two apart.
"""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds._block_space import BlockSpace
from rsto_torch.manifolds._space import Geometry, Layout, Space
from rsto_torch.optim.estimators import Sample
from rsto_torch.optim.estimators.base import Options, State
from rsto_torch.optim.rules import Direction, Rule


def numbered(key: str, geometry: Geometry, number: int) -> str:
    """The name under which a part keeps an entry of its own."""
    return f"{key}_{number}" if issubclass(geometry.space, BlockSpace) else key


def unnumbered(key: str, geometry: Geometry) -> str:
    """The inverse of `numbered`."""
    return re.sub(r"_\d+$", "", key) if issubclass(geometry.space, BlockSpace) else key


def by_part(
    equation: Callable[..., tuple[Any, State]],
    space: Space,
    state: State,
    *values: Any,
    shared: tuple[str, ...] = (),
) -> tuple[Any, State]:
    """``equation(space, state, *values)``, which gives a result and the entries that change.

    The ``shared`` entries have the weight's shape. Each part has the others to itself.
    """
    if not isinstance(space, BlockSpace):
        return equation(space, state, *values)
    known: dict[int, list[Any]] = {}
    arguments = [_cut(value, space, known) for value in values]
    whole = {key: space.cut(state[key]) for key in shared if key in state}
    results, changes, joined = [], State(), dict[str, list[Tensor]]()
    for number, (part, own) in enumerate(zip(space.options[1], space.spaces, strict=True)):
        end = f"_{number}"
        old = {k.removesuffix(end): v.flatten(0, 1) for k, v in state.items() if k.endswith(end)}
        old |= {key: stacks[number] for key, stacks in whole.items()}
        result, new = equation(own, old, *(each[number] for each in arguments))
        results.append(result)
        for key, value in new.items():
            if key in shared:
                joined.setdefault(key, []).append(value)
            else:
                changes[key + end] = value.unflatten(0, (len(space.point), part.layout.batch))
    return _join(results, space), changes | {key: space.join(v) for key, v in joined.items()}


def _cut(value: Any, space: BlockSpace, known: dict[int, list[Any]]) -> list[Any]:
    """What each part sees of a value. A vector that is ``known`` twice stays one object."""
    layouts = [part.layout for part in space.options[1]]
    if isinstance(value, Layout):
        return layouts
    if isinstance(value, Sample):
        counts = _cut(value.count, space, known)
        samples = list(map(Sample, space.spaces, space.cut(value.gradient), counts))
        gradients = _cut(value.riemannian, space, known)
        for sample, gradient, layout in zip(samples, gradients, layouts, strict=True):
            sample.riemannian, sample.transposed = gradient, layout.transposed
            sample.averaged, sample.gain = value.averaged, value.gain
        return samples
    if not (isinstance(value, Tensor) and value.ndim):
        return [value] * len(layouts)
    if value.shape != space.point.shape:  # it has a number for each weight
        return [value.repeat_interleave(layout.batch, 0) for layout in layouts]
    if id(value) not in known:
        known[id(value)] = space.cut(value)
    return known[id(value)]


def _join(results: list[Any], space: BlockSpace) -> Any:
    if not isinstance(results[0], Direction):
        return None if results[0] is None else space.join(results)
    vectors, divisors, leaves = zip(*results, strict=True)
    divisor = None
    if any(each is not None for each in divisors):
        divisor = space.join([torch.ones_like(v.real) if d is None else d for v, d, _ in results])
    return Direction(space.join(vectors), divisor, any(leaves))


def direct(
    rule: Rule, estimate: Tensor, sample: Sample, state: State, options: Options
) -> tuple[Direction, State]:
    """`Rule.update`, on any weight."""
    if not isinstance(sample.space, BlockSpace):  # `by_part` would add a microsecond
        return rule.update(estimate, sample, state, options)

    def update(_: Space, state: State, estimate: Tensor, sample: Sample) -> Any:
        return rule.update(estimate, sample, state, options)

    return by_part(update, sample.space, state, estimate, sample, shared=rule.carried)
