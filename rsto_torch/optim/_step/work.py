"""One step, and each stack's share of it, as the stages fill them in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from rsto_torch._shards.collectives import summed
from rsto_torch.manifolds._space import Space
from rsto_torch.optim._hosts.internals import set_grad_mode
from rsto_torch.optim._replay.closures import Closure
from rsto_torch.optim._replay.side_effects import Buffers
from rsto_torch.optim._step.groups import Group
from rsto_torch.optim._step.plan import Plan
from rsto_torch.optim._step.stack import Gathered, Stack
from rsto_torch.optim._step.state import StackState
from rsto_torch.optim.estimators import Estimator, Sample
from rsto_torch.optim.estimators.base import State
from rsto_torch.optim.rules import Direction, Rule


@dataclass(slots=True)
class Reading:
    """What a step's calls found for one stack."""

    store: StackState
    state: State
    precise: Tensor | None = None  # the points in the state's dtype, if the parameters' is coarser
    gradient: Gathered | None = None
    reference_gradient: Gathered | None = None
    full_gradient: Gathered | None = None

    @classmethod
    def of(cls, store: StackState) -> Self:
        """A stack's state, and no gradient yet."""
        state = store.read()
        return cls(store, state, state.get("master"))

    def points(self, own: bool) -> Tensor:
        """The current points. Unless ``own``, they may share memory with the parameter."""
        return self.store.stack.points(own, self.precise)


@dataclass(slots=True)
class Work:
    """A stack that moves in this step."""

    reading: Reading
    stack: Stack
    group: Group
    sample: Sample
    estimator: Estimator
    rule: Rule
    step: float | Tensor
    space: Space  # the tangent spaces at the points where the step began
    origin: Space  # where the move starts: there too, but for ties and decoupled decay
    state: State = field(init=False)
    estimate: Tensor = field(init=False)
    direction: Direction = field(init=False)
    move: Tensor = field(init=False)  # the tangent move is scale * move
    scale: float = field(init=False)
    point: Tensor = field(init=False)
    strain: Tensor | float | None = None
    unclipped: Tensor | None = None  # the estimate, if clipping has replaced it
    iterations: Tensor | None = None
    # Tensors whose entries must be finite, though a fault in them might not reach the new point.
    watched: list[Any] = field(default_factory=list)
    released: bool = False

    def release(self) -> None:
        """Free all but the new points and state, if no vector has to be carried along the move."""
        if type(self.space).carry is Space.carry:
            del self.sample, self.estimate, self.direction, self.move
            self.reading.gradient, self.released = None, True


class Step:
    """Until it is committed, nothing here is visible to the user, or else it can be undone.

    Attributes:
        refresh: The closure over all data, if this step calls one.
        readings: Each stack that has gradients.
        idle: Each stack that has none.
        split: Whether some stack had both kinds of parameter.
        following: New points of idle stacks, whose manifold has changed under them.
        in_place: The batches of stacks that torch's kernels step.
        observed: The estimates of those, if a monitor is going to log them.
        measured: What ``lr="auto"`` had measured before this step, by group.
        tuning: The same after it.
        alarm: Whether some group has long been unable to measure.
    """

    loss: Any = None
    full_loss: Any = None
    split = committed = False
    observed: Sequence[Work] = ()
    alarm: Any = None
    buffers: Buffers | None = None

    def __init__(self, plan: Plan, refresh: Closure | None, tuning: dict[int, State]) -> None:
        self.plan, self.refresh = plan, refresh
        self.measured = self.tuning = tuning
        self.in_place: list[Any] = []
        self.readings: list[Reading] = []
        self.idle: list[Reading] = []
        self.works: list[Work] = []
        self.following: list[tuple[Stack, Tensor]] = []
        self.originals: list[tuple[Tensor, Tensor]] = []  # of the parameters that were mended
        self.displaced: list[tuple[Stack, Tensor]] = []  # the points before a move to a snapshot

    def __enter__(self) -> Self:
        self._grad_mode = torch.is_grad_enabled()
        set_grad_mode(False)
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            if not self.committed or (self.displaced and not self.works):
                self._undo()
            # Or a surrounding autocast would go on with its copies of the old weights.
            torch.clear_autocast_cache()
        finally:
            set_grad_mode(self._grad_mode)

    def _undo(self) -> None:
        if self.buffers is not None:
            self.buffers.restore()
        for stack, point in self.displaced:
            stack.write(point)
        for parameter, values in reversed(self.originals):
            parameter.copy_(values)


def joint(works: Sequence[Work], measure: Callable[[Work], Tensor]) -> Tensor:
    """The sum of a measure over stacks, their devices and their shards."""
    parts: dict[tuple[Any, ...], Tensor] = {}  # those that are sharded alike share a reduction
    for work in works:
        part, earlier = measure(work), parts.get(groups := work.stack.shard_groups)
        parts[groups] = part if earlier is None else earlier + part.to(earlier.device)
    total, *others = map(summed, parts.values(), parts)
    for other in others:
        total = total + other.to(total.device)
    return total
