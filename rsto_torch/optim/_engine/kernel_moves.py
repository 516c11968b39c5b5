"""Bounded moves that a kernel takes in place. The general step is what ``fused=False`` selects."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch import kernels
from rsto_torch.kernels.jobs import WORTH_TRUSTING, Kernel, Write
from rsto_torch.optim._chunks.base import Chunk, Whole
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._engine.jobs import Operands, Terms, Trust
from rsto_torch.optim._engine.moves import Clips, Move
from rsto_torch.optim._engine.operands import operands_of
from rsto_torch.optim._engine.output import Output
from rsto_torch.optim._engine.propose import Proposer
from rsto_torch.optim._hosts import internals


class KernelMove(Move):
    """Like chunks of one group, which a kernel for each of their parts steps."""

    _checked = False
    _writes: Iterable[Write] = ()

    def __init__(self, terms: Terms, proposer: Proposer, output: Output, traced: bool) -> None:
        self._terms, self._proposer, self._output, self._traced = terms, proposer, output, traced
        self._kernels: list[Kernel] = []

    def take(self, chunks: list[Whole]) -> bool:
        """Find the kernels for those that lie in memory as they need. Says whether there are."""
        self.chunks, tensors = [], None
        for chunk in chunks:
            if found := operands_of(chunk, self._terms, tensors):
                self.chunks.append(chunk)
                tensors = {key: tensors[key] + found[key] for key in found} if tensors else found
        if not tensors:
            return False
        if self._terms.captured:
            return self._choose(
                tensors, [n for chunk in self.chunks for n in chunk.counts().tensors]
            )
        count, stack = chunks[0].store.counts.value, chunks[0].stack
        if stack.compiled:  # it reads everything anyway
            return self._choose(tensors, count)
        state = all([c.store.checked is not None or not c.store.columns for c in self.chunks])
        return self._choose(tensors, count, (stack.flat and self._are_as_left(), state))

    def _choose(self, tensors: Operands, counts: Any, trust: Trust = (False, False)) -> bool:
        stack, terms = self.chunks[0].stack, self._terms
        triton, strict = stack.triton and not self._traced, bool(terms.group["fused"])
        for number, part in enumerate(stack.parts):
            job = terms.job(part, tensors, terms.keys[number], counts, trust)
            if (kernel := kernels.choose(job, triton, strict)) is None:
                return False
            self._kernels.append(kernel)
        return True

    @property
    def largest(self) -> int:  # type: ignore[override]
        return max((kernel.held for kernel in self._kernels), default=0)

    def _are_as_left(self) -> bool:
        """Whether the large plain weights have only been stepped since they were last read.

        Unless a decay feeds it back, no number of steps on such gradients can make one overflow.
        """
        group, decay = self._terms.group, self._terms.group["weight_decay"]
        if decay and not (group["decoupled_weight_decay"] and decay * self._terms.lr <= 1):
            return False
        return all([c.store.checked == _versions(c) for c in self.chunks])

    def check(self) -> list[Any]:
        self._checked, errors = True, []
        for kernel in self._kernels:
            errors += kernel.check()
        return errors

    def _surveyed(self) -> list[Kernel]:
        """Under ``on_nonfinite="ignore"`` nobody asks for the check, whose sums they may need."""
        if not self._checked and any([kernel.surveys for kernel in self._kernels]):
            self.check()
        return self._kernels

    def squares(self) -> list[Tensor]:
        return [kernel.squares() for kernel in self._surveyed()]

    def reserve(self, clips: Clips) -> None:
        limit, found = self._terms.group["max_grad_norm"], self._surveyed()
        if self._output.observers:
            self._measure()
        self._writes = _prepared(found, None if limit is None else clips[float(limit)])
        if not self._proposer.plan.chunk_bytes:  # a small model moves as a whole, or not at all
            self._writes = list(self._writes)

    def _measure(self) -> None:
        """A kernel keeps no estimate for the monitors."""
        if self.chunks[0].stack.flat:
            for chunk in self.chunks:
                self._output.show(self._proposer.estimated([chunk]))
        elif self._kernels:
            self._length = torch.stack([kernel.squares() for kernel in self._kernels]).sum().sqrt()

    def write(self, good: Any) -> None:
        good = good is True or good.to(self.chunks[0].stack.device)
        for write in self._writes:
            self._output.transaction.write([partial(write, good)])
            del write  # before the next batch is prepared
        self._writes = ()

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


def _prepared(found: list[Kernel], clip: Tensor | None) -> Iterator[Write]:
    for kernel in found:
        for batch in kernel.batches():
            yield kernel.prepare(batch, clip)


def _versions(chunk: Whole) -> list[int]:
    """Those of the weights that are worth trusting."""
    stack = chunk.stack
    large = stack.flat and stack.params[0].numel() >= WORTH_TRUSTING
    return list(map(internals.version, stack.params)) if large else []
