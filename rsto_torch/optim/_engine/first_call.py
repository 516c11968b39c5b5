"""The first of a step's two gradients: over all data, or at the reference points. It is undone."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch._precision import full_precision
from rsto_torch._shards import dtensor
from rsto_torch._shards.collectives import count_ranks, summed
from rsto_torch.optim._chunks.base import Whole
from rsto_torch.optim._chunks.redistributed import to_step
from rsto_torch.optim._engine.gradients import FULL, REFERENCE, no_gradient
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._engine.transaction import Transaction
from rsto_torch.optim._replay.closures import Caller, Closure
from rsto_torch.optim._replay.side_effects import Buffers
from rsto_torch.optim.estimators import Estimator


class FirstCall(NamedTuple):
    """It leaves its gradients in the ``chunks``, and the ``buffers`` as they were."""

    plan: Plan
    transaction: Transaction
    caller: Caller
    buffers: Buffers
    chunks: Sequence[Whole]

    def over_all_data(self, full_closure: Closure, estimator: Estimator, clock: int) -> Any:
        """Call it at the point where the estimator's new period starts. Returns the loss."""
        plan = self.plan
        if estimator.relocates:
            self._displace(moving := [chunk for chunk in self.chunks if chunk.stack.trainable])
            starts = []
            for chunk in map(to_step, moving):
                point, state, *_ = chunk.read(own=True)
                with full_precision(plan.device_types):
                    starts.append((chunk, estimator.restart(chunk.geometry.at(point), state)))
            for chunk, start in starts:
                chunk.move_to(start)
        loss = self._call(self.transaction.interruptible(full_closure), clock)
        self._take(FULL)
        found = any(chunk.has_gradient for chunk in self.chunks)
        if plan.trainable and not plan.ranks.highest([found])[0]:
            raise no_gradient("full_closure")
        distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
        shared = not distributed or getattr(full_closure, "_spans_ranks", False)
        return loss if shared else _mean_over_ranks(loss, plan)

    def at_references(self, closure: Closure) -> None:
        """Call the closure at the reference points, if there are any yet, and come back."""
        if not (anchored := [chunk for chunk in self.chunks if "reference" in chunk.store.columns]):
            return
        self._displace(anchored)
        for chunk in anchored:
            chunk.stack.write(chunk.state()["reference"])
        self._call(closure, None)
        self.transaction.come_back()  # which frees their copies, before the gradients are copied
        self._take(REFERENCE)

    def _call(self, closure: Closure, number: int | None) -> Any:
        plan = self.plan
        plan.ranks.drop_gathered()
        return self.caller.first(
            closure, plan.trainable, plan.model, self.buffers, plan.devices, number
        )

    def _take(self, slot: int) -> None:
        for chunk in self.chunks:
            chunk.take_gradient(slot)

    def _displace(self, chunks: list[Whole]) -> None:
        """Note where parameters are. All are read before any is written: two may share memory."""
        displaced = self.transaction.displaced
        displaced.append(self.plan.ranks.drop_gathered)
        for stack in (chunk.stack for chunk in chunks):
            displaced.append(stack.writer(stack.gather(stack.params, own=True), stack.params))


def _mean_over_ranks(loss: Any, plan: Plan) -> Tensor | None:
    """The loss of a refresh, if ``lr="auto"`` wants it and every rank can be asked."""
    groups = plan.ranks.mesh_groups
    if not (plan.ranks.spans_world and any(group.get("auto_lr") for group in plan.groups)):
        return None
    if not (isinstance(loss, Real) or (isinstance(loss, Tensor) and loss.numel() == 1)):
        return None
    stack = plan.stores[0].stack
    loss = torch.as_tensor(dtensor.whole(loss), dtype=stack.form.dtype, device=stack.device)
    return summed(loss.detach(), groups) / count_ranks(groups)
