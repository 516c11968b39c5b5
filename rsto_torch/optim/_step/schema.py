"""The entries that steps will put in a parameter's state, found without taking one."""

import math
from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds._adapter import GeooptSpace
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._space import Geometry, Layout, Space
from rsto_torch.optim._step.groups import Group
from rsto_torch.optim.estimators import Estimator, Sample
from rsto_torch.optim.rules import Rule

#: The shape of each entry that is a statistic of the matrices; None for one like the parameter.
Schema = dict[str, tuple[int, ...] | None]


def is_ours(*parts: Any) -> bool:
    """Whether these estimators, rules or penalties are this package's, whose sums we know."""
    return all(type(part).__module__.startswith("rsto_torch.") for part in parts)


def shape_of(stacked: Tensor, layout: Layout, count: int) -> tuple[int, ...] | None:
    """What a `Schema` says of an entry of so many whole parameters."""
    if layout.orient(stacked).shape[1:] == layout[1:3]:
        return None
    return (len(stacked) // count, *stacked.shape[1:])


def multipliers(geometry: Geometry, layout: Layout) -> tuple[int, ...]:
    """The shape of one parameter's multipliers under a penalty."""
    if geometry.space is not FixedNormSpace:
        return layout.batch, min(layout[1:3]), min(layout[1:3])
    slices: Any = geometry.options
    lengths = slices.shape or layout[1:3]
    return math.prod(n for axis, n in enumerate(lengths, 1) if axis not in slices.axes), 1, 1


@torch.no_grad()
def foresee(
    geometry: Geometry, layout: Layout, like: Tensor, group: Group, method: tuple[Estimator, Rule]
) -> Schema:
    """Run the method twice on one whole parameter, with the dtype and the device of ``like``."""
    (estimator, rule), ours = method, is_ours(*method)
    point = layout.orient(like.new_zeros(layout[:3], device="meta" if ours else like.device))
    # geoopt's methods may need values. Its spaces keep every entry as flat space does.
    space = Space(point) if geometry.space is GeooptSpace else geometry.at(point)
    state: dict[str, Tensor] = {}
    for count in range(1, 2 if ours else 3):
        sample = Sample(space, point, count)
        sample.transposed, sample.averaged = layout.transposed, estimator.averages
        if estimator.paired and count == 1:
            sample.full_gradient = point
        elif estimator.paired:
            sample.reference, sample.reference_gradient = space, point
        estimate, changes = estimator.update(sample, state, group)
        state = {**state, **changes, **rule.update(estimate, sample, state, group)[1]}
    if group.get("prox") is not None and geometry.space is not Space:
        state["multiplier"] = point.new_empty(multipliers(geometry, layout), device="meta")
    return {key: shape_of(value, layout, 1) for key, value in state.items()}
