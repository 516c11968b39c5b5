"""Judge: whether a step is good, in one read from the device, and if not, why."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from rsto_torch._shards.collectives import summed
from rsto_torch.manifolds._space import nonfinite
from rsto_torch.optim._step.work import Step, Work


def worst_strain(step: Step) -> Tensor | float:
    """The largest strain, or NaN, over every rank that must decide alike. It reads nothing."""
    strains = [batch.strain for batch in step.in_place]
    for work in step.works:
        strains += _strains(work)
    on_host, tensors, plan = 0.0, [], step.plan
    for strain in strains:
        if isinstance(strain, Tensor):
            tensors.append(strain)
        elif not strain < 1:
            on_host = math.nan
    groups = (plan.mesh_groups if strains or step.works else []) or plan.partial
    if not (tensors or groups):
        return on_host
    # A rank without gradients must still answer, since the others wait for its verdict.
    worst = tensors[0] if tensors else torch.zeros(())
    if len(tensors) > 1:
        device = worst.device
        worst = torch.stack([s if s.device == device else s.to(device) for s in tensors]).max()
    worst = worst + on_host if on_host else worst
    return summed((~(worst < 1)).float(), groups) if groups else worst


def is_good(step: Step) -> bool:
    """Whether every strain is below 1."""
    worst, alarm = worst_strain(step), step.alarm
    if isinstance(worst, Tensor) and isinstance(alarm, Tensor):  # it travels as the sign
        value = torch.where(alarm.to(worst.device), -1 - worst, worst).item()
        good, alarm = -2 < value < 1, value < 0
    else:
        good = float(worst) < 1
    if good and alarm and "alarm" not in step.plan.reported:
        _warn_unmeasurable()
        step.plan.reported.add("alarm")
    return good


def _strains(work: Work) -> list[Any]:
    strain = work.strain
    strains = [] if strain is None else [strain]
    if isinstance(strain, Tensor) and strain.ndim:
        strains = [strain.max()]
    for value in work.watched:
        if isinstance(value, Tensor):
            strains.append(nonfinite(value))
        else:
            strains.append(0.0 if math.isfinite(value) else math.nan)
    if work.stack.storage_dtype is torch.float16:
        strains.append(nonfinite(work.point.half().float()))
    return strains


def _warn_unmeasurable() -> None:
    warnings.warn(
        'lr="auto" cannot measure the curvature, because the two gradients of a batch differ '
        "however short the move is. It falls back on a slowly decaying step. The likely cause "
        "is randomness in the closure that is not replayed (a generator of its own, or a new batch "
        "in each call), bfloat16 or float16 arithmetic, or kinks such as ReLU's. Remove the cause, "
        "or give a number as lr.",
        stacklevel=2,
    )


def failure(step: Step, number: int) -> FloatingPointError:
    """The error for a step that is not good."""
    place = "on another rank"
    if culprit := _culprit(step.works):
        parameter, fault = culprit
        place = f"at {step.plan.name(parameter)} of shape {tuple(parameter.shape)}: {fault}"
    return FloatingPointError(
        f"Step {number} failed {place}. Parameters and state are unchanged. "
        'Pass on_nonfinite="skip" to drop such steps.'
    )


def _culprit(works: list[Work]) -> tuple[Tensor, str] | None:
    """A parameter that spoiled the step, and how."""
    for work in works:
        sample, stack = work.sample, work.stack
        for what, tensor in (
            ("its value is not finite", work.space.point),
            ("its gradient is not finite", sample.gradient),
            ("its gradient at the reference point is not finite", sample.reference_gradient),
            ("its gradient from full_closure is not finite", sample.full_gradient),
        ):
            if tensor is not None:
                for index, piece in zip(stack.held, stack.unpack(tensor), strict=True):
                    if not piece.isfinite().all():
                        return stack.params[index], what
    what = "its new point is not finite or not on its manifold; a smaller lr may help"
    failed = (work for work in works if not all(strain < 1 for strain in _strains(work)))
    return next(((work.stack.params[0], what) for work in failed), None)
