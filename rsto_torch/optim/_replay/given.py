"""Gradients that are there before a closure is called.

What a closure has left in ``.grad`` is spent, and the next one starts without it, so that a loop
needs no ``zero_grad``. What has been computed elsewhere stays, as in torch. A closure with no
backward pass, such as ``lambda: loss``, steps on whatever is there.
"""

import contextlib
import inspect
import math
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


def mark_spent(gradient: Tensor, since: int = 0) -> None:
    """Note that a closure made this gradient. A weak reference would block ``swap_tensors``."""
    vars(gradient)["_spent_at"] = writes(gradient) - since


def writes_since_spent(gradient: Tensor) -> float:
    """Those since a closure left it; infinitely many if it was computed elsewhere."""
    return writes(gradient) - vars(gradient).get("_spent_at", -math.inf)


def is_spent(gradient: Tensor | None) -> bool:
    """Whether it is none, or a closure's that cannot have been zeroed and computed anew.

    That takes two writes. One may be clipping, or a backward pass for another optimizer's sake.
    """
    return gradient is None or writes_since_spent(gradient) < 2


def age(gradient: Tensor | None, groups: list[dict[str, Any]]) -> float:
    """`writes_since_spent` for an optimizer whose `first_gradient` this is; 0 for none.

    Only one gradient has the mark, and its parameter may have been frozen or gone unused since.
    """
    since = 0 if gradient is None else writes_since_spent(gradient)
    if since < math.inf:
        return since
    gradients = [p.grad for group in groups for p in group["params"]]
    return min([since, *(writes_since_spent(g) for g in gradients if g is not None)])


def copy_of(gradient: Tensor | None) -> Tensor | None:
    """A copy, since under DistributedDataParallel a gradient may be a view of a shared bucket."""
    if gradient is None:
        return None
    copy = gradient.clone()
    if is_spent(gradient):
        mark_spent(copy, since=1)
    return copy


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
