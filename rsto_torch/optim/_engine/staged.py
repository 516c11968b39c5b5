"""A narrow kernel's move with stages between its check and its write: ``lr="auto"``, a penalty."""

from typing import Any

import torch
from torch import Tensor

from rsto_torch.kernels.jobs import LARGEST_SQUARES, Kernel
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._engine.auto import Sums
from rsto_torch.optim._engine.kernel_moves import KernelMove
from rsto_torch.optim._engine.moves import Clips
from rsto_torch.optim._engine.stages import means_of
from rsto_torch.optim._hosts import internals
from rsto_torch.optim.rules.proximal import inner_step
from rsto_torch.prox import ProxResult
from rsto_torch.prox._problem import Problem
from rsto_torch.prox._solver import solve


def is_staged(stack: Stack) -> bool:
    """Whether a kernel's move of it is a `StagedMove`."""
    return stack.narrow and (stack.schema.method.estimator.paired or stack.penalty is not None)


class StagedMove(KernelMove):
    """That of one chunk."""

    _step: Tensor | None = None  # the factor from ``lr="auto"``
    _result: ProxResult | None = None
    _stacks: tuple[Tensor, Tensor] | None = None

    @property
    def _kernel(self) -> Kernel:
        return self._surveyed()[0]

    def check(self) -> list[Any]:
        self._stacks = None  # a second attempt may start from other points
        return super().check()

    def _estimates(self) -> tuple[Tensor, Tensor]:
        self._stacks = self._stacks or self._kernel.estimates()
        return self._stacks

    def _clip(self, clips: Clips) -> Tensor | None:
        limit = self._terms.group["max_grad_norm"]
        return None if limit is None else clips[float(limit)].to(self.chunks[0].stack.device)

    def sums(self, clips: Clips, period: int | None) -> Sums | None:
        if not self._terms.method.measures:
            return None
        (chunk,), kernel = self.chunks, self._kernel
        length, slope, rise, bend, run = kernel.measured().unbind()
        size = float(kernel.job.count * min(chunk.form.layout[1:3]))
        if (clip := self._clip(clips)) is not None:
            length = length * clip.square()
        if (penalty := chunk.stack.penalty) is not None:  # it pulls too
            length = length.add(penalty(self._estimates()[0]).sum().square(), alpha=1 / size)
        extent, pair = (torch.full_like(length, size), length, slope), (rise, bend, run, run, slope)
        return Sums(chunk.stack, chunk.store.counts.value + 1, self._resize, extent, pair)

    def _resize(self, step: Tensor) -> None:
        self._step = step.to(self.chunks[0].stack.device, torch.float32)

    def finish(self, clips: Clips) -> None:
        (chunk,), job, size = self.chunks, self._kernel.job, self._terms.lr
        job.lr = self._size = size if self._step is None else size * self._step
        if (penalty := chunk.stack.penalty) is None:
            return
        (points, estimates), clip = self._estimates(), self._clip(clips)
        gamma = inner_step(self._size, self._terms.group.get("gamma"))
        vector, start = (
            estimates if clip is None else estimates * clip,
            chunk.store.entry("multiplier"),
        )
        means = means_of(chunk.stack, self._terms.group)
        self._result = result = solve(Problem(points, vector, gamma, penalty, start), means)
        moves = result.direction.contiguous()
        lengths = torch.linalg.vector_norm(moves, dim=(1, 2))
        job.moves, job.lr = (moves, lengths), self._size / gamma
        errors = self._proposer.verdict.errors
        errors.append((lengths / LARGEST_SQUARES**0.5, chunk.stack))
        if means.captured:
            errors.append((~result.converged, chunk.stack))

    def _measure(self) -> None:
        self._estimates()

    def write(self, good: Any) -> None:
        if self._result is not None:
            store = self.chunks[0].store
            own = good is True or good.to(store.stack.device)
            kept = store.writer(store.columns["multiplier"], self._result.multiplier, own)
            self._output.transaction.write([kept])
        super().write(good)

    def record(self) -> None:
        (chunk,), stack = self.chunks, self.chunks[0].stack
        internals.count_writes(stack.params)
        if self._output.observers:
            points, estimates = map(stack.form.layout.orient, self._estimates())
            space, (point, state, *_) = chunk.geometry.at(points), chunk.read()
            known: Any = stack.schema.method, {}, self._size, space, space, None
            seen = Proposal(chunk, stack, self._terms.group, *known)
            seen.state, seen.point, seen.estimate = state, point, estimates
            seen.iterations = self._result and self._result.iterations
            self._output.show([seen])
