"""Run an equation on each part of a weight that is made of `Blocks`, as on a weight of its own."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds._block_space import BlockSpace, Part
from rsto_torch.manifolds._space import Space
from rsto_torch.optim.estimators import Sample
from rsto_torch.optim.estimators.base import Options, State
from rsto_torch.optim.rules import Direction, Rule


def each_part(
    space: BlockSpace, state: State, changes: State, shared: tuple[str, ...] = ()
) -> Iterator[tuple[Part, Space, State, State]]:
    """Each part with its space, its state, and a dict for the entries that are to change.

    Once all have been seen, those are in ``changes``. The ``shared`` entries have the weight's
    shape. Each part keeps the others under a name that ends in its number.
    """
    whole = {key: space.cut(state[key]) for key in shared if key in state}
    joined: dict[str, list[Tensor]] = {}
    for number, (part, own) in enumerate(zip(space.options[1], space.spaces, strict=True)):
        end, new = f"_{number}", State()
        old = {k.removesuffix(end): v.flatten(0, 1) for k, v in state.items() if k.endswith(end)}
        yield part, own, old | {key: stacks[number] for key, stacks in whole.items()}, new
        for key, value in new.items():
            if key in shared:
                joined.setdefault(key, []).append(value)
            else:
                changes[key + end] = value.unflatten(0, (len(space.point), part.layout.batch))
    changes.update({key: space.join(stacks) for key, stacks in joined.items()})


def spread(value: Any, part: Part) -> Any:
    """A number, or a tensor that has one for each weight, for each block of a part."""
    several = isinstance(value, Tensor) and value.ndim
    return value.repeat_interleave(part.layout.batch, 0) if several else value


def direct(
    rule: Rule, estimate: Tensor, sample: Sample, state: State, options: Options
) -> tuple[Direction, State]:
    """`Rule.update`, on any weight."""
    if not isinstance(space := sample.space, BlockSpace):
        return rule.update(estimate, sample, state, options)
    changes, found = State(), []
    gradients = space.cut(sample.riemannian)
    estimates = gradients if sample.is_riemannian(estimate) else space.cut(estimate)
    stacks = zip(estimates, gradients, space.cut(sample.gradient), strict=True)
    for part, own, old, new in each_part(space, state, changes, rule.carried):
        vector, riemannian, gradient = next(stacks)
        piece = Sample(own, gradient, spread(sample.count, part))
        piece.riemannian, piece.averaged = riemannian, sample.averaged
        piece.transposed, piece.gain = part.layout.transposed, sample.gain
        direction, entries = rule.update(vector, piece, old, options)
        found.append(direction)
        new.update(entries)
    vectors, divisors, leaves = zip(*found, strict=True)
    divisor = None
    if any(each is not None for each in divisors):
        divisor = space.join([torch.ones_like(v.real) if d is None else d for v, d, _ in found])
    return Direction(space.join(vectors), divisor, any(leaves)), changes
