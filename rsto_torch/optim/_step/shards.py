"""A stack of DTensors, seen as this rank's shards, and its state, which is sharded alike."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from rsto_torch._shards import dtensor
from rsto_torch._shards.collectives import summed
from rsto_torch._shards.division import Division
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._space import Geometry
from rsto_torch.optim._step import schema
from rsto_torch.optim._step.groups import Group
from rsto_torch.optim._step.stack import Gathered, Stack
from rsto_torch.optim._step.state import Entries, StackState, is_writable
from rsto_torch.optim.estimators import Estimator
from rsto_torch.optim.rules import Adam, Orthogonal, RowsAndColumns, Rule
from rsto_torch.prox import L21

Method = Callable[[Stack, Group], tuple[Estimator, Rule]]


class Shards(Stack):
    """Its shape and layout are those of a shard, in the orientation of the whole matrices.

    Attributes:
        entrywise: Whether a step treats each entry alone, and so needs no sum of its own.
        dealt: Whether a step needs whole matrices. See `deal`.
        turn: The number of parameters that are dealt before these.
    """

    entrywise = dealt = False
    turn = 0

    def __init__(self, params: list[Tensor], group: int, geometry: Geometry, penalty: Any) -> None:
        super().__init__(params, group, geometry, penalty)
        self.division = Division(params[0], geometry)
        self.shard_groups = self.division.groups
        self.layout = self.layout._replace(transposed=self.division.layout.transposed)

    def arrange(self, group: Group, method: Method) -> None:
        """Choose between stepping the shards where they are and dealing them out."""
        self._group, self._method, division = group, method, self.division
        parts = (*method(self, group), *([] if self.penalty is None else [self.penalty]))
        if not division.cuts:
            return
        ours, rule = schema.is_ours(*parts), parts[1]
        if ours and self.flat and not isinstance(rule, Orthogonal | RowsAndColumns):
            pooled = isinstance(rule, Adam) or isinstance(self.penalty, L21) or group.get("auto_lr")
            self.entrywise = self.penalty is None or not pooled
        if not self.entrywise:
            self.dealt = not (ours and self._needs_only_sums(rule))
            self.geometry = division.of_whole() if self.dealt else division.of_shard(self.shape)

    def _needs_only_sums(self, rule: Any) -> bool:
        division, penalty = self.division, self.penalty
        if isinstance(rule, Orthogonal) and not division.spares_short_side:
            return False
        cut_dims = [cut.dim - len(division.shape) for cut in division.cuts]
        if isinstance(penalty, L21) and self.flat and penalty.dim in cut_dims:
            return False
        # The multipliers of slices along inner dimensions are in no order that a DTensor can cut.
        if penalty is not None and getattr(division.geometry.options, "shape", None):
            return False
        return division.is_local and division.is_aligned

    def foresee(self) -> schema.Schema:
        """The entries of the state, under the group's present options."""
        geometry, layout, group = self.division.geometry, self.division.layout, self._group
        like = torch.empty(0, dtype=self.dtype, device=self.device)
        return schema.foresee(geometry, layout, like, group, self._method(self, group))

    def spread(self, key: str, shape: Sequence[int]) -> tuple[Any, ...]:
        """How an entry is sharded: like the parameter, along each axis that it has too."""
        division = self.division
        if tuple(shape) == self.params[0].shape:
            return division.spread
        by_slice = key == "multiplier" and division.geometry.space is FixedNormSpace
        dims = {
            cut.mesh_dim: 0 if by_slice else axis
            for cut, axis in zip(division.cuts, division.axes, strict=True)
            if (not division.crosses(cut) if by_slice else shape[axis] == division.sides[axis])
        }
        mesh, placements = division.spread
        return (mesh, dtensor.moved(placements, dims)) if dims and not self.dealt else ()

    def align(self, entries: Entries, tensors: dict[str, Tensor]) -> None:
        """Shard, move and convert those entries that are otherwise, as after a load or an edit."""
        for key, tensor in tensors.items():
            spread, shard = self.spread(key, tensor.shape), dtensor.local(tensor)
            dtype = (
                self.dtype.to_real().to_complex() if tensor.is_complex() else self.dtype.to_real()
            )
            if dtensor.spread_of(tensor) != spread:
                shard = dtensor.share_of(dtensor.whole(tensor), spread)
            elif is_writable(shard) and (shard.dtype, shard.device) == (dtype, self.device):
                continue
            with torch.inference_mode(False):
                shard = shard.to(self.device, dtype).contiguous()
                entries[key] = dtensor.assembled(shard, tensor.shape, spread)

    def select(self, stacked: Tensor, chosen: Sequence[int]) -> Tensor:
        pieces = stacked.unflatten(0, (len(self.params), self.layout.batch))
        return self.ordered(torch.cat([pieces[i] for i in chosen]))

    def gradients(self, own: bool) -> Gathered | None:
        """Also of gradients that lie otherwise, as sequence parallelism leaves a norm's."""
        first, grads = self.params[0], [p.grad for p in self.params]
        kinds = {dtensor.spread_of(g): g for g in grads if g is not None}
        if not self.trainable or kinds.keys() <= {self.division.spread}:
            return super().gradients(own)
        if len(kinds) == 1 and (groups := dtensor.pending_sums(kinds.popitem()[1], first)):
            tensor, present = super().gradients(own)  # type: ignore[misc]
            return Gathered(self.ordered(summed(tensor, groups)), present)
        moved = self.subset(range(len(grads)))
        moved.given = [g if g is None else g.redistribute(*self.division.spread) for g in grads]  # type: ignore[attr-defined]
        return Stack.gradients(moved, own)


class ShardState(StackState):
    """A shard may have the shape of a statistic, so the whole tensors' shapes tell them apart.

    Attributes:
        announced: What the entries that are about to be written are, if that is known.
    """

    stack: Shards
    announced: schema.Schema | None = None

    def _is_shaped(self, tensor: Tensor) -> bool:
        return tensor.shape == self.stack.params[0].shape

    def _adopt(self, key: str, repack: bool) -> None:
        self._columns[key] = self._column([entries[key] for entries in self._entries])

    def _create(self, key: str, value: Tensor) -> None:
        stack, known = self.stack, self.announced
        if known is None:
            known = {} if stack.entrywise else stack.foresee()
        with torch.inference_mode(False), torch.no_grad():
            if (shape := known.get(key)) is None:
                return self._place(key, stack.unpack(value).contiguous().unbind(), True)
            count, spread = len(stack.params), stack.spread(key, shape)
            parts = value.contiguous().unflatten(0, (count, len(value) // count))
            self._place(key, [dtensor.assembled(part, shape, spread) for part in parts], False)


def stack_of(params: list[Tensor], group: int, geometry: Geometry, penalty: Any) -> Stack:
    """A stack of the class that these parameters need."""
    return (Shards if dtensor.is_sharded(params[0]) else Stack)(params, group, geometry, penalty)
