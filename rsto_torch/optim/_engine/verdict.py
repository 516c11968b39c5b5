"""Whether a step is good, in one read from the device, and if not, why."""

import math
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from rsto_torch._shards.dtensor import is_sharded
from rsto_torch.manifolds._space import nonfinite
from rsto_torch.manifolds._validate import boundary
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._engine.ranks import ABORTED, failed_elsewhere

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
            tensors.append(error)
        elif not error < 1:
            on_host = math.nan
    if not tensors:
        return on_host
    worst, device = tensors[0], tensors[0].device
    if len(tensors) > 1:
        worst = torch.cat([(t if t.device == device else t.to(device)).flatten() for t in tensors])
    worst = worst.max() if worst.ndim else worst
    return worst + on_host if on_host else worst


class Verdict:
    """Collects a step's errors, which must all be below 1.

    Attributes:
        checks: Whether it looks at them at all.
        errors: Each with the stack to blame, or None.
        alarm: Whether ``lr="auto"`` has long been unable to measure.
    """

    _unread: Any = None

    def __init__(self, on_nonfinite: str) -> None:
        self.on_nonfinite, self.checks = on_nonfinite, on_nonfinite != "ignore"
        self.errors: list[tuple[Any, Stack | None]] = []
        self.alarm: Any = None

    def watch(self, value: Any, stack: Stack | None = None) -> Any:
        """The value, which must be finite although a fault in it might not reach the new point."""
        squares = self.checks and stack and stack.backend and stack.backend.squares([value])
        if self.checks and not (isinstance(squares, float) and math.isfinite(squares)):
            error = nonfinite(value) if isinstance(value, Tensor) else 0 * value
            self.errors.append((error, stack))
        return value

    def reach(self, plan: Plan, early: bool) -> Any:
        """Whether the step is good on every rank: a tensor, unless it is wanted ``early``."""
        if not self.checks:
            return True
        worst = largest(list(map(itemgetter(0), self.errors))) if self.errors else 0.0
        if plan.ranks.groups:
            worst = plan.ranks.verdict(worst)
        if plan.capturable and self.on_nonfinite == "skip":  # then it is never read
            return torch.as_tensor(worst) < 1
        if type(worst) is float and self.alarm is None:
            return worst < 1
        self._unread = worst
        return worst < 1 if isinstance(worst, Tensor) and not early else self.read(plan, None)

    def read(self, plan: Plan, good: Any) -> Any:
        """What `reach` has given, on the host if the step may read."""
        if (worst := self._unread) is None:
            return good
        self._unread, alarm = None, self.alarm
        if isinstance(worst, Tensor):
            if isinstance(alarm, Tensor):  # it travels as the sign
                worst = torch.where(alarm.to(worst.device), -1 - worst, worst)
            if (worst := worst.item()) < 0:
                worst, alarm = -1 - worst, True
        if plan.ranks.groups and worst >= ABORTED:
            raise failed_elsewhere()
        if worst < 1 and not isinstance(alarm, Tensor) and alarm:
            plan.warn("alarm", _UNMEASURABLE)
        return worst < 1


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


def failure(
    number: int, chunks: Sequence[Chunk], verdict: Verdict, plan: Plan
) -> FloatingPointError:
    """The error of a step that is not good, which names the cause."""
    faults = list(map(bad_input, chunks))  # all, since reading a gradient may take every rank
    culprit, place = next(filter(None, faults), None), "on another rank"
    failed = [stack for error, stack in verdict.errors if not largest([error]) < 1]
    if culprit is None and failed:
        what = "its new point is not finite or not on its manifold; a smaller lr may help"
        params = next(filter(None, failed), chunks[0].stack).params
        causes = [(p, boundary(p, plan.manifolds.get(p))) for p in params if not is_sharded(p)]
        culprit = next(((p, cause) for p, cause in causes if cause), (params[0], what))
    if culprit is not None:
        place = f"at {plan.name(culprit[0])} of shape {tuple(culprit[0].shape)}: {culprit[1]}"
    return FloatingPointError(
        f"Step {number} failed {place}. Parameters and state are unchanged. "
        'Pass on_nonfinite="skip" to drop such steps.'
    )


def explain_shapes(plan: Plan, error: Exception) -> None:
    """Raise if a gradient's shape is what torch has stumbled over."""
    for p in plan.trainable if isinstance(error, RuntimeError) else ():
        if p.grad is not None and p.grad.shape != p.shape:
            raise ValueError(
                f"{plan.name(p)} has shape {tuple(p.shape)}, but its gradient has shape "
                f"{tuple(p.grad.shape)}. After resizing a parameter, set its .grad to None."
            ) from None
