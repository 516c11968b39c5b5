"""Sums along matrices whose rows or columns lie on several ranks."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch.distributed as dist
from torch import Tensor

from rsto_torch._shards.collectives import all_reduce, summed
from rsto_torch._shards.dtensor import Cut
from rsto_torch._shards.redistribution import Redistribution
from rsto_torch.manifolds._split import WHOLE, Split


class OverRanks(Split):
    """A `Split` over process groups. Every rank of a group gets the same bits.

    Args:
        sides: The rows and columns of the whole matrices.
        groups: The process groups that divide the stack's count, its rows and its columns.
        cuts: Those of each matrix, if `apply` is to undo them.
    """

    def __init__(
        self, sides: Sequence[int], groups: Sequence[Sequence[Any]], cuts: Sequence[Cut] = ()
    ) -> None:
        self._sides, self._groups, self._cuts = tuple(sides), groups, cuts
        self._within = [*groups[1], *groups[2]]
        self.divided = bool(self._within)

    @property
    def mT(self) -> Self:
        count, rows, columns = self._groups
        cuts = [cut._replace(dim=1 - cut.dim) for cut in self._cuts]
        return type(self)(self._sides[::-1], (count, columns, rows), cuts)

    def sides(self, stack: Tensor) -> tuple[int, ...]:
        return self._sides

    def sum(self, part: Tensor) -> Tensor:
        if part.dtype.itemsize == 2 and self.divided:  # or each rank would round it again
            return self.sum(part.float()).to(part.dtype)
        all_reduce(part := part.contiguous(), self._within)
        return part

    def norm(self, part: Tensor) -> Tensor:
        return self.sum(part.square()).sqrt_() if self.divided else part

    def largest(self, sizes: Tensor, axes: tuple[int, ...]) -> Tensor:
        # A rank without entries answers zero. Backends differ on the maximum of NaN.
        reduce: Any = Tensor.amax if sizes.numel() else Tensor.sum
        found = reduce(sizes, axes, keepdim=True).nan_to_num(math.inf, math.inf).contiguous()
        all_reduce(found, self._within, dist.ReduceOp.MAX)
        return found

    def mean(self, values: Tensor, axes: tuple[int, ...]) -> Tensor:
        lengths, first = (*values.shape[:-2], *self._sides), values.ndim - 3
        groups = [group for axis in axes if axis > first for group in self._groups[axis - first]]
        return summed(values.sum(axes, keepdim=True), groups) / math.prod(lengths[a] for a in axes)

    def apply(self, function: Callable[[Tensor, Split], Tensor], stack: Tensor) -> Tensor:
        if not self._cuts:
            return function(stack, self)
        exchange = Redistribution(self._cuts, len(stack))
        return exchange.back(function(exchange.out(stack), WHOLE))

    def total(self, part: Tensor) -> Tensor:
        return summed(part, [*self._groups[0], *self._within])
