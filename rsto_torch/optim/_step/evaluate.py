"""Evaluate: call the closures at the right points, and collect each stack's gradients."""

import warnings
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from rsto_torch._precision import full_precision
from rsto_torch._shards import dtensor
from rsto_torch._shards.collectives import count_ranks, summed
from rsto_torch._slots import is_superseded
from rsto_torch.optim._hosts.lightning import Wrapping
from rsto_torch.optim._replay.closures import CLOSURE_EXAMPLE, Caller, Closure
from rsto_torch.optim._step.deal import Dealt, dealt
from rsto_torch.optim._step.stack import Gathered, Stack
from rsto_torch.optim._step.work import Reading, Step
from rsto_torch.optim.estimators import Estimator


def take_full_gradient(step: Step, caller: Caller, estimator: Estimator, number: int) -> None:
    """Call the closure over all data, at the point where the estimator's new period starts."""
    plan = step.plan
    assert step.refresh is not None
    if estimator.relocates:
        for reading in step.readings:
            if (stack := reading.store.stack).trainable:
                point = reading.points(own=True)
                with full_precision(plan.device_types):
                    reading.precise = stack.ordered(_restart(reading, point, estimator))
                step.displaced.append((stack, point))
        for reading in step.readings:
            if reading.store.stack.trainable and reading.precise is not None:
                reading.store.stack.write(reading.precise)
    plan.drop_gathered()
    step.full_loss = caller.first(step.refresh, plan.trainable, plan.model, plan.devices, number)
    for reading in step.readings:
        reading.full_gradient = _gradients(step, reading.store.stack, own=True)
    if plan.trainable and all(reading.full_gradient is None for reading in step.readings):
        raise _no_gradient("full_closure")


def _restart(reading: Reading, point: Tensor, estimator: Estimator) -> Tensor:
    reading = dealt(reading)
    if not isinstance(stack := reading.store.stack, Dealt):
        return estimator.restart(stack.geometry.at(point), reading.state)
    return stack.send(estimator.restart(stack.geometry.at(stack.fetch(point)), reading.state))


def shared_loss(step: Step) -> Any:
    """The loss of a refresh, if it is the same on every rank or its mean over them is known."""
    plan, loss = step.plan, step.full_loss
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    if not distributed or getattr(step.refresh, "_spans_ranks", False):
        return loss
    if not (plan.spans_world and any(group.get("auto_lr") for group in plan.groups)):
        return None
    if not (isinstance(loss, Real) or (isinstance(loss, Tensor) and loss.numel() == 1)):
        return None
    stack = plan.states[0].stack
    loss = torch.as_tensor(dtensor.whole(loss), dtype=stack.dtype, device=stack.device).detach()
    return summed(loss, plan.mesh_groups) / count_ranks(plan.mesh_groups)


def take_reference_gradient(step: Step, caller: Caller, closure: Closure) -> bool:
    """Call the closure at the reference points, and come back. False if there are none yet."""
    plan, anchored = step.plan, [r for r in step.readings if "reference" in r.state]
    if not anchored:
        return False
    # All are read before any is written, since two may share their memory.
    homes: list[tuple[Stack, Tensor]] = [(r.store.stack, r.points(own=True)) for r in anchored]
    try:
        for reading in anchored:
            reading.store.stack.write(reading.state["reference"])
        plan.drop_gathered()
        caller.first(closure, plan.trainable, plan.model, plan.devices, None)
        for reading in step.readings:
            reading.reference_gradient = _gradients(step, reading.store.stack, own=True)
    finally:
        for stack, point in homes:
            stack.write(point)
        plan.drop_gathered()
    return True


def collect(step: Step, wrapping: Wrapping | None) -> None:
    """Take the gradients at the current point, and set apart the parameters that have none.

    ``wrapping`` is None if there was no closure.
    """
    readings, complete = step.readings, True
    for reading in readings:
        gradient = reading.gradient = _gradients(step, reading.store.stack, own=False)
        complete = complete and gradient is not None and gradient.present is None
    if complete:
        return
    step.readings = []
    lacking = not step.in_place and all(reading.gradient is None for reading in readings)
    if lacking and _is_skipped(step, wrapping):
        return
    for whole in readings:
        parts = _parts(whole)
        step.split = step.split or len(parts) > 1
        for reading, active in parts:
            (step.readings if active else step.idle).append(reading)


def _is_skipped(step: Step, wrapping: Wrapping | None) -> bool:
    """Whether it is right that there is no gradient at all. Raises if it cannot be."""
    if any(map(is_superseded, step.plan.geometries)):
        raise RuntimeError(
            "This optimizer's parameters have no gradient, since sharding, to_empty(), "
            "load_state_dict(assign=True) or a move to another kind of device has "
            "replaced them in the model. After those, build the optimizer again."
        )
    if wrapping is None or wrapping.may_skip or wrapping.placeholder:
        return True
    if any(parameter.requires_grad for parameter in step.plan.trainable) and not step.plan.partial:
        raise _no_gradient("closure")
    return False


def _parts(whole: Reading) -> list[tuple[Reading, bool]]:
    """The parameters that have a gradient in any call, then those that have none."""
    found = [whole.gradient, whole.reference_gradient, whole.full_gradient]
    masks = [gathered.present for gathered in found if gathered is not None]
    if not masks or None in masks:
        return [(whole, bool(masks))]
    present = [any(flags) for flags in zip(*filter(None, masks), strict=True)]
    if all(present):
        return [(whole, True)]
    stack, parts = whole.store.stack, []
    for active in (True, False):
        chosen = [i for i, flag in enumerate(present) if flag == active]
        store = whole.store.subset(stack.subset(chosen))
        precise = None if whole.precise is None else stack.select(whole.precise, chosen)
        gradients = [g and Gathered(stack.select(g.tensor, chosen), None) for g in found]
        parts.append((Reading(store, store.read(), precise, *gradients), active))
    return parts


def _gradients(step: Step, stack: Stack, own: bool) -> Gathered | None:
    try:
        gathered = stack.gradients(own)
    except RuntimeError:
        for p in stack.params:
            if p.grad is not None and p.grad.shape != p.shape:
                raise ValueError(
                    f"{step.plan.name(p)} has shape {tuple(p.shape)}, but its gradient has shape "
                    f"{tuple(p.grad.shape)}. After resizing a parameter, set its .grad to None."
                ) from None
        raise
    if stack.densified and "sparse" not in step.plan.reported:
        warnings.warn(
            f"A parameter of shape {stack.shape} has a sparse gradient, which is made dense: each "
            "step costs the whole table, and momentum moves rows that the batch did not touch. "
            "Use SparseRiemannianAdam or SparseRiemannianSGD.",
            stacklevel=2,
        )
        step.plan.reported.add("sparse")
    return gathered


def _no_gradient(name: str) -> RuntimeError:
    return RuntimeError(
        f"The {name} produced no gradient for any parameter of this optimizer. It must call "
        "backward() on a loss that depends on them; if the model's parameters were replaced, "
        f"build the optimizer again.{CLOSURE_EXAMPLE}"
    )
