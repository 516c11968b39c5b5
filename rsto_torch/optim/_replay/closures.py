"""Call the user's closures so that only the last call of a step leaves a trace."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch.optim._hosts.internals import set_grad_mode
from rsto_torch.optim._replay import given
from rsto_torch.optim._replay.neighbours import Neighbours
from rsto_torch.optim._replay.randomness import RandomState, accelerators
from rsto_torch.optim._replay.side_effects import Buffers, Effects

Closure = Callable[[], Any]

CLOSURE_EXAMPLE = """

    def closure():
        loss = loss_fn(batch)
        loss.backward()
        return loss

    optimizer.step(closure)"""


class Caller:
    """Makes and counts an optimizer's calls.

    Attributes:
        zeroed: Whether ``zero_grad`` has been called since the last call began.
        used: Whether a step has called a closure.
    """

    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self.closure_calls = 0
        self.full_closure_calls = 0
        self.zeroed = self.used = False
        self.effects, self.neighbours = Effects(), Neighbours(optimizer)
        self._added = False  # whether the last call added to gradients from outside
        self._left: Tensor | None = None  # the gradient that it marked

    def begin(self) -> None:
        """Mend the mark on the last call's gradient, which ``swap_tensors`` takes away."""
        left, self._left = self._left, None
        if left is not None and given.writes_since_spent(left) == math.inf:
            given.mark_spent(left, since=given.writes(left))

    def first(
        self,
        closure: Closure,
        params: list[Tensor],
        model: torch.nn.Module | None,
        buffers: Buffers,
        devices: Iterable[torch.device],
        refresh: int | None,
    ) -> Any:
        """A call whose random numbers, buffers and other parameters' gradients are taken back.

        ``refresh`` is None for the batch's closure, and the number of the step for a full one.
        """
        randomness = RandomState(accelerators(devices))
        try:
            if refresh is not None:
                self.full_closure_calls += 1
                randomness.branch(refresh)
            else:
                self.closure_calls += 1
            given.clear(params)
            call = partial(_call, closure)
            return self.effects.call(call, params, model, buffers, refresh is not None)
        finally:
            randomness.restore()
            if (gradient := given.first_gradient(params)) is not None:
                given.mark_spent(gradient)

    def last(
        self, closure: Closure, params: list[Tensor], groups: list[Any], accumulate: bool
    ) -> Any:
        """The call at the current point. With ``accumulate`` it adds even to spent gradients."""
        self.closure_calls += 1
        zeroed, self.zeroed, self.used = self.zeroed, False, True
        if accumulate:
            return _call(closure)
        before = given.first_gradient(params)
        since = given.age(before, groups)
        writes = None if before is None else given.writes(before)
        adds = since > 1 or (since == 1 and (zeroed or self._added))
        if not since:
            given.clear(params)
        try:
            if adds or not since:
                return _call(closure)
            with given.until_backward(params):
                return _call(closure)
        finally:
            after = given.first_gradient(params)
            self._added = adds and not self.zeroed
            if after is not None and (after is not before or given.writes(after) != writes):
                given.mark_spent(after)
                self._left = after


def _call(closure: Closure) -> Any:
    # Autocast would otherwise reuse the low-precision weights of another point.
    torch.clear_autocast_cache()
    set_grad_mode(True)
    try:
        return closure()
    finally:
        set_grad_mode(False)  # as it is throughout a step
