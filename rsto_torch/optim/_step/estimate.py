"""Estimate: from each stack's gradients to its estimator's vector."""

import copy
from typing import Any

import torch
from torch import Tensor

from rsto_torch.optim._step.groups import Group
from rsto_torch.optim._step.stack import Gathered, Stack
from rsto_torch.optim._step.work import Reading, Work
from rsto_torch.optim.estimators import Estimator, Sample
from rsto_torch.optim.estimators.base import State
from rsto_torch.optim.rules import Rule

# A projection leaves about this many roundings of the normal part that it removes.
_ROUNDINGS = 32


def estimate(
    reading: Reading,
    group: Group,
    method: tuple[Estimator, Rule],
    size: float | Tensor,
    refreshed: bool,
    watched: bool,
    start: Tensor | None,
) -> Work:
    """Begin a stack's work. ``start`` is where a tied parameter's forerunners have left it."""
    stack, state, (estimator, rule) = reading.store.stack, reading.state, method
    # A monitor measures in the tangent spaces after the step has overwritten the parameters.
    own = (estimator.paired and not stack.flat) or (watched and stack.geometry.space.metric_varies)
    space = origin = stack.geometry.at(point := reading.points(own))
    if start is not None:
        origin = space.at(start)
    # Two gradients must be decayed at the points where they were taken.
    decayed_at = point if estimator.paired else origin.point
    decay = 0.0 if group["decoupled_weight_decay"] else group["weight_decay"]
    maximize = group["maximize"]
    gradient = _prepared(reading.gradient, decayed_at, maximize, decay)
    sample = Sample(space, gradient, reading.store.count + 1)
    sample.transposed, sample.averaged = stack.layout.transposed, estimator.averages
    if (reference := state.get("reference") if estimator.paired else None) is not None:
        sample.reference = space.at(reference)
    if refreshed:
        sample.full_gradient = _prepared(reading.full_gradient, point, maximize, decay)
    elif reference is not None:
        gathered = reading.reference_gradient
        sample.reference_gradient = _prepared(gathered, reference, maximize, decay)
    if not stack.flat and (rule.normalizes or group.get("normalize")):
        sample.drop_normal(_noise(stack, sample.count))

    work = Work(reading, stack, group, sample, estimator, rule, size, space, origin)
    work.estimate, changes = estimator.update(sample, state, group)
    if state and isinstance(sample.count, Tensor) and not estimator.starts_at_zero(group):
        changes = _unless_first(work, changes)
    work.state = {**(estimator.forget(state) if refreshed else state), **changes}
    if refreshed:
        work.watched.append(gradient)
    return work


def _unless_first(work: Work, changes: State) -> State:
    """Where the count is on the device, a state may be there before the first good step."""
    sample = copy.copy(work.sample)
    sample.reference = sample.reference_gradient = None
    estimate, first = work.estimator.update(sample, {}, work.group)
    is_first = torch.as_tensor(sample.count == 1)
    if estimate is not work.estimate:
        work.estimate = torch.where(is_first, estimate, work.estimate)
    both = {key: torch.where(is_first, first[key], changes[key]) for key in first if key in changes}
    return {**changes, **both}


def _prepared(gathered: Gathered | None, point: Tensor, maximize: bool, decay: float) -> Tensor:
    """The gradient of what is minimised, with its weight decay. A missing one is zero."""
    gradient = torch.zeros_like(point) if gathered is None else gathered.tensor
    if maximize:
        gradient = -gradient
    return torch.add(gradient, point, alpha=decay) if decay else gradient


def _noise(stack: Stack, count: Any) -> float:
    """The share of a normal gradient that rounding can turn into a tangent one."""
    # Until our first retraction, a float64 point may be only a float32 one that has been cast.
    dtype = torch.float32 if isinstance(count, int) and count == 1 else stack.dtype
    return max(_ROUNDINGS * torch.finfo(dtype).eps, torch.finfo(stack.storage_dtype).eps)
