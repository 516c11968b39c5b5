"""A stack of DTensors, seen as this rank's shards. Its state is sharded alike."""

from typing import Any

import torch
from torch import Tensor

from rsto_torch._shards import dtensor
from rsto_torch._shards.collectives import summed
from rsto_torch._shards.division import Division
from rsto_torch.optim._chunks.form import Entry, Form
from rsto_torch.optim._chunks.schema import Schema
from rsto_torch.optim._chunks.stack import Places, Stack
from rsto_torch.prox import L1, L21


class Shards(Stack):
    """Its form is that of a shard, in the orientation of the whole matrices.

    Attributes:
        entrywise: Whether a step treats each entry alone, and so needs no sum of its own.
        redistributed: Whether a step needs whole matrices.
        turn: The number of parameters that are redistributed before these.
    """

    sharded, entrywise, turn = True, False, 0

    def __init__(self, params: list[Tensor], index: int, schema: Schema) -> None:
        super().__init__(params, index, schema)
        geometry, group, method, penalty = (
            schema.geometry,
            schema.group,
            schema.method,
            self.penalty,
        )
        self.division = division = Division(params[0], geometry)
        self.shard_groups = division.groups
        self.form = form = Form(dtensor.local(params[0]).shape, params[0].dtype, geometry)
        form.layout = form.layout._replace(transposed=division.layout.transposed)
        # Under a penalty, a rule's scale and the automatic step are means over the whole weight.
        pooled = method.rule.normalizes or group.get("auto_lr") or type(penalty) is not L1
        self.entrywise = self.flat and method.needs("entries") and (penalty is None or not pooled)
        if division.cuts and not self.entrywise:
            self.redistributed = not self._needs_only_sums()
            whole = self.redistributed
            self.geometry = division.of_whole() if whole else division.of_shard(form.shape)

    def _needs_only_sums(self) -> bool:
        division, penalty = self.division, self.penalty
        if (
            getattr(division.geometry.options, "matrix", None)
            and self.schema.method.rule.normalizes
        ):
            return False  # a rule's matrices are not those that the cuts divide
        if not self.schema.method.needs("entries", "sums", *["gram"] * division.spares_short_side):
            return False
        if penalty is not None:
            # The multipliers of slices along inner dimensions are in no order that shards keep.
            if type(penalty) not in (L1, L21) or getattr(division.geometry.options, "shape", None):
                return False
            cut_dims = [cut.dim - len(division.shape) for cut in division.cuts]
            if isinstance(penalty, L21) and self.flat and penalty.dim in cut_dims:
                return False
        return division.is_local and division.is_aligned

    def entry(self, key: str, stacked: Tensor) -> Entry:
        """A shard may have one row or none, so its shape does not tell what it is a part of."""
        if not self.shard_groups:
            return super().entry(key, stacked)
        known = {} if self.entrywise or self.redistributed else self.schema.entries()
        return known.get(key) or self.whole.stored(self.whole.shape, stacked.dtype)

    def spread(self, entry: Tensor | Entry) -> tuple[Any, ...]:
        """How an entry is sharded: like the parameter, along each dimension that it has too."""
        division, shape = self.division, entry.shape
        if self.whole.is_full(entry):
            return division.spread
        if self.whole.indexes_alike(entry):
            dims = {cut.mesh_dim: cut.dim for cut in division.cuts if shape[cut.dim] > 1}
        else:  # a square matrix for each point
            pairs = zip(division.cuts, division.axes, strict=True)
            dims = {cut.mesh_dim: len(shape) - 3 for cut, axis in pairs if not axis}
        mesh, placements = division.spread
        return (mesh, dtensor.moved(placements, dims)) if dims and not self.redistributed else ()

    def zeros(self, entry: Entry, together: bool) -> list[Tensor]:
        zero, spread = torch.zeros((), dtype=entry.dtype, device=self.device), self.spread(entry)
        shard = dtensor.share_of(zero.expand(entry.shape), spread)
        return [dtensor.assembled(shard, entry.shape, spread) for _ in self.params]

    def align(self, entries: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        """Shard those entries that lie otherwise, as after a load or an edit."""
        for key, tensor in tensors.items():
            if dtensor.spread_of(tensor) != (spread := self.spread(tensor)):
                with torch.inference_mode(False):
                    shard = dtensor.share_of(dtensor.whole(tensor), spread).to(self.device)
                    entries[key] = dtensor.assembled(shard.contiguous(), tensor.shape, spread)

    def gradients(self, own: bool) -> tuple[Tensor | None, Places]:
        """Also of gradients that lie otherwise, as sequence parallelism leaves a norm's."""
        first, grads = self.params[0], self.grads()
        kinds = {dtensor.spread_of(g): g for g in grads if g is not None}
        if kinds.keys() <= {self.division.spread}:
            return super().gradients(own)
        if len(kinds) == 1 and (groups := dtensor.pending_sums(kinds.popitem()[1], first)):
            stacked, missing = super().gradients(own)
            return self.form.ordered(summed(stacked, groups)), missing  # type: ignore[arg-type]
        moved = self.subset(range(len(grads)))
        moved.given = [g if g is None else g.redistribute(*self.division.spread) for g in grads]
        return Stack.gradients(moved, own)
