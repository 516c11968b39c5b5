"""One step. `Step.update` is the loop that every optimizer, device and shard goes through."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from torch import Tensor

from rsto_torch._precision import full_precision
from rsto_torch.manifolds._space import Route
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.stack import Stack, Write
from rsto_torch.optim._engine import judge, writes
from rsto_torch.optim._engine.bounded import Bounded
from rsto_torch.optim._engine.divide import divide, reconsider
from rsto_torch.optim._engine.evaluate import collect
from rsto_torch.optim._engine.kernel_moves import KernelMove, count_captured
from rsto_torch.optim._engine.propose import NotFinite, clip_in_passes, propose, propose_together
from rsto_torch.optim._engine.transaction import Transaction

if TYPE_CHECKING:
    from rsto_torch.optim.base import RiemannianOptimizer


class Observer(Protocol):
    """A monitor. It only looks, and may be on one rank alone."""

    def _begin(self, step: "Step") -> bool:
        """Whether it wants to see this step's proposals."""

    def _see(self, proposal: Proposal) -> None:
        """One that has been written; or only an estimate, if a kernel steps plain weights."""

    def _end(self, step: "Step") -> None:
        """The step has been taken or skipped."""


class Step:
    """What the stages of one step share.

    Attributes:
        refresh: The closure over all data, if this step calls one.
        chunks: Those that have gradients; ``idle`` are the others.
        rates: What takes the place of each group's ``lr``, if anything does.
        clips: The factor for each value of ``max_grad_norm``.
        following: New points of idle chunks, whose manifold changes under them.
        measured: What ``lr="auto"`` had measured before this step, by group; ``tuning`` after it.
        kernel_moves: Those of the bounded moves that a kernel takes.
        retries: Whether the first attempt has failed.
        traced: Whether a compiler is recording it, on stand-ins for the tensors.
    """

    loss: Any = None
    full_loss: Any = None
    refresh: Any = None
    rates: list[Any] | None = None
    traced = retries = False
    kernel_moves: Sequence[KernelMove] = ()
    chunks: Sequence[Any] = ()
    idle: Sequence[Chunk] = ()
    following: Sequence[tuple[Any, Tensor]] = ()
    observers: Sequence[Observer] = ()

    def __init__(self, optimizer: "RiemannianOptimizer", transaction: Transaction) -> None:
        self.optimizer, self.transaction, self.plan = optimizer, transaction, optimizer._plan
        self.progress = optimizer._progress
        self.judge = judge.Judge(optimizer.defaults["on_nonfinite"])
        self.measured = self.tuning = optimizer._tuning
        self.clips: dict[float, Tensor] = {}
        self.stand_ins: dict[int, Any] = {}

    def stand_in(self, tensor: Tensor) -> Tensor:
        """What the step is to read in the place of a tensor of the optimizer's."""
        return self.stand_ins.get(id(tensor), tensor)

    def size(self, stack: Stack, count: Any) -> Any:
        """The step of a stack, after ``count`` steps."""
        group = self.plan.groups[stack.group]
        if self.rates is not None:
            group = {**group, "lr": self.rates[stack.group]}
        return self.optimizer._step_size(stack.geometry, count, group)

    def update(self, needs_gradient: bool = False) -> Any:
        """From the gradients to the writes. Returns whether the step was good."""
        collect(self, needs_gradient)
        self.rates = self.optimizer._rates(self)
        if self.optimizer._observers and not self.traced:
            self.observers = [each for each in self.optimizer._observers if each._begin(self)]
        with full_precision(self.plan.device_types):
            self.transaction.undo.append(self.plan.drop_pending)
            held, bounded = divide(self)
            route = Route.FAST if self.judge.looks or self.plan.capturable else Route.NO_READ
            proposals, good = self._attempt(held, bounded, route)
            if good is False and not self.plan.capturable:
                self.retries = True
                held, bounded = reconsider(self, held, bounded, proposals)
                proposals, good = self._attempt(held, bounded, Route.SAFE)
            if good is False:
                return judge.reject(self)

            self.judge.looks = False
            staged = writes.of_step(self, proposals, good)
            for move in bounded:
                move.reserve(self)
            for move in bounded:  # the largest first: if memory runs out, nothing has moved yet
                move.write(self, good)
            if self.plan.capturable:
                staged.append(partial(count_captured, self.kernel_moves, good))
            self.write(staged, proposals)
        return good

    def _attempt(self, held: list[Chunk], bounded: list[Bounded], route: Route) -> Any:
        """Propose the former, check the latter, and judge both in one read."""
        plan, errors, proposals = self.plan, self.judge.errors, []
        self.transaction.allow_signals()
        try:
            for move in bounded if self.judge.looks else ():
                errors += [(error, move.chunks[0].stack) for error in move.check(self)]
            if plan.chunk_bytes:
                clip_in_passes(self, held + [piece for move in bounded for piece in move.pieces])
            if plan.together:
                proposals = propose_together(self, held, route)
            else:
                for chunk in held:
                    proposals.append(propose(self, chunk, route))
        except NotFinite:
            errors.append((math.nan, None))
        except Exception as error:
            judge.abort(self, error)
            raise
        alone = not (held or self.observers or plan.ranks.groups)
        early = alone and sum(move.conditional for move in self.kernel_moves) == len(bounded) > 0
        good = self.judge.verdict(plan, self._launch if early else None)
        self.transaction.held = True
        if good is False:
            self.transaction.wrote_nothing()
        return proposals, good

    def _launch(self, good: Tensor) -> None:
        """Give the device the whole step before the host waits for the verdict."""
        self.transaction.held = True
        for move in self.kernel_moves:
            move.reserve(self)
        for move in sorted(self.kernel_moves, key=lambda move: -move.largest):
            move.launch(self, good)

    def write(self, staged: list[Write], proposals: Sequence[Proposal] = ()) -> None:
        """Carry out writes, and show the monitors the proposals that they were for."""
        self.transaction.write(staged)
        if self.observers:
            self.show(proposals)

    def show(self, proposals: Sequence[Proposal]) -> None:
        """Hand these to the monitors."""
        for observer in self.observers:
            for proposal in proposals:
                observer._see(proposal)
