"""Refuse ``GradScaler.step`` where it would give a wrong step without a sound."""

from types import FrameType

import torch

_RECIPE = """\
scaler.step(optimizer, ...) cannot unscale gradients that a closure has yet to compute. Use the \
GradScaler inside the closure, and build the optimizer with on_nonfinite="skip":

    def closure():
        loss = loss_fn(batch)
        scaler.scale(loss).backward()
        scaler.unscale_(optimizer)
        scaler.update()
        return loss

    optimizer.step(closure)"""


def refuse_closure(caller: FrameType, needs_closure: bool) -> None:
    """Raise if ``caller`` is ``GradScaler.step`` and the gradients come from a closure."""
    names = caller.f_locals if caller.f_code.co_name == "step" else {}
    given = any(map(callable, names.get("args", ())))  # Accelerate passes None
    if isinstance(names.get("self"), torch.amp.GradScaler) and (needs_closure or given):
        raise RuntimeError(_RECIPE)
