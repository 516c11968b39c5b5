"""Whether a step is good, in one read from the device, and if not, why."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from rsto_torch.manifolds._linalg import gram_distance
from rsto_torch.manifolds._validate import SLACK
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._engine.propose import too_large
from rsto_torch.optim._engine.ranks import ABORTED, failed_elsewhere

if TYPE_CHECKING:
    from rsto_torch.optim._engine.step import Step

_UNMEASURABLE = (
    'lr="auto" cannot measure the curvature, because the two gradients of a batch differ however '
    "short the move is. It falls back on a slowly decaying step. The likely cause is randomness in "
    "the closure that is not replayed (a generator of its own, or a new batch in each call), "
    "bfloat16 or float16 arithmetic, or kinks such as ReLU's. Remove the cause, or give a number "
    "as lr."
)


def largest(errors: list[Any]) -> Any:
    """The largest error, or NaN. It reads nothing."""
    on_host, tensors = 0.0, []
    for error in errors:
        if isinstance(error, Tensor):
            tensors.append(error.max() if error.ndim else error)
        elif not error < 1:
            on_host = math.nan
    if not tensors:
        return on_host
    worst, device = tensors[0], tensors[0].device
    if len(tensors) > 1:
        worst = torch.stack([t if t.device == device else t.to(device) for t in tensors]).max()
    return worst + on_host if on_host else worst


def verdict(step: "Step") -> Any:
    """Whether every error on every rank is below 1: a tensor, if the step must read nothing."""
    plan, alarm = step.plan, step.alarm
    worst = largest([error for error, _ in step.errors])
    if plan.ranks.groups:
        worst = plan.ranks.verdict(worst)
    if plan.capturable and step.on_nonfinite == "skip":
        return torch.as_tensor(worst) < 1
    if isinstance(worst, Tensor) and isinstance(alarm, Tensor):  # it travels as the sign
        value = torch.where(alarm.to(worst.device), -1 - worst, worst).item()
        worst, alarm = -1 - value if value < 0 else value, value < 0
    worst = float(worst)
    if plan.ranks.groups and worst >= ABORTED:
        raise failed_elsewhere()
    if worst < 1 and alarm:
        plan.warn("alarm", _UNMEASURABLE)
    return worst < 1


def suspects(proposals: list[Proposal]) -> list[Tensor]:
    """Those whose retraction has failed as it does after a write through ``.data``."""
    found: list[Tensor] = []
    for proposal in proposals:
        stack, error = proposal.stack, proposal.error
        if isinstance(error, Tensor) and error.ndim and not stack.sharded:
            chosen = too_large(error)
            far = chosen[gram_distance(proposal.space.point[chosen]) > SLACK]
            places = (far // proposal.chunk.form.layout.batch).unique().tolist()
            found += [stack.params[index] for index in places]
        elif error is not None and not stack.sharded and not error < 1:
            found += stack.params
    return found


def bad_input(chunk: Chunk) -> tuple[Tensor, str] | None:
    """A parameter of which something is not finite, and what."""
    point, state, _, gradients = chunk.read()
    names = "gradient", "gradient at the reference point", "gradient from full_closure"
    entries = [(f"state {key!r}", value) for key, value in state.items()]
    for what, tensor in (("value", point), *zip(names, gradients, strict=True), *entries):
        if tensor is not None and not (finite := tensor.isfinite()).all():
            first = int(finite.reshape(len(chunk.held), -1).all(1).int().argmin())
            return chunk.stack.params[first], f"its {what} is not finite"
    return None


def failure(step: "Step") -> FloatingPointError:
    """The error for a step that is not good."""
    culprit, place = next(filter(None, map(bad_input, step.chunks)), None), "on another rank"
    failed = [stack for error, stack in step.errors if not largest([error]) < 1]
    if culprit is None and failed:
        what = "its new point is not finite or not on its manifold; a smaller lr may help"
        culprit = next(filter(None, failed), step.chunks[0].stack).params[0], what
    if culprit is not None:
        place = f"at {step.plan.name(culprit[0])} of shape {tuple(culprit[0].shape)}: {culprit[1]}"
    return FloatingPointError(
        f"Step {step.optimizer.steps + 1} failed {place}. Parameters and state are unchanged. "
        'Pass on_nonfinite="skip" to drop such steps.'
    )


def explain_shapes(step: "Step") -> None:
    """Raise if a gradient's shape is what torch has stumbled over."""
    for p in step.plan.trainable:
        if p.grad is not None and p.grad.shape != p.shape:
            raise ValueError(
                f"{step.plan.name(p)} has shape {tuple(p.shape)}, but its gradient has shape "
                f"{tuple(p.grad.shape)}. After resizing a parameter, set its .grad to None."
            ) from None
