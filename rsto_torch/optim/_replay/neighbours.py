"""Several optimizers on one model, whose closures add to each other's gradients.

Those are spent too. Otherwise they would pile up in a loop that has no ``zero_grad``.
"""

import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch.optim._replay import given

_optimizers: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()
_newest = 0


class _Before(NamedTuple):
    gradient: Tensor | None
    writes: int
    spent: bool


class Neighbours:
    """The other optimizers that one's closure reaches. Each new one is looked at in one step."""

    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        global _newest
        self._own = _newest = _newest + 1
        _optimizers[self._own] = optimizer
        self._reached: set[int] = set()
        self._known = 0

    def gradients(self) -> dict[int, _Before]:
        """Before the calls: the gradient that stands for each."""
        numbers, found = self._reached, {}
        if self._known != _newest:
            living = [reference.key for reference in _optimizers.valuerefs()]
            numbers = numbers | {n for n in living if n > self._known and n != self._own}
            self._known = _newest
        for number in numbers:
            gradient = _gradient_of(number)
            writes = 0 if gradient is None else given.writes(gradient)
            found[number] = _Before(gradient, writes, given.is_spent(gradient))
        return found

    def spend(self, found: dict[int, _Before]) -> None:
        """After the calls: mark those that they have changed."""
        for number, before in found.items():
            if (new := _gradient_of(number)) is None:
                continue
            if new is not before.gradient or given.writes(new) != before.writes:
                self._reached.add(number)
                if before.spent:
                    given.mark_spent(new, since=1)  # a closure with no backward pass may use it


def _gradient_of(number: int) -> Tensor | None:
    groups = getattr(_optimizers.get(number), "param_groups", ())
    return given.first_gradient([p for group in groups for p in group["params"]])
