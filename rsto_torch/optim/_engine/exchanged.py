"""A kernel's move of the whole matrices that ranks have exchanged. It works on copies of them."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch._shards.collectives import summed
from rsto_torch.optim._chunks.base import Whole
from rsto_torch.optim._chunks.redistributed import Redistributed
from rsto_torch.optim._engine import writes
from rsto_torch.optim._engine.jobs import fits
from rsto_torch.optim._engine.kernel_moves import KernelMove
from rsto_torch.optim._engine.moves import Clips

_copy = partial(torch.clone, memory_format=torch.contiguous_format)


class ExchangedMove(KernelMove):
    """That of one chunk. Every rank makes the same calls, also one that is given no matrix."""

    def take(self, chunks: list[Whole]) -> bool:
        """The first step, which makes the state, is left to the general one."""
        self.chunks, terms = chunks, self._terms
        (shards,), names = chunks, {key for keys in terms.keys for key in keys}
        columns = {key: column.tensors for key, column in shards.store.columns.items()}
        if not (names <= columns.keys() and fits(terms, shards.stack.parts, columns)):
            return False
        self._whole = whole = Redistributed(shards)
        point, self._old, counts, (gradient, *_) = whole.read()
        assert gradient is not None
        self._point, residual = (
            _copy(whole.unpack(point)),
            _copy(whole.unpack(self._old["residual"])),
        )
        self._sizes = {key: _copy(self._old[key]) for key in names - {"residual"}}
        self._residual, count = residual, len(whole.held)
        if not count:
            return True
        tensors = {key: list(value.view(count, -1)) for key, value in self._sizes.items()}
        tensors.update(weights=list(self._point), residual=list(residual))
        tensors.update(gradients=list(whole.unpack(gradient).contiguous()))
        return self._choose(tensors, counts)

    def squares(self) -> list[Tensor]:
        own = sum(super().squares(), self._point.new_zeros(()))
        return [summed(own, self._whole.stack.shard_groups)]

    def reserve(self, clips: Clips) -> None:
        super().reserve(clips)
        for write in self._writes:
            write(True)
        whole, count = self._whole, len(self._whole.held)
        self._point = whole.form.pack(self._point, count)
        state = {**self._old, **self._sizes, "residual": whole.form.pack(self._residual, count)}
        self._writes, self._staged = (
            (),
            writes.of_points(whole, self._point, state, self._old, True),
        )

    def write(self, good: Any) -> None:
        self._output.write(self._staged)

    def record(self) -> None:
        if self._output.observers and self._kernels:
            self._show(self._whole, self._point, True)
