"""One step. `Step.update` is the loop that every optimizer, device and shard goes through."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self

import torch
from torch import Tensor

from rsto_torch._precision import full_precision
from rsto_torch.manifolds._space import Route, nonfinite
from rsto_torch.optim._chunks.base import Chunk, Whole
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.redistributed import to_step
from rsto_torch.optim._chunks.spans import spans_of
from rsto_torch.optim._chunks.stack import Stack, Write
from rsto_torch.optim._engine import in_place, judge, writes
from rsto_torch.optim._engine.bounded import Bounded, Streamed, is_bounded
from rsto_torch.optim._engine.evaluate import collect
from rsto_torch.optim._engine.propose import (
    NotFinite,
    estimated,
    measure_clips,
    propose,
    propose_together,
)
from rsto_torch.optim._engine.reproject import constrained_shards, reproject
from rsto_torch.optim._hosts.internals import set_grad_mode
from rsto_torch.optim._hosts.interrupts import Interrupts

if TYPE_CHECKING:
    from rsto_torch.optim.base import RiemannianOptimizer


class Observer(Protocol):
    """A monitor. It only looks, and may be on one rank alone."""

    def _begin(self, step: "Step") -> bool:
        """Whether it wants to see this step's proposals."""

    def _see(self, proposal: Proposal) -> None:
        """One that has been written; or only an estimate, if torch's kernel takes the move."""

    def _end(self, step: "Step") -> None:
        """The step has been taken or skipped."""


