"""Gradients that are there before a closure is called.

A closure that calls ``backward()`` starts from none, so it needs no ``zero_grad``. One that does
not, such as ``lambda: loss``, must find them in place, and the step uses them.
"""

import contextlib
import inspect
from collections import deque
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from itertools import repeat
from typing import Any

from torch import Tensor

from rsto_torch.optim._hosts.internals import no_overrides, version

_pending: ContextVar[Callable[[], None] | None] = ContextVar("pending", default=None)
_set_gradient = inspect.getattr_static(Tensor, "grad").__set__  # with no Python for each parameter


def clear(params: list[Tensor]) -> None:
    """Set each gradient to None."""
    with no_overrides():
        deque(map(_set_gradient, params, repeat(None)), maxlen=0)


def first_gradient(params: list[Tensor]) -> Tensor | None:
    """The gradient that stands for all in the questions below."""
    if params and (gradient := params[0].grad) is not None:
        return gradient
    with no_overrides():
        for parameter in params:
            if (gradient := parameter.grad) is not None:
                return gradient
    return None


def writes(gradient: Tensor) -> int:
    """How often a gradient has been written to."""
    return 0 if gradient.is_inference() else version(gradient)


def mark_spent(gradient: Tensor) -> None:
    """Note that a closure made this gradient. A weak reference would block ``swap_tensors``."""
    vars(gradient)["_spent_at"] = writes(gradient)


def spent_at(gradient: Tensor) -> int | None:
    """Its `writes` when a closure left it, or None if it was computed elsewhere."""
    return vars(gradient).get("_spent_at")


@contextlib.contextmanager
def until_backward(params: list[Tensor]) -> Iterator[None]:
    """Leave the gradients in place, and clear them if and when a backward pass begins."""
    waiting = [params]

    def begin(*_: Any) -> None:
        if waiting:
            clear(waiting.pop())

    with contextlib.ExitStack() as stack:
        stack.callback(_pending.reset, _pending.set(begin))
        for parameter in params:
            if parameter.requires_grad:
                stack.enter_context(parameter.register_hook(begin))
        yield


def discard() -> None:
    """Announce a backward pass, from code that sets the gradients aside before it runs one."""
    if (begin := _pending.get()) is not None:
        begin()
