"""How the ranks of a distributed model share one pass over their data."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from rsto_torch._precision import compute_dtype
from rsto_torch._shards.collectives import all_reduce, summed
from rsto_torch._shards.dtensor import is_fully_sharded, is_sharded, mesh_groups, resharded
from rsto_torch.optim._hosts import ddp, lightning
from rsto_torch.optim._replay.sums import Sums

Batches = Iterable[tuple[Any, int]]
LossFunction = Callable[[Any], Tensor]

# A count travels as two digits in this base, since float32 holds integers only up to 2**24.
_BASE = 4096


class Alone:
    """One process, and the interface of the others."""

    def __init__(self) -> None:
        self._checked = False

    def period(self, length: int | None) -> int | None:
        """The number of batches, on the rank that has the fewest but has some."""
        return length

    def parameters(self, model: torch.nn.Module | None) -> list[Tensor]:
        """The leaves that are known beforehand."""
        return [] if model is None else list(model.parameters())

    def run(self, loss_fn: LossFunction, batches: Batches, sums: Sums) -> None:
        """Fill ``sums`` from the batches of all ranks."""
        for batch, size in batches:
            sums.add(loss_fn(batch) if self._checked else self._check(loss_fn, batch), size)

    def _check(self, loss_fn: LossFunction, batch: Any) -> Tensor:
        """Call ``loss_fn``, and see whether it runs a distributed model after all."""
        watching = dist.is_available() and dist.is_initialized()
        register = torch.nn.modules.module.register_module_forward_pre_hook
        with register(_refuse_distributed) if watching else contextlib.nullcontext():
            loss = loss_fn(batch)
        self._checked = True
        return loss


def _refuse_distributed(module: torch.nn.Module, inputs: Any) -> None:
    if torch.compiler.is_compiling():
        return
    if is_fully_sharded(module):
        raise ValueError(
            "loss_fn runs a model under fully_shard, whose gradients full_pass cannot find by "
            "itself. Pass it: full_pass(loss_fn, loader, model=model)."
        )
    if isinstance(module, DistributedDataParallel):
        raise ValueError(
            "loss_fn runs a DistributedDataParallel model, on which shards of unequal length "
            "would hang or give a wrong mean. Pass the wrapper: "
            "full_pass(loss_fn, loader, model=ddp_model)."
        )


class _Together(Alone):
    def __init__(self, model: Any, groups: list[Any]) -> None:
        self.model, self.groups = model, groups

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    def period(self, length: int | None) -> int | None:
        empty = 2**62
        least = torch.tensor(empty if length == 0 else length or 0, device=self.device)
        all_reduce(least, self.groups, dist.ReduceOp.MIN)
        if int(least) == empty:
            raise ValueError("The loader is empty on every rank. Check its data set and drop_last.")
        return int(least) or None

    def _reduce(self, sums: Sums, leaves: list[Tensor], failed: bool = False) -> None:
        """Sum the gradients, losses and counts in one reduction, and say if any rank failed."""
        double = any(leaf.dtype.to_real() == torch.float64 for leaf in self.model.parameters())
        dtype, device = torch.float64 if double else torch.float32, self.device
        totals = [
            leaf.new_zeros(leaf.shape, dtype=compute_dtype(leaf.dtype)) if total is None else total
            for leaf, total in ((leaf, sums[leaf]) for leaf in leaves)
        ]
        views = [torch.view_as_real(t) if t.is_complex() else t for t in totals]
        header = [failed, *divmod(sums.count, _BASE), *(sums[leaf] is not None for leaf in leaves)]
        pieces = [torch.tensor(header), torch.as_tensor(sums.loss), *views]
        flat = torch.cat([piece.reshape(-1).to(device, dtype) for piece in pieces])
        all_reduce(flat, self.groups)
        numbers, loss, *parts = flat.split([piece.numel() for piece in pieces])
        failures, high, low, *used = numbers.tolist()
        if failures and not failed:
            raise RuntimeError("full_pass failed on another rank, whose error gives the cause.")
        sums.loss, sums.count = loss[0].clone(), int(high) * _BASE + int(low)
        for leaf, total, view, part, ranks in zip(leaves, totals, views, parts, used, strict=True):
            view.copy_(part.view(view.shape))
            sums[leaf] = total if ranks else None


class Replicas(_Together):
    """DistributedDataParallel: each rank runs alone, and they meet once at the end."""

    def parameters(self, model: torch.nn.Module | None) -> list[Tensor]:
        return [*super().parameters(model), *self.model.parameters()]

    def run(self, loss_fn: LossFunction, batches: Batches, sums: Sums) -> None:
        ignored = self.model.parameters_to_ignore
        named = self.model.module.named_parameters()
        leaves = [leaf for name, leaf in named if leaf.requires_grad and name not in ignored]
        static = self.model.static_graph
        try:
            with ddp.silenced(self.model):
                for batch, size in batches:
                    # The wrapper's hooks would count these passes as part of its next step.
                    if sums.add(loss_fn(batch), size, hooks=False) and static:
                        raise ValueError(
                            "full_pass cannot hide a reentrant checkpoint's backward pass from "
                            "static_graph=True. Use checkpoint(..., use_reentrant=False)."
                        )
        except Exception:
            self._reduce(sums, leaves, failed=True)  # or the others would wait for ever
            raise
        self._reduce(sums, leaves)


class Shards(_Together):
    """FSDP2: every pass gathers weights, so ranks go in step, and idle with a weight of zero."""

    def parameters(self, model: torch.nn.Module | None) -> list[Tensor]:
        return resharded(self.model)

    def run(self, loss_fn: LossFunction, batches: Batches, sums: Sums) -> None:
        replicated = [p for p in self.model.parameters() if p.requires_grad and not is_sharded(p)]
        remaining, batch = iter(batches), None
        while True:
            batch, size = next(remaining, (batch, 0))
            state = torch.tensor([size, batch is None, 1], device=self.device)
            joint, idle, ranks = summed(state, self.groups).tolist()
            if joint == 0:
                break
            if idle:
                raise ValueError(
                    f"The loader is empty on {idle} of {ranks} ranks. Under fully_shard every rank "
                    "takes part in each forward pass: give each at least one batch."
                )
            # FSDP takes the plain mean over the ranks.
            sums.add(loss_fn(batch), joint, share=size * ranks / joint)
        count = sums.count
        self._reduce(sums, replicated)
        sums.loss, sums.count = sums.loss / ranks, count
        for leaf in replicated:
            if (total := sums[leaf]) is not None:
                total.div_(ranks)


def ranks_of(model: torch.nn.Module | None) -> Alone:
    """The way in which this model is distributed."""
    if model is None:
        return Alone()
    # A LightningModule is inside the wrapper; torch.compile's and Fabric's are around it.
    for module in (*model.modules(), lightning.wrapper_around(model)):
        if isinstance(module, DistributedDataParallel):
            return Replicas(module, [module.process_group])
    if any(map(is_fully_sharded, model.modules())):
        return Shards(model, mesh_groups(resharded(model)))
    return Alone()
