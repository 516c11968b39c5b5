"""Moves that cannot fail once their inputs have been checked, and so are written as they are made.

Nothing of the model's size is then held. The reference is the step that proposes, judges and only
then writes, which a small model and any other move take.
"""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import torch

from rsto_torch.kernels.jobs import LARGEST_OPTION
from rsto_torch.kernels.reference.lists import size_error
from rsto_torch.manifolds._orthonormalize import LENGTHS
from rsto_torch.manifolds._space import MatrixSpace, Route
from rsto_torch.manifolds._validate import SLACK
from rsto_torch.manifolds.stiefel import probe
from rsto_torch.optim._chunks.base import Chunk, Whole
from rsto_torch.optim._chunks.rows import Rows
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim._engine import writes
from rsto_torch.optim._engine.output import Output
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._engine.propose import Proposer


class Bounded(Protocol):
    """Such a move, of the parameters of some chunks."""

    chunks: list[Whole]
    pieces: Sequence[Chunk]  # those in which the general step takes it

    def check(self) -> list[Any]:
        """Errors that are all below 1 if it is safe, from one pass that writes nothing."""

    def reserve(self) -> None:
        """Allocate the state that it is going to create."""

    def write(self, good: Any) -> None:
        """Take it."""


def is_bounded(chunk: Chunk, method: Method, plan: Plan) -> bool:
    """Whether the general step of this chunk cannot fail."""
    stack, group = chunk.stack, plan.groups[chunk.stack.group]
    if stack.penalty is not None or id(stack.params[0]) in plan.ties.tied:
        return False
    if max(0 if plan.capturable else group["lr"], group["weight_decay"]) > LARGEST_OPTION:
        return False
    has_room = stack.form.storage_dtype is not torch.float16 and stack.flat
    safe = has_room or stack.geometry.space.fixes_norm
    return safe and method.estimator.is_bounded(group) and method.rule.is_bounded(group)


class Streamed:
    """The general step of a chunk, in pieces if it is large and its rows move apart."""

    def __init__(self, chunk: Whole, method: Method, proposer: Proposer, output: Output) -> None:
        self._proposer, self._plan, self._output = proposer, proposer.plan, output
        stack, form = chunk.stack, chunk.form
        self.chunks = [chunk]
        self.pieces: Sequence[Chunk] = [chunk]
        self.size = self.largest = len(stack.params) * math.prod(form.shape) * form.dtype.itemsize
        is_matrix = issubclass(stack.geometry.space, MatrixSpace)
        batched = is_matrix and 1 < form.shape[0] <= form.layout.batch
        apart = method.needs("entries") if stack.flat else batched and method.takes_parts
        if self.size > self._plan.chunk_bytes and apart and len(stack.params) == 1:
            (gradient,), count = stack.grads(), form.shape[0]
            if gradient.layout is torch.strided:
                rows = max(1, self._plan.chunk_bytes * count // self.size)
                parts = enumerate(gradient.split(rows))
                self.pieces = [Rows(chunk.store, index * rows, part) for index, part in parts]
                for piece in self.pieces:
                    piece.new = chunk.new
                self.largest = self.size * rows // count

    def check(self) -> list[Any]:
        stack, capturable = self.chunks[0].stack, self._plan.capturable
        errors = [self._plan.groups[stack.group]["lr"] / LARGEST_OPTION] if capturable else []
        for piece in self.pieces:
            point, state, _, (gradient, *_) = piece.read()
            tensors: Any = [point, gradient, *state.values()]
            errors.append(size_error(tensors, stack.backend is not None))
            whole = piece.geometry.at(point)
            for space in () if stack.flat else getattr(whole, "spaces", [whole]):
                if space.mixed and space.orthonormal and not capturable:
                    # Products bring back only points that are near.
                    errors.append(probe(space.unit.point) / SLACK)
                else:
                    (least, most), found = LENGTHS[capturable], space.lengths()
                    errors += [least / found.min(), found.max() / most]
        return errors

    def reserve(self) -> None:
        if not self.chunks[0].store.columns:
            self.chunks[0].allocate_declared()

    def write(self, good: Any) -> None:
        for piece in self.pieces:
            self._write(piece, good)

    def _write(self, piece: Chunk, good: Any) -> None:
        # Where the host need not wait to see the retraction's error, the quick route is tried.
        looks = piece.stack.backend is not None and not piece.stack.flat
        proposal = self._proposer.propose(piece, Route.SAFE if looks else Route.NO_READ)
        if not looks and (space := proposal.space).orthonormal:
            # Only a singular matrix, written through ``.data`` and not moved at all, needs this.
            finite = proposal.point.sum((1, 2), keepdim=True).abs() < math.inf
            proposal.point = torch.where(finite, proposal.point, space.point)
        self._output.write(writes.of_proposal(proposal, good), [proposal])
