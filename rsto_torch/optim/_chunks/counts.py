"""Each parameter's ``state["step"]``, which is a tensor as in torch."""

import weakref
from array import array
from collections.abc import Sequence
from functools import partial
from itertools import repeat
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from rsto_torch.optim._chunks.stack import Stack, Write
from rsto_torch.optim._hosts.internals import no_dispatch

_FLOAT32_LIMIT = 2**24  # beyond it, float32 no longer counts

#: The memory behind each count that `Counts` has made, by its address.
_CELLS: "weakref.WeakValueDictionary[int, array[float]]" = weakref.WeakValueDictionary()


def _cell_of(step: Any) -> Any:
    return _CELLS.get(step.data_ptr()) if type(step) is Tensor else None


def value_of(step: Any) -> int:
    """What an entry counts, whoever has made it."""
    cell = _cell_of(step)
    return int(cell[0] if cell is not None else 0 if step is None else step)


class Counts:
    """The equal counts of a stack, on Python's memory: thousands advance with no operation."""

    def __init__(self, stack: Stack, first: Any) -> None:
        self.value: Any = value_of(first)
        self._cells: list[Any] = []

    @property
    def is_spent(self) -> bool:
        """Whether the next count needs wider tensors."""
        return self.value == _FLOAT32_LIMIT

    def converted(self, step: Any) -> Tensor:
        """An entry, or None, as a count of this kind."""
        if _cell_of(step) is not None and not self.is_spent:
            return step
        double = self.value >= _FLOAT32_LIMIT or torch.get_default_dtype() is torch.float64
        cell = array("d" if double else "f", [self.value])
        dtype = torch.float64 if double else torch.float32
        _CELLS[cell.buffer_info()[0]] = cell
        with no_dispatch(), torch.inference_mode(False):
            return torch.frombuffer(cell, dtype=dtype).squeeze_()

    def hold(self, tensors: list[Tensor]) -> None:
        """From now on, count in these."""
        self._cells = list(map(_cell_of, tensors))

    def are_current(self) -> bool:
        """Whether nobody has written another number into them."""
        return list(map(getitem, self._cells, repeat(0))).count(self.value) == len(self._cells)

    @staticmethod
    def advancing(chunks: Sequence[Any], good: Any) -> list[Write]:
        """Prepare to count a step for these chunks, once they have installed their entries."""
        writes = []
        for chunk in chunks:
            chunk.counts()
            writes.append(chunk.store.counts._advance)
        return writes

    def _advance(self) -> None:
        value = self.value = self.value + 1
        for cell in self._cells:
            cell[0] = value


class DeviceCounts(Counts):
    """The counts under ``capturable=True``, which are never read, and so may differ."""

    is_spent = False

    def __init__(self, stack: Stack, first: Any) -> None:
        self._stack, self._cells = stack, []

    @property
    def value(self) -> Tensor:
        """One for each matrix, shaped (count, 1, 1)."""
        stack = self._stack
        counts = torch.stack(self._cells or [self.converted(None)] * len(stack.params))
        counts = counts.to(stack.form.dtype.to_real())[:, None].expand(-1, stack.form.layout.batch)
        return counts.reshape(-1, 1, 1)

    def converted(self, step: Any) -> Tensor:
        device = self._stack.device
        # Those of `Counts` lie on Python's memory, whose storage cannot be resized.
        placed = isinstance(step, Tensor) and step.device == device
        if placed and (type(step) is not Tensor or step.untyped_storage().resizable()):
            return step
        with torch.inference_mode(False):
            return torch.full((), value_of(step), dtype=torch.float32, device=device)

    def hold(self, tensors: list[Tensor]) -> None:
        self._cells = tensors

    def are_current(self) -> bool:
        return True

    @staticmethod
    def advancing(chunks: Sequence[Any], good: Any) -> list[Write]:
        """In one launch on each device."""
        found: dict[torch.device, list[Tensor]] = {}
        for tensors in (chunk.counts().tensors for chunk in chunks):
            found.setdefault(tensors[0].device, []).extend(tensors)
        steps = [torch.ones_like(t[0]) if good is True else good.to(t[0]) for t in found.values()]
        add = partial(torch._foreach_add_, alpha=1)
        return [partial(add, *pair) for pair in zip(found.values(), steps, strict=True)]
