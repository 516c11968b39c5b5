"""One step. `Step.update` is the loop that every optimizer, device and shard goes through.

It alone knows the optimizer, and hands each stage of `_engine` what that needs.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor

from rsto_torch._precision import full_precision
from rsto_torch.manifolds._space import Route
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim._core import Core
from rsto_torch.optim._engine import clipping, curvature, writes
from rsto_torch.optim._engine.bounded import Bounded
from rsto_torch.optim._engine.divide import divide, reconsider
from rsto_torch.optim._engine.evaluate import Evaluator, checked
from rsto_torch.optim._engine.gradients import Gradients, collect
from rsto_torch.optim._engine.judge import Judge, explain_shapes, failure
from rsto_torch.optim._engine.kernel_moves import KernelMove, claim
from rsto_torch.optim._engine.output import Observer, Output
from rsto_torch.optim._engine.propose import NotFinite, Proposer
from rsto_torch.optim._engine.reproject import reproject_edited
from rsto_torch.optim._engine.settings import Settings
from rsto_torch.optim._engine.together import Measured, propose_together
from rsto_torch.optim._engine.transaction import Transaction
from rsto_torch.optim._hosts import lightning
from rsto_torch.optim._replay.closures import Closure


class Step:
    """`evaluate` finds the gradients, and `update` moves the parameters.

    Attributes:
        measured: What ``lr="auto"`` had measured before this step, by group; ``tuning`` after it.
        stand_ins: While a compiler records the step, its stand-ins for our tensors, by their ids.
    """

    stand_ins: dict[int, Any] | None = None
    _kernel_moves: Sequence[KernelMove] = ()
    _following: Sequence[tuple[Any, Tensor]] = ()  # see `curvature.follow`

    def __init__(self, optimizer: Core, transaction: Transaction) -> None:
        self.optimizer, self._transaction, self.plan = optimizer, transaction, optimizer._plan
        self.progress, self.found = optimizer._progress, Gradients()
        self.judge = Judge(optimizer.defaults["on_nonfinite"])
        self.measured = self.tuning = optimizer._tuning

    def evaluate(self, closure: Closure | None, full_closure: Closure | None) -> None:
        """Call the closures, if there are any."""
        optimizer, plan, found, undo = self.optimizer, self.plan, self.found, self._transaction.undo
        estimator, name = optimizer.estimator, type(optimizer).__name__
        wrapping = lightning.UNWRAPPED
        if closure is not None or estimator.paired:
            wrapping = checked(closure, plan, estimator.paired, name)
        found.refresh = optimizer._refresh(plan, full_closure)
        reproject_edited(plan, undo)
        if closure is None:
            return
        params = plan.trainable
        if optimizer._owner:  # the gradients of the other ranks' shares must not pile up either
            params = [p for group in optimizer._owner().param_groups for p in group["params"]]
        evaluator = Evaluator(plan, self._transaction, optimizer._caller, estimator, name)
        evaluator.call(closure, wrapping, params, optimizer._clock, found)
        found.required = not (wrapping.may_skip or wrapping.placeholder or optimizer._owner)
        if not estimator.paired:  # as in torch, a closure may edit groups, state and parameters
            optimizer._current_plan()
            reproject_edited(plan, undo)

    def update(self) -> Any:
        """From the gradients to the writes. Returns whether the step was good."""
        optimizer, plan, found, judge = self.optimizer, self.plan, self.found, self.judge
        traced, undo = self.stand_ins is not None, self._transaction.undo
        found.chunks, refreshes = found.chunks or optimizer._chunks(), found.refresh is not None
        collect(found, plan, traced)
        rates = optimizer._rates(plan, self.progress["steps"], self.stand_ins)
        settings = Settings(plan.groups, rates, optimizer._step_size)
        observers: Sequence[Observer] = ()
        if optimizer._observers and not traced:
            observers = [each for each in optimizer._observers if each._begin(refreshes)]
        output = self._output = Output(self._transaction, observers)
        proposer = self._proposer = Proposer(plan, settings, judge, refreshes, bool(observers))
        with full_precision(plan.device_types):
            self._kernel_moves = claim(found.chunks, plan, settings, output, proposer.clips, traced)
            held, bounded = divide(found.chunks, self._kernel_moves, proposer, output)
            route = Route.FAST if judge.looks or plan.capturable else Route.NO_READ
            proposals, good = self._attempt(held, bounded, route)
            if good is False and not plan.capturable:
                held, bounded = reconsider(held, bounded, proposals, plan, undo)
                self._kernel_moves = [move for move in self._kernel_moves if move in bounded]
                proposer.retries, judge.errors = True, []
                proposals, good = self._attempt(held, bounded, Route.SAFE)
            if good is not False:
                self._commit(proposals, bounded, good)
            elif judge.on_nonfinite == "skip":
                self.progress["skipped_steps"] += 1
            else:
                raise failure(optimizer.steps + 1, found.chunks, judge, plan)
        return good

    def _attempt(self, held: list[Chunk], bounded: list[Bounded], route: Route) -> Any:
        """Propose the former, check the latter, and judge both in one read."""
        plan, judge, proposals = self.plan, self.judge, []
        self._transaction.allow_signals()
        try:
            for move in bounded if judge.looks else ():
                judge.errors += [(error, move.chunks[0].stack) for error in move.check()]
            if plan.chunk_bytes:
                self._clip_in_passes(held + [piece for move in bounded for piece in move.pieces])
            if plan.together:
                proposals = self._propose_together(held, route)
            else:
                for chunk in held:
                    proposals.append(self._proposer.propose(chunk, route))
        except NotFinite:
            judge.errors.append((math.nan, None))
        except Exception as error:
            if judge.looks:  # other ranks wait for a verdict
                plan.ranks.abort()
            explain_shapes(plan, error)
            raise
        alone = not (held or self._output.observers or plan.ranks.groups)
        early = alone and sum(move.conditional for move in self._kernel_moves) == len(bounded) > 0
        good = judge.verdict(plan, self._launch if early else None)
        self._transaction.held = True
        if good is False:
            self._transaction.wrote_nothing()
        return proposals, good

    def _clip_in_passes(self, chunks: list[Chunk]) -> None:
        """Find the clipping factors of a large model. Each estimate is then made again."""

        def estimates(some: list[Chunk]) -> Any:
            return (self._proposer.estimated([chunk])[0] for chunk in some)

        others = self._kernel_moves, self.plan.groups, self.judge
        self._proposer.clips |= clipping.measure(chunks, estimates, *others)

    def _propose_together(self, held: list[Chunk], route: Route) -> list[Proposal]:
        measured = Measured(self.measured, self.progress.get("period"), self.found.full_loss)
        given = self._proposer, held, route, self._kernel_moves, measured
        proposals, self.tuning = propose_together(*given)
        if self.plan.curvatures:
            self._transaction.held = True
            self._following = curvature.follow(proposals, self.found.idle, self.plan, self.judge)
        return proposals

    def _launch(self, good: Tensor) -> None:
        """Give the device the whole step before the host waits for the verdict."""
        self._transaction.held = True
        for move in self._kernel_moves:
            move.reserve()
        for move in sorted(self._kernel_moves, key=lambda move: -move.largest):
            move.launch(good)

    def _commit(self, proposals: list[Proposal], bounded: list[Bounded], good: Any) -> None:
        """Prepare all that can fail, and then write."""
        plan, output = self.plan, self._output
        self.judge.looks = False
        if self.found.chunks:
            staged = self._stage(proposals, good)
        elif self.stand_ins is None:
            staged = [self._transaction.come_back, plan.edits.mark_clean]
        else:
            staged = []
        for kernel_move in self._kernel_moves if output.observers else ():
            for chunk in kernel_move.chunks if kernel_move.chunks[0].stack.flat else ():
                output.show(self._proposer.estimated([chunk]))  # a kernel keeps no estimate
        for move in bounded:
            move.reserve()
        for move in bounded:  # the largest first: if memory runs out, nothing has moved yet
            move.write(good)
        output.write(staged, proposals)

    def _stage(self, proposals: list[Proposal], good: Any) -> list[Write]:
        """The writes of the held proposals, of idle chunks, and of the optimizer's own records."""
        optimizer, plan, found, progress = self.optimizer, self.plan, self.found, self.progress
        staged, traced, refreshes = [], self.stand_ins is not None, found.refresh is not None
        for proposal in proposals:
            staged += writes.of_proposal(proposal, good)
        if found.idle and optimizer.estimator.paired:
            staged += writes.of_idle(found.idle, optimizer.estimator, refreshes, good)
        for chunk, point in self._following:
            staged.append(chunk.writer(point))
        for index, new in () if self.tuning is self.measured else self.tuning.items():
            if plan.capturable:
                staged += writes.of_tuning(self.measured, index, new, good)
            else:
                staged.append(partial(self.measured.__setitem__, index, new))
        changes = {} if traced else optimizer._advance(proposals, refreshes)
        if plan.capturable:
            staged += writes.of_counts(progress, good, optimizer.defaults["on_nonfinite"] == "skip")
        else:
            changes["steps"] = progress["steps"] + 1
        staged.append(partial(progress.update, changes))
        if not traced:
            staged.append(plan.edits.mark_clean)
        for chunk in found.chunks:
            chunk.counts()
        return [*staged, partial(self._record, good)]

    def _record(self, good: Any) -> None:
        found, plan = self.found, self.plan
        grown = [chunk.install() for chunk in (*found.chunks, *found.idle)]
        counts = [chunk.store.counts for chunk in found.chunks]
        counts[0].advance(counts, good)
        if len(plan.stores) > 1 and (found.idle or found.refresh is not None or any(grown)):
            plan.expire_if_mergeable()
