"""A stack's state under ``capturable=True``: every count is on the device, and is never read."""

from itertools import repeat
from operator import is_
from typing import Any

import torch
from torch import Tensor

from rsto_torch.optim._hosts.internals import copy_each
from rsto_torch.optim._step.stack import Stack
from rsto_torch.optim._step.state import NO_ENTRIES, Owns, StackState, States, own_tensors
from rsto_torch.optim.estimators.base import State


class DeviceState(StackState):
    """Each tensor has its own storage, as ``torch.compile`` needs of inputs that it writes to.

    Parameters whose counts differ share a stack, so `count` has a number for each matrix.
    """

    def __init__(self, stack: Stack, states: States, owns: Owns) -> None:
        self.stack, self._states, self._owns = stack, states, owns
        self._entries = [states.get(p, NO_ENTRIES) for p in stack.params]
        self._held: list[Any] = []

    def adopt(self) -> "DeviceState":
        """Convert the entries that are of another dtype or device, and take note of all."""
        stack, owns, real = self.stack, self._owns, self.stack.dtype.to_real()
        for entries in filter(None, self._entries):
            if stack.dtype == stack.storage_dtype:
                entries.pop("master", None)
            for key, tensor in own_tensors(entries, owns).items():
                dtype = real.to_complex() if tensor.is_complex() else real
                entries[key] = tensor.to(stack.device, dtype)
            if "step" in entries and not _is_count(entries["step"], stack.device):
                entries["step"] = _count(float(entries["step"]), stack.device)
        self._settle()
        return self

    def _settle(self) -> None:
        self._held = self._tensors()
        self._signature = self.stack.signature()

    def _tensors(self) -> list[Any]:
        found = map(self._states.get, self.stack.params, repeat(NO_ENTRIES))
        return [item for entries in found for item in (entries, *entries.values())]

    def is_current(self, states: States) -> bool:
        if states is not self._states or self.stack.signature() != self._signature:
            return False
        now = self._tensors()
        return len(now) == len(self._held) and all(map(is_, now, self._held))

    def subset(self, stack: Stack) -> "DeviceState":
        return DeviceState(stack, self._states, self._owns)

    def has(self, key: str) -> bool:
        return isinstance(self._entries[0].get(key), Tensor)

    @property
    def count(self) -> Any:  # type: ignore[override]
        stack = self.stack
        zero = _count(0, stack.device)
        counts = torch.stack([entries.get("step", zero) for entries in self._entries])
        counts = counts.to(stack.dtype.to_real())[:, None].expand(-1, stack.layout.batch)
        return counts.reshape(-1, 1, 1)

    def read(self) -> State:
        stack, state = self.stack, {}
        for key in own_tensors(self._entries[0], self._owns):
            local = stack.local([entries[key] for entries in self._entries])
            shaped = local[0].shape == stack.shape
            state[key] = stack.pack(torch.stack(local).contiguous()) if shaped else torch.cat(local)
        return state

    def select(self, good: Tensor, new: State, old: State, points: Tensor, advance: bool) -> bool:
        """Write the new state if ``good``. An entry that is new otherwise starts at rest."""
        stack, created = self.stack, not self.has("step")
        if created:
            self._entries = [self._states.setdefault(p, {}) for p in stack.params]
            for entries in self._entries:
                entries["step"] = _count(0, stack.device)
        for key, value in new.items():
            if value is not old.get(key):
                is_point = key in ("reference", "anchor", "master")
                value = torch.where(good, value, old.get(key, points if is_point else 0))
                created = (
                    self._put(key, value, key in old and old[key].shape == value.shape) or created
                )
        if advance:
            counts = [entries["step"] for entries in self._entries]
            copy_each(counts, (torch.stack(counts) + good).unbind())
        return created

    def _put(self, key: str, value: Tensor, exists: bool) -> bool:
        stack = self.stack
        shaped = stack.layout.orient(value).shape[1:] == stack.layout[1:3]
        parts = stack.unpack(value).unbind() if shaped else value.chunk(len(stack.params))
        if exists:
            copy_each(stack.local([entries[key] for entries in self._entries]), parts)
            return False
        with torch.inference_mode(False), torch.no_grad():
            for entries, part in zip(self._entries, parts, strict=True):
                part = part.clone(memory_format=torch.contiguous_format)
                entries[key] = stack.like_parameter(part) if shaped else part
        return True


def _count(value: float, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.full((), value, dtype=torch.float32, device=device)


def _is_count(step: Any, device: torch.device) -> bool:
    # Those of the general step lie on Python's memory, whose storage cannot be resized.
    return isinstance(step, Tensor) and step.device == device and step.untyped_storage().resizable()
