"""Refuse a closure that accelerate's gradient accumulation calls for one micro-batch in several."""

import contextlib
import sys
from collections import Counter
from collections.abc import Callable
from types import FrameType
from typing import Any

from torch import Tensor


def accumulation_steps() -> int:
    """``gradient_accumulation_steps``, if accelerate's wrapper is calling the step; else 1."""
    module = sys.modules.get("accelerate.optimizer")
    frame: FrameType | None = None if module is None else sys._getframe(1)
    while frame is not None and frame.f_globals is not module.__dict__:
        frame = frame.f_back
    return 1 if frame is None else frame.f_globals["GradientState"]().num_steps


def checked(closure: Callable[[], Any], params: list[Tensor], steps: int) -> Callable[[], Any]:
    """The closure, which must now make no backward pass, or one for each micro-batch."""

    def call() -> Any:
        passes: Counter[int] = Counter()
        before = [p.grad for p in params]
        with contextlib.ExitStack() as hooks:
            for index, p in enumerate(params):
                if p.requires_grad:
                    hooks.enter_context(p.register_hook(lambda _, i=index: passes.update([i])))
            loss = closure()
        # FSDP sets gradients without calling these hooks.
        made = any(p.grad is not old for p, old in zip(params, before, strict=True))
        if 0 < max(passes.values(), default=int(made)) < steps:
            raise ValueError(
                f"With gradient_accumulation_steps={steps}, accelerate calls the closure only for "
                "the last micro-batch, so the others would be lost. Loop over the micro-batches "
                "inside the closure, without accelerator.accumulate; or call backward() outside "
                "it, and use a one-gradient optimizer's step() with no closure."
            )
        return loss

    return call