class Step:
    """A context in which Ctrl-C waits, and which undoes what a failed step has done.

    Attributes:
        chunks: Those that have gradients; ``idle`` are the others.
        errors: The step is good if all are below 1. Each has the stack to blame, or None.
        undo: Takes back reprojections and the closure's writes to buffers.
        displaced: Puts back the parameters that were moved for a closure's sake.
        following: New points of idle chunks, whose manifold changes under them.
        measured: What ``lr="auto"`` had measured before this step, by group; ``tuning`` after it.
        alarm: Whether some group has long been unable to measure.
        added: The undeclared entries that the state gains, and "step" if it gains any at all.
        traced: Whether a compiler is recording it, on stand-ins for the tensors.
    """

    loss: Any = None
    full_loss: Any = None
    refresh: Any = None
    alarm: Any = None
    needs_gradient = traced = written = False
    observers: Sequence[Observer] = ()
    following: Sequence[tuple[Any, Tensor]] = ()
    chunks: list[Any] = []
    _changes: dict[str, Any] = {}

    def __init__(self, optimizer: "RiemannianOptimizer") -> None:
        self.optimizer, self.plan, self.progress = optimizer, optimizer._plan, optimizer._progress
        self.measured = self.tuning = optimizer._tuning
        self.on_nonfinite = optimizer.defaults["on_nonfinite"]
        self.checking = self.on_nonfinite != "ignore"
        self.idle: list[Chunk] = []
        self.errors: list[tuple[Any, Stack | None]] = []
        self.clips: dict[float, Tensor] = {}
        self.added: set[str] = set()
        self.undo: list[Write] = []
        self.displaced: list[Write] = []

    def update(self) -> Any:
        """From the gradients to the writes. Returns whether the step was good."""
        collect(self)
        if self.optimizer._observers and not self.traced:
            self.observers = [each for each in self.optimizer._observers if each._begin(self)]
        with full_precision(self.plan.device_types):
            held, bounded = self._divide()
            self.interrupts.allow()
            route = Route.FAST if self.checking or self.plan.capturable else Route.NO_READ
            proposals, good = self._attempt(held, bounded, route)
            if good is False and not self.plan.capturable:
                held, bounded = self._reconsider(held, bounded, proposals)
                proposals, good = self._attempt(held, bounded, Route.SAFE)
            self.interrupts.held = True
            if good is False:
                return self._reject()

            self.checking = False
            staged = self._stage(proposals, good)
            for move in bounded:
                move.reserve(self)
            for move in bounded:  # the largest first: if memory runs out, nothing has moved yet
                move.write(self, good)
            self.write(staged, proposals)
        self._finish(good)
        return good

    def _divide(self) -> tuple[list[Chunk], list[Bounded]]:
        """The chunks whose proposals are held until the verdict, and the moves that need not be."""
        plan, held, streamed = self.plan, [], []
        batches: dict[Any, in_place.InPlace] = {}
        for chunk in self.chunks:
            stack = chunk.stack
            if type(chunk) is Whole and (stack.shortcut or plan.chunk_bytes):
                group = plan.groups[stack.group]
                method = self.optimizer._method(stack.geometry, group)
                if stack.shortcut == "torch" and in_place.join(batches, self, chunk, method):
                    continue
                if stack.shortcut == "spans" and (spans := spans_of(chunk.store, method)):
                    chunk = spans
                elif plan.chunk_bytes and is_bounded(self, chunk, method, group):
                    streamed.append(Streamed(self, chunk, method))
                    continue
            held.append(to_step(chunk) if stack.redistributed else chunk)
        if streamed:
            streamed.sort(key=lambda move: -move.largest)
            if sum(move.size for move in streamed) <= max(plan.chunk_bytes, streamed[0].largest):
                held, streamed = held + [move.chunks[0] for move in streamed], []
        return held, [*streamed, *batches.values()]

    def _attempt(self, held: list[Chunk], bounded: list[Bounded], route: Route) -> Any:
        """Propose the former, check the latter, and judge both in one read."""
        plan, proposals = self.plan, []
        try:
            for move in bounded if self.checking else ():
                self.errors += [(error, move.chunks[0].stack) for error in move.check(self)]
            if plan.clips and plan.chunk_bytes:  # each estimate is dropped, and made again later
                pieces = [piece for move in bounded for piece in getattr(move, "pieces", ())]
                measure_clips(self, held + pieces, lambda cs: (estimated(self, [c])[0] for c in cs))
            if plan.together:
                proposals = propose_together(self, held, route)
            else:
                proposals = [propose(self, chunk, route) for chunk in held]
        except NotFinite:
            self.errors.append((math.nan, None))
        except Exception:
            if self.checking:
                plan.ranks.abort()
            raise
        return proposals, judge.verdict(self) if self.checking else True

    def _reconsider(self, held: list[Chunk], bounded: list[Bounded], proposals: Any) -> Any:
        """Reproject what is off its manifold, and hold the moves that are not plainly safe."""
        self.interrupts.held = True
        doubtful = [move for move in bounded if not judge.largest(move.check(self)) < 1]
        params = [p for move in doubtful for chunk in move.chunks for p in chunk.stack.params]
        reproject(self, judge.suspects(proposals) + params, constrained_shards(self))
        self.errors = []
        proposals.clear()
        for move in doubtful:
            # What is not finite fails its check again, at no cost in memory.
            if not (judge.largest(move.check(self)) < 1 or any(map(judge.bad_input, move.chunks))):
                held, bounded = [*held, *move.chunks], [m for m in bounded if m is not move]
        return held, bounded

    def _reject(self) -> bool:
        if self.on_nonfinite == "raise":
            raise judge.failure(self)
        self.progress["skipped_steps"] += 1
        return False

    def _stage(self, proposals: list[Proposal], good: Any) -> list[Write]:
        staged = []
        for proposal in proposals:
            staged += writes.of_proposal(self, proposal, good)
        if self.chunks:
            if self.idle or self.following or self.tuning is not self.measured:
                staged += writes.of_the_rest(self, good)
            refreshed, traced = self.refresh is not None, self.traced
            self._changes = {} if traced else self.optimizer._advance(proposals, refreshed)
        return staged

    def write(self, staged: list[Write], proposals: Sequence[Proposal] = ()) -> None:
        """Carry out writes that have been prepared, and show the proposals that they were for."""
        self.written = True
        for write in staged:
            write()
        if self.observers:
            self.show(proposals)

    def show(self, proposals: Sequence[Proposal]) -> None:
        """Hand these to the monitors."""
        for observer in self.observers:
            for proposal in proposals:
                observer._see(proposal)

    def watched(self, value: Any, proposal: Proposal | None = None) -> Any:
        """The value, which must be finite although a fault in it might not reach the new point."""
        stack = proposal.stack if proposal else None
        squares = stack and stack.backend and self.checking and stack.backend.squares([value])
        if self.checking and not (isinstance(squares, float) and math.isfinite(squares)):
            self.errors.append(
                (nonfinite(value) if isinstance(value, Tensor) else 0 * value, stack)
            )
        return value

    def _finish(self, good: Any) -> None:
        plan, progress = self.plan, self.progress
        self.undo, self.written = [], False
        if self.chunks:
            self.displaced = []
            progress.update(self._changes)
            if good is not True:
                good = good.to(progress["steps"].device)
                progress["skipped_steps"] += ~good & (
                    self.optimizer.defaults["on_nonfinite"] == "skip"
                )
            progress["steps"] += good
        else:
            self.come_back()
        if not self.traced:
            plan.edits.mark_clean()
        if self.added or self.idle:
            plan.learnt.update(self.added - {"step"})
            plan.expire_if_mergeable()

    def come_back(self) -> None:
        """Put back the parameters that were moved for a closure's sake."""
        while self.displaced:
            self.displaced.pop()()
            if not self.displaced:
                self.plan.ranks.drop_gathered()

    def __enter__(self) -> Self:
        self.interrupts, self._grad_mode = Interrupts(), torch.is_grad_enabled()
        set_grad_mode(False)
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        try:
            self.interrupts.held = True
            if error is not None or self.undo or self.displaced:
                self._take_back(error)
            # Or a surrounding autocast would go on with its copies of the old weights.
            torch.clear_autocast_cache()
        finally:
            set_grad_mode(self._grad_mode)
            self.interrupts.release()

    def _take_back(self, error: BaseException | None) -> None:
        self.come_back()
        for undo in reversed(self.undo):
            undo()
        for store in self.plan.stores:
            store.pending = {}
        if self.written and error is not None:
            error.add_note(
                "This step had begun to write, so some weights have moved. Load a checkpoint."
            )
        elif isinstance(error, RuntimeError) and not self.traced:
            judge.explain_shapes(self)
