"""The general step as a bounded move: each piece is proposed, and written at once."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch.kernels.jobs import LARGEST_OPTION
from rsto_torch.kernels.reference.lists import size_error
from rsto_torch.manifolds._orthonormalize import LENGTHS
from rsto_torch.manifolds._space import MatrixSpace, Route
from rsto_torch.manifolds._validate import SLACK
from rsto_torch.manifolds.stiefel import probe
from rsto_torch.optim._chunks.base import Chunk, Whole
from rsto_torch.optim._chunks.rows import Rows
from rsto_torch.optim._engine import auto, stages, writes
from rsto_torch.optim._engine.moves import Clips, Move
from rsto_torch.optim._engine.output import Output
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._engine.propose import Proposer
from rsto_torch.optim._engine.verdict import Verdict
from rsto_torch.optim.estimators import SVRG
from rsto_torch.optim.rules import Rule

_COPIES = 9  # about as many of a piece as its step holds


def is_bounded(chunk: Chunk, plan: Plan) -> bool:
    """Whether the general step of this chunk cannot fail."""
    stack, group = chunk.stack, plan.groups[chunk.stack.group]
    if stack.penalty is not None or id(stack.params[0]) in plan.ties.tied:
        return False
    if max(0 if plan.capturable else group["lr"], group["weight_decay"]) > LARGEST_OPTION:
        return False
    if stack.schema.method.estimator.paired and not 0 <= group.get("correction", 0) <= 1:
        return False
    has_room = stack.form.storage_dtype is not torch.float16 and stack.flat
    safe = has_room or stack.geometry.space.fixes_norm
    estimator, rule = stack.schema.method
    # A plain move stays finite. It needs a second Cholesky pass, which only such memory is worth.
    bounded = rule.is_bounded(group) or (estimator.paired and type(rule) is Rule)
    return safe and bounded and estimator.is_bounded(group)


class PiecewiseMove(Move):
    """That of a chunk, in pieces if it is large and its rows move apart.

    Attributes:
        size: The bytes of its points, and ``piece`` those of the largest piece.
    """

    _step: Tensor | None = None  # the factor from ``lr="auto"``

    def __init__(self, chunk: Whole, proposer: Proposer, output: Output) -> None:
        self._proposer, self._plan, self._output = proposer, proposer.plan, output
        stack, form, method = chunk.stack, chunk.form, chunk.stack.schema.method
        self.chunks = [chunk]
        self._pieces: Sequence[Chunk] = [chunk]
        self.size = self.piece = len(stack.params) * math.prod(form.shape) * form.dtype.itemsize
        is_matrix = issubclass(stack.geometry.space, MatrixSpace)
        batched = is_matrix and 1 < form.shape[0] <= form.layout.batch
        apart = method.needs("entries") if stack.flat else batched and method.takes_parts
        apart = apart and not method.estimator.paired
        if self.size > self._plan.chunk_bytes and apart and len(stack.params) == 1:
            (gradient,), count = chunk.grads, form.shape[0]
            if gradient.layout is torch.strided:
                rows = max(1, self._plan.chunk_bytes * count // self.size)
                parts = enumerate(gradient.split(rows))
                self._pieces = [Rows(chunk.store, i * rows, part, chunk.new) for i, part in parts]
                self.piece = self.size * rows // count
        self.largest = self.piece * _COPIES

    def check(self) -> list[Any]:
        stack, captured = self.chunks[0].stack, self._plan.capturable
        errors = [self._plan.groups[stack.group]["lr"] / LARGEST_OPTION] if captured else []
        for piece in self._pieces:
            point, state, _, gradients = piece.read()
            tensors = [point, *(g for g in gradients if g is not None), *state.values()]
            errors.append(size_error(tensors, stack.backend is not None))
            for space in () if stack.flat else piece.geometry.at(point).spaces:
                if space.mixed and space.orthonormal and not captured:
                    # Products bring back only points that are near.
                    errors.append(probe(space.unit.point) / SLACK)  # type: ignore[attr-defined]
                else:
                    (least, most), found = LENGTHS[captured], space.lengths()
                    errors += [least / found.min(), found.max() / most]
        return errors

    def squares(self) -> list[Tensor]:
        return self._proposer.squares(self._pieces)

    def sums(self, clips: Clips, period: int | None) -> auto.Sums | None:
        if not self._plan.groups[self.chunks[0].stack.group].get("auto_lr"):
            return None
        (proposal,) = self._proposer.estimated(self.chunks)  # and again when it is written
        stages.precondition(proposal, clips, Verdict("ignore"), observed=False)
        return auto.sums_of(proposal, period, partial(setattr, self, "_step"))

    def reserve(self, clips: Clips) -> None:
        self._clips = clips
        (chunk,), refreshes = self.chunks, self._proposer.settings.refreshes
        waits = (
            type(chunk.stack.schema.method.estimator) is SVRG and not refreshes
        )  # for a snapshot
        if not (chunk.store.columns or waits):
            chunk.allocate_declared()

    def write(self, good: Any) -> None:
        proposer = replace(self._proposer, verdict=Verdict("ignore"))  # it has been reached
        for piece in self._pieces:
            self._write(proposer, piece, good)

    def _write(self, proposer: Proposer, piece: Chunk, good: Any) -> None:
        # Where the host need not wait to see the retraction's error, the quick route is tried.
        reads = piece.stack.backend is not None and not piece.stack.flat
        route = Route.SAFE if reads else Route.NO_READ
        proposal = proposer.propose(piece, route, self._clips, self._step)
        if not reads and proposal.space.orthonormal:
            # Only a singular matrix, written through ``.data`` and not moved at all, needs this.
            finite = proposal.point.sum((1, 2), keepdim=True).abs() < math.inf
            moves = finite if good is True else finite & good.to(finite.device)
        else:
            moves = good
        self._output.write(writes.of_proposal(proposal, good, moves), [proposal])
