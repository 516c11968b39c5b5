"""Call the user's closures so that only the last call of a step leaves a trace."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from rsto_torch.optim._hosts.internals import is_compiled, set_grad_mode
from rsto_torch.optim._replay import given
from rsto_torch.optim._replay.randomness import RandomState, accelerators
from rsto_torch.optim._replay.side_effects import Inspector, OtherGradients

Closure = Callable[[], Any]

CLOSURE_EXAMPLE = """

    def closure():
        loss = loss_fn(batch)
        loss.backward()
        return loss

    optimizer.step(closure)"""


class Caller:
    """Makes and counts an optimizer's calls, and remembers what it has warned of."""

    def __init__(self) -> None:
        self.closure_calls = 0
        self.full_closure_calls = 0
        self.zeroed = False
        self._inspected: set[bool] = set()
        self._reported: set[str] = set()
        self._strays = 0
        self._displaced = False  # whether the first call has discarded gradients from outside

    def first(
        self,
        closure: Closure,
        params: list[Tensor],
        model: torch.nn.Module | None,
        devices: Iterable[torch.device],
        refresh: int | None,
    ) -> Any:
        """A call whose random numbers, and other parameters' gradients, are taken back.

        ``refresh`` is None for the batch's closure, and the number of the step for a full one.
        """
        gradient = given.first_gradient(params)
        self._displaced = gradient is not None and given.spent_at(gradient) is None
        others = None if model is None else OtherGradients(model, params)
        randomness = RandomState(accelerators(devices))
        full = refresh is not None
        try:
            if refresh is not None:
                self.full_closure_calls += 1
                randomness.branch(refresh)
            else:
                self.closure_calls += 1
            given.clear(params)
            if full in self._inspected:
                return _call(closure)
            return self._inspect(closure, model, full)
        finally:
            randomness.restore()
            if others is not None:
                others.restore()
            if (gradient := given.first_gradient(params)) is not None:
                given.mark_spent(gradient)

    def _inspect(self, closure: Closure, model: torch.nn.Module | None, full: bool) -> Any:
        # Under the inspector, a compiled model would be compiled a second time.
        if is_compiled(model) or (full and model is not None):
            self._inspected.add(full)
            return _call(closure)
        inspector = Inspector(model)
        with inspector.watching(functions=not full):
            loss = _call(closure)
        self._inspected.add(full)
        for finding in inspector.findings():
            if finding not in self._reported:
                self._reported.add(finding)
                warnings.warn(finding, stacklevel=2)
        return loss

    def last(self, closure: Closure, params: list[Tensor], accumulate: bool) -> Any:
        """The call at the current point. With ``accumulate`` it adds to the gradients."""
        self.closure_calls += 1
        self.zeroed, stray, self._displaced = False, self._displaced, False
        if accumulate:
            return _call(closure)
        before = given.first_gradient(params)
        writes = None if before is None else given.writes(before)
        if before is None or given.spent_at(before) == writes:
            before = None
            given.clear(params)
        try:
            if before is None:
                loss = _call(closure)
            else:
                with given.until_backward(params):
                    loss = _call(closure)
        finally:
            after = given.first_gradient(params)
            if after is not None and (after is not before or given.writes(after) != writes):
                given.mark_spent(after)
        stray = stray or (before is not None and after is not before and not _was_spent(before))
        self._note_stray(stray and not self.zeroed)
        return loss

    def _note_stray(self, stray: bool) -> None:
        # One may be left over from another optimizer; a second is the loop's habit.
        self._strays += stray
        if stray and self._strays == 2:
            warnings.warn(
                "Gradients that were computed outside the closure are discarded. To accumulate "
                "micro-batches, loop over them inside the closure. If discarding them is right, "
                "call optimizer.zero_grad() in the closure to say so.",
                stacklevel=2,
            )


def _was_spent(gradient: Tensor) -> bool:
    return given.spent_at(gradient) is not None


def _call(closure: Closure) -> Any:
    # Autocast would otherwise reuse the low-precision weights of another point.
    torch.clear_autocast_cache()
    set_grad_mode(True)
    try:
        return closure()
    finally:
        set_grad_mode(False)  # as it is throughout a step
