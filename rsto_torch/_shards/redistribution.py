"""Make each of some sharded tensors whole on one rank, and shard them again."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from rsto_torch._shards.collectives import exchanged, summed
from rsto_torch._shards.dtensor import Cut


class Redistribution:
    """Who gets which of ``count`` tensors that are cut alike. Each cut costs one all-to-all.

    Args:
        cuts: As `cuts_of` gives them.
        count: The number of tensors.
        turn: How many were given out before these, so that those left over go to other ranks.

    Attributes:
        held: The tensors that this rank gets, which may be none.
    """

    def __init__(self, cuts: Sequence[Cut], count: int, turn: int = 0) -> None:
        self.count, self.held = count, range(count)
        self._rounds: list[tuple[Cut, list[int]]] = []
        for cut in reversed(cuts):
            ranks = len(cut.lengths)
            each, over = divmod(len(self.held), ranks)
            counts = [each + ((rank - turn) % ranks < over) for rank in range(ranks)]
            self.held = self.held[sum(counts[: cut.rank]) :][: counts[cut.rank]]
            self._rounds.append((cut, counts))
            turn //= ranks

    def out(self, shards: Tensor) -> Tensor:
        """From this rank's shards, stacked, to the whole tensors that it holds."""
        for cut, counts in self._rounds:
            sent = [count * math.prod(shards.shape[1:]) for count in counts]
            shapes = [_resized(shards, counts[cut.rank], cut.dim, n) for n in cut.lengths]
            received = list(map(math.prod, shapes))
            flat = exchanged(shards.resolve_conj().reshape(-1), sent, received, cut.group)
            shards = torch.cat(list(map(Tensor.view, flat.split(received), shapes)), cut.dim + 1)
        return shards

    def back(self, tensors: Tensor) -> Tensor:
        """The inverse of `out`."""
        for cut, counts in reversed(self._rounds):
            pieces = [piece.reshape(-1) for piece in tensors.split(list(cut.lengths), cut.dim + 1)]
            shape = _resized(tensors, sum(counts), cut.dim, cut.lengths[cut.rank])
            received = [count * math.prod(shape[1:]) for count in counts]
            flat = exchanged(torch.cat(pieces), list(map(len, pieces)), received, cut.group)
            tensors = flat.view(shape)
        return tensors

    def to_all(self, values: Tensor) -> Tensor:
        """From something small for each held tensor to the same for all of them, on every rank."""
        table = values.new_zeros(self.count, *values.shape[1:])
        table[self.held.start : self.held.stop] = values
        return summed(table, [cut.group for cut, _ in self._rounds])


def _resized(stacked: Tensor, count: int, dim: int, length: int) -> list[int]:
    shape = [count, *stacked.shape[1:]]
    shape[dim + 1] = length
    return shape
