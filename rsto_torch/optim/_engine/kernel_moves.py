"""Bounded moves that a kernel takes in place. The general step is what ``fused=False`` selects."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch import kernels
from rsto_torch.kernels.jobs import WORTH_TRUSTING, Kernel, Write
from rsto_torch.optim._chunks.base import Chunk, Whole
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._engine.jobs import Operands, Terms
from rsto_torch.optim._engine.moves import Clips, Move
from rsto_torch.optim._engine.operands import operands_of
from rsto_torch.optim._engine.output import Output
from rsto_torch.optim._engine.propose import Proposer
from rsto_torch.optim._hosts import internals


class KernelMove(Move):
    """Like chunks of one group, which a kernel for each of their parts steps."""

    _checked = False
    _prepared: list[Write] | None = None

    def __init__(self, terms: Terms, proposer: Proposer, output: Output) -> None:
        self._terms, self._proposer, self._output = terms, proposer, output
        self._kernels: list[Kernel] = []

    def take(self, chunks: list[Whole], traced: bool) -> bool:
        """Find the kernels for those that lie in memory as they need. Says whether there are."""
        self.chunks, tensors, self._traced = [], Operands(), traced
        for chunk in chunks:
            if found := operands_of(chunk, self._terms, tensors.get("gradients")):
                self.chunks.append(chunk)
                tensors = {key: tensors[key] + found[key] for key in found} if tensors else found
        if not self.chunks:
            return False
        if self._terms.captured:
            counts = [count for chunk in self.chunks for count in chunk.counts().tensors]
            return self._choose(tensors, counts=counts)
        trusts_state = all([c.store.checked is not None or not c.store.columns for c in chunks])
        trust = dict(trusts_state=trusts_state, trusts_weights=self._are_as_left())
        return self._choose(tensors, counts=chunks[0].store.counts.value, **trust)

    def _choose(self, tensors: Operands, **known: Any) -> bool:
        stack, terms = self.chunks[0].stack, self._terms
        triton, strict = stack.triton and not self._traced, bool(terms.group["fused"])
        for part, keys in zip(stack.parts, terms.keys, strict=True):
            job = terms.job(part, tensors, keys, **known)
            if (kernel := kernels.choose(job, triton, strict)) is None:
                return False
            self._kernels.append(kernel)
            self.largest = max(self.largest, kernel.held)
        return True

    def _are_as_left(self) -> bool:
        """Whether the large plain weights have only been stepped since they were last read.

        Unless a decay feeds it back, no number of steps on such gradients can make one overflow.
        """
        group, decay = self._terms.group, self._terms.group["weight_decay"]
        if decay and not (group["decoupled_weight_decay"] and decay * self._terms.lr <= 1):
            return False
        flat = self.chunks[0].stack.flat
        return flat and all([c.store.checked == _versions(c) for c in self.chunks])

    def check(self) -> list[Any]:
        self._checked = True
        return [error for kernel in self._kernels for error in kernel.check()]

    def _surveyed(self) -> list[Kernel]:
        """Under ``on_nonfinite="ignore"`` nobody asks for the check, whose sums they may need."""
        if not self._checked and any([kernel.surveys for kernel in self._kernels]):
            self.check()
        return self._kernels

    def squares(self) -> list[Tensor]:
        return [kernel.squares() for kernel in self._surveyed()]

    def reserve(self, clips: Clips) -> None:
        limit, found = self._terms.group["max_grad_norm"], self._surveyed()
        clip = None if limit is None else clips[float(limit)]
        self._batches = [partial(k.prepare, batch, clip) for k in found for batch in k.batches()]
        if self._output.observers and self.chunks[0].stack.flat:
            for chunk in self.chunks:  # a kernel keeps no estimate
                self._output.show(self._proposer.estimated([chunk]))
        elif self._output.observers and found:
            self._length = torch.stack([kernel.squares() for kernel in found]).sum().sqrt()
        if not self._proposer.plan.chunk_bytes:  # a small model moves as a whole, or not at all
            self._prepared = [prepare() for prepare in self._batches]

    def write(self, good: Any) -> None:
        if good is not True:
            good = good.to(self.chunks[0].stack.device)
        for prepare in self._batches if self._prepared is None else ():
            self._output.write([partial(prepare(), good)])
        self._output.write([partial(write, good) for write in self._prepared or ()])
        self._prepared = None

    def record(self) -> None:
        for chunk in () if self._traced else self.chunks:
            internals.count_writes(chunk.stack.params)
            chunk.store.checked = _versions(chunk)
            if self._output.observers and not chunk.stack.flat:
                self._show(chunk, chunk.read().point, chunk is self.chunks[0])

    def _show(self, chunk: Chunk, point: Tensor, first: bool) -> None:
        """The monitors get the new points. Of the estimate they want only the joint length."""
        stack, space = chunk.stack, chunk.geometry.at(point)
        known: Any = stack.schema.method, {}, self._terms.lr, space, space, None
        seen = Proposal(chunk, stack, self._terms.group, *known)
        seen.state, seen.point, seen.estimate = {}, point, self._length * first
        self._output.show([seen])


def _versions(chunk: Whole) -> list[int]:
    """Those of the weights that are worth trusting."""
    stack = chunk.stack
    large = stack.flat and stack.params[0].numel() >= WORTH_TRUSTING
    return list(map(internals.version, stack.params)) if large else []
