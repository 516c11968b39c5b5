"""Recognise Lightning's closures and its fine-tuning callbacks."""

import functools
import sys
from typing import Any, NamedTuple

import torch


class Wrapping(NamedTuple):
    """What a trainer has made of a closure. The defaults describe a user's own."""

    accumulated: int = 1  # the batches that add up to this step; the closure runs the last
    placeholder: bool = False  # made up, for a ``step()`` that was given none
    may_skip: bool = False  # a training_step that returns None asks to skip its batch
    clipped_by: str | None = None  # the setting that clips the gradient of each call


UNWRAPPED = Wrapping()


def wrapping_of(closure: Any) -> Wrapping:
    """Read Lightning's wrapper, whose arguments are (module, optimizer, closure)."""
    if not (
        isinstance(closure, functools.partial)
        and getattr(closure.func, "__name__", None) == "_wrap_closure"
        and hasattr(closure.args[0], "_trainer")
    ):
        return UNWRAPPED
    module, inner = closure.args[0], closure.args[-1]
    return Wrapping(
        module.trainer.accumulate_grad_batches,
        getattr(inner, "__name__", None) == "do_nothing_closure",
        module.automatic_optimization,
        _clipped_by(module) if module.automatic_optimization else None,
    )


def _clipped_by(module: Any) -> str | None:
    if limit := module.trainer.gradient_clip_val:
        return f"gradient_clip_val={limit}"
    owners = [kind for kind in type(module).__mro__ if "configure_gradient_clipping" in vars(kind)]
    return "configure_gradient_clipping" if len(owners) > 1 else None


def wrapper_around(model: torch.nn.Module) -> torch.nn.Module | None:
    """What the trainer has put around a LightningModule."""
    return getattr(getattr(model, "_trainer", None), "model", None)


def derives_lr() -> bool:
    """Whether a fine-tuning callback is adding a group whose lr follows the first group's."""
    frame: Any = sys._getframe(1)
    while frame is not None and frame.f_code.co_name != "unfreeze_and_add_param_group":
        frame = frame.f_back
    if frame is None or frame.f_back is None:
        return False
    # BackboneFinetuning works the number out itself, and passes it on as a plain float.
    callback = frame.f_back.f_locals.get("self")
    return frame.f_locals.get("lr") is None or getattr(callback, "backbone_initial_lr", 0) is None
