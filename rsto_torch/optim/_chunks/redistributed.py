"""Sharded parameters that must be stepped whole. Each goes to one rank, for this step alone.

Its point, gradients and state go there, and the new ones come back when they are staged.
"""

import math
from typing import Any

from torch import Tensor

from rsto_torch._shards.redistribution import Redistribution
from rsto_torch.optim._chunks.base import Chunk, Inputs, Whole
from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim.estimators.base import State


def to_step(chunk: Any) -> Any:
    """The chunk itself, or its whole parameters if a step needs those."""
    return Redistributed(chunk) if chunk.stack.redistributed else chunk


class Redistributed(Chunk):
    """The whole parameters that this rank holds. Every rank must make the same calls.

    Every rank keeps the entries that are not as large as their parameter, for all matrices.
    """

    def __init__(self, shards: Whole) -> None:
        super().__init__(shards.store)
        stack: Any = self.stack
        self._shards, self.form = shards, stack.whole
        self._plan = Redistribution(stack.division.cuts, len(stack.params), stack.turn)
        self._inputs: Inputs | None = None
        self._sent: list[tuple[Tensor, Tensor]] = []  # whole stacks, each with its shards

    @property
    def held(self) -> range:
        return self._plan.held

    def _fetch(self, stacked: Tensor) -> Tensor:
        whole = self.form.pack(self._plan.out(self._shards.unpack(stacked)), len(self.held))
        self._sent.append((whole, stacked))
        return whole

    def _send(self, whole: Tensor) -> Tensor:
        for known, stacked in self._sent:
            if known is whole:
                return stacked
        stacked = self.stack.form.pack(self._plan.back(self.unpack(whole)), len(self.stack.params))
        self._sent.append((whole, stacked))
        return stacked

    def read(self, own: bool = False) -> Inputs:
        point, state, count, gradients = self._shards.read()
        if self._inputs is None:  # a second attempt may start from other points, but that is all
            whole = {key: self._part(key, state[key]) for key in sorted(state.keys() - {"master"})}
            found = [None if each is None else self._fetch(each) for each in gradients]
            self._inputs = Inputs(point, whole, count, found)
            self._sent.clear()
        return self._inputs._replace(point=self._fetch(point))

    def _part(self, key: str, value: Tensor) -> Tensor:
        if self.store.columns[key].full:
            return self._fetch(value)
        each = len(value) // len(self.stack.params)
        return value[self.held.start * each : self.held.stop * each]

    def stage(self, point: Tensor | None, state: State, old: State, good: Any) -> list[Write]:
        before, known, count = self._shards.state(), {}, len(self.held)
        shards = {key: value for key, value in before.items() if key == "master"}
        for key, value in sorted(state.items()):  # in one order on all ranks
            entry = known[key] = self.form.entry(value, count)
            if value is old.get(key):
                shards[key] = before[key]
            elif self.form.is_full(entry):
                shards[key] = self._send(value)
            else:
                each = len(value) // count if count else self.form.layout.batch
                parts = value.reshape(count, each * math.prod(value.shape[1:]))
                shards[key] = self._plan.to_all(parts).view(-1, *value.shape[1:])
        point = None if point is None else self._send(point)
        return self._shards.stage(point, shards, before, good, known)

    def writer(self, point: Tensor) -> Write:
        """As `Whole.writer`."""
        return self._shards.writer(self._send(point))

    def move_to(self, point: Tensor) -> None:
        """As `Whole.move_to`."""
        self._shards.move_to(self._send(point))
