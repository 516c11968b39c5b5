"""One step. `Step.update` is the loop that every optimizer, device and shard goes through.

It alone knows the optimizer, and hands each stage of `_engine` what that needs.
"""

import math
from collections.abc import Sequence
from itertools import repeat
from typing import Any

from torch import Tensor

from rsto_torch._precision import full_precision
from rsto_torch.manifolds._space import Route
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim._core import Core
from rsto_torch.optim._engine import clipping, curvature, records, writes
from rsto_torch.optim._engine.divide import divide, reconsider
from rsto_torch.optim._engine.evaluate import Evaluator, checked
from rsto_torch.optim._engine.gradients import Gradients, collect
from rsto_torch.optim._engine.moves import Move
from rsto_torch.optim._engine.output import Observer, Output
from rsto_torch.optim._engine.propose import NotFinite, Proposer
from rsto_torch.optim._engine.reproject import reproject_edited
from rsto_torch.optim._engine.settings import Settings
from rsto_torch.optim._engine.together import Measured, propose_together
from rsto_torch.optim._engine.transaction import Transaction
from rsto_torch.optim._engine.verdict import Verdict, explain_shapes, failure
from rsto_torch.optim._hosts import lightning
from rsto_torch.optim._replay.closures import Closure


class Step:
    """`evaluate` finds the gradients, and `update` moves the parameters.

    Attributes:
        measured: What ``lr="auto"`` had measured before this step, by group; ``tuning`` after it.
        stand_ins: While a compiler records the step, its stand-ins for our tensors, by their ids.
    """

    stand_ins: dict[int, Any] | None = None
    _following: Sequence[tuple[Any, Tensor]] = ()  # see `curvature.follow`

    def __init__(self, optimizer: Core, transaction: Transaction) -> None:
        self.optimizer, self._transaction, self.plan = optimizer, transaction, optimizer._plan
        self.progress, self.found = optimizer._progress, Gradients()
        self.verdict = Verdict(optimizer.defaults["on_nonfinite"])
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
        optimizer, plan, found, verdict = self.optimizer, self.plan, self.found, self.verdict
        traced, undo = self.stand_ins is not None, self._transaction.undo
        found.chunks, refreshes = found.chunks or optimizer._chunks(), found.refresh is not None
        collect(found, plan, traced)
        rates = optimizer._rates(plan, self.progress["steps"], self.stand_ins)
        kind = refreshes, optimizer._reads_proposals
        settings = Settings(plan.groups, rates, optimizer._step_size, *kind)
        observers: Sequence[Observer] = ()
        if optimizer._observers and not traced:
            observers = [each for each in optimizer._observers if each._begin(refreshes)]
        output = self._output = Output(self._transaction, observers)
        proposer = self._proposer = Proposer(plan, settings, verdict, bool(observers))
        with full_precision(plan.device_types):
            held, moves = divide(found.chunks, proposer, output, traced)
            route = Route.FAST if verdict.checks or plan.capturable else Route.NO_READ
            proposals, good = self._attempt(held, moves, route)
            if good is False and not plan.capturable:
                held, moves = reconsider(held, moves, proposals, plan, undo)
                verdict.errors = []
                good = self._attempt(held, moves, Route.SAFE)[1]
            if good is False and verdict.on_nonfinite == "skip":
                self.progress["skipped_steps"] += 1
            elif good is False:
                raise failure(optimizer.steps + 1, found.chunks, verdict, plan)
        return good

    def _attempt(self, held: list[Chunk], moves: list[Move], route: Route) -> Any:
        """Propose and check; write, under the verdict; read that; and keep the records."""
        plan, verdict, output = self.plan, self.verdict, self._output
        proposals, clips, early = [], {}, plan.reads_early or bool(output.observers)
        self._transaction.allow_signals()
        try:
            proposals, clips = self._propose(held, moves, route)
        except NotFinite:
            verdict.errors, early = [*verdict.errors, (math.nan, None)], True
        except Exception as error:
            if verdict.checks:  # other ranks wait for a verdict
                plan.ranks.abort()
            explain_shapes(plan, error)
            raise
        good = verdict.reach(plan, early)
        self._transaction.held = True
        if good is False:
            return proposals, False
        # All that can fail comes before the first write, as far as memory allows.
        staged, counted = self._stage(proposals, good), self._count(proposals, good)
        for move in moves:
            move.reserve(clips)
        for move in moves:  # the largest first: if memory runs out, nothing has moved yet
            move.write(good)
        output.write(staged, proposals)
        if good is not True and (good := verdict.read(plan, good)) is False:
            self._transaction.wrote_nothing()
        else:
            self._record(moves, counted)
        return proposals, good

    def _propose(self, held: list[Chunk], moves: list[Move], route: Route) -> Any:
        """The proposals of the held chunks, and the factors of ``max_grad_norm``."""
        plan, verdict, proposer, clips = self.plan, self.verdict, self._proposer, {}
        for move in moves if verdict.checks else ():
            verdict.errors += [(error, move.chunks[0].stack) for error in move.check()]
        if plan.chunk_bytes:  # a large model makes each estimate twice
            clips = clipping.measure(held, proposer.squares, moves, plan.groups, verdict)
        if plan.together:
            measured = Measured(self.measured, self.progress.get("period"), self.found.full_loss)
            given = proposer, held, route, moves, clips, measured
            proposals, clips, self.tuning = propose_together(*given)
        else:
            proposals = list(map(proposer.propose, held, repeat(route), repeat(clips)))
        for move in moves:
            move.finish(clips)
        if plan.curvatures:
            self._transaction.held = True
            self._following = curvature.follow(proposals, self.found.idle, plan, verdict)
        return proposals, clips

    def _stage(self, proposals: list[Proposal], good: Any) -> list[Write]:
        """The writes of the proposals, and of idle chunks."""
        estimator, found, staged = self.optimizer.estimator, self.found, []
        if not found.chunks:
            return [self._transaction.come_back]
        for proposal in proposals:
            staged += writes.of_proposal(proposal, good, good)
        if found.idle and estimator.paired:
            staged += writes.of_idle(found.idle, estimator, found.refresh is not None, good)
        for chunk, point in self._following:
            staged.append(chunk.writer(point))
        return staged

    def _count(self, proposals: list[Proposal], good: Any) -> list[Write]:
        """The changes to the counts of the parameters, and to the optimizer's own records."""
        if not (chunks := self.found.chunks):
            return []
        counted = chunks[0].store.counts.advancing(chunks, good)
        changes = {}
        if self.stand_ins is None:
            changes = self.optimizer._advance(proposals, self.found.refresh is not None)
        return counted + records.of_step(self.progress, changes, self.measured, self.tuning, good)

    def _record(self, moves: list[Move], counted: list[Write]) -> None:
        """Let the new entries into the state, and count the step."""
        found, plan, grown = self.found, self.plan, False
        for chunk in (*found.chunks, *found.idle):
            grown |= chunk.install()
        for write in counted:
            write()
        if len(plan.stores) > 1 and (grown or found.idle or found.refresh is not None):
            plan.expire_if_mergeable()
        for move in moves:
            move.record()
        if self.stand_ins is None:
            plan.edits.mark_clean()
