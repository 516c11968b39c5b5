"""Judge: whether a step is good, in one read from the device, and if not, why."""

import warnings

import torch
from torch import Tensor

from rsto_torch.manifolds._space import nonfinite
from rsto_torch.optim._distributed.sharding import summed
from rsto_torch.optim._step.work import Step, Work


def is_good(step: Step) -> bool:
    """Whether every strain is below 1, on every rank that must decide alike."""
    strains, plan = [], step.plan
    for work in step.works:
        strains += _strains(work)
    if len(strains) == 1:
        worst = strains[0]
    elif strains:
        device = strains[0].device
        worst = torch.stack([s if s.device == device else s.to(device) for s in strains]).max()
    elif plan.partial:  # the other ranks may have gradients, and wait for this one's verdict
        worst = torch.zeros(())
    else:
        return True
    if groups := plan.mesh_groups or plan.partial:
        worst = summed((~(worst < 1)).float(), groups)
    if step.alarm is not None:  # it travels as the sign
        worst = torch.where(step.alarm.to(worst.device), -1 - worst, worst)
    value = worst.item()
    if -2 < value < 0 and "alarm" not in plan.reported:
        _warn_unmeasurable()
        plan.reported.add("alarm")
    return -2 < value < 1


def _strains(work: Work) -> list[Tensor]:
    strains = list(map(nonfinite, work.watched))
    if work.stack.storage_dtype == torch.float16:
        strains.append(nonfinite(work.point.half().float()))
    return strains if work.strain is None else [work.strain, *strains]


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
                for parameter, piece in zip(stack.params, stack.unpack(tensor), strict=True):
                    if not piece.isfinite().all():
                        return parameter, what
    what = "its new point is not finite or not on its manifold; a smaller lr may help"
    failed = (work for work in works if not all(strain < 1 for strain in _strains(work)))
    return next(((work.stack.params[0], what) for work in failed), None)
