"""Deal: give each sharded parameter that must be stepped whole to one rank, for this step alone.

Its point, gradients and state go there, and the new ones come back when they are written.
"""

import math

from torch import Tensor

from rsto_torch._shards.dealing import Deal
from rsto_torch.optim._step import schema
from rsto_torch.optim._step.shards import Shards, ShardState
from rsto_torch.optim._step.stack import Gathered, Stack
from rsto_torch.optim._step.state import StackState
from rsto_torch.optim._step.work import Reading, Step
from rsto_torch.optim.estimators.base import State


def deal(step: Step, paired: bool) -> None:
    """Replace the readings of such stacks, and of idle ones too if the step may change them."""
    step.readings = list(map(dealt, step.readings))
    if paired or step.plan.curvatures:
        step.idle = [dealt(r) if r.state or r.store.stack.trainable else r for r in step.idle]


def dealt(reading: Reading) -> Reading:
    """The same reading of whole parameters, if it needs them."""
    store = reading.store
    if not (isinstance(store, ShardState) and store.stack.dealt):
        return reading
    stack = Dealt(store.stack, reading.precise)
    whole = DealtState(stack, store, reading.state)
    found = reading.gradient, reading.reference_gradient, reading.full_gradient
    gradients = [g and Gathered(stack.fetch(g.tensor), g.present) for g in found]
    return Reading(whole, whole.read(), None, *gradients)


class Dealt(Stack):
    """The whole parameters that this rank holds. Every rank must make the same calls."""

    def __init__(self, shards: Shards, precise: Tensor | None) -> None:
        vars(self).update(vars(shards))
        self.shards, self._precise = shards, precise
        self.shape, self.layout = shards.division.shape, shards.division.layout
        self.deal = Deal(shards.division.cuts, len(self.params), shards.turn)
        # Two pairs of whole points and their shards, which need not travel again.
        self.old: tuple[Tensor, Tensor] | None = None
        self._new: tuple[Tensor, Tensor] | None = None

    @property
    def held(self) -> range:
        return self.deal.held

    def fetch(self, stacked: Tensor) -> Tensor:
        """From a stack of shards to that of the held parameters."""
        return self.pack(self.deal.out(self.shards.unpack(stacked)))

    def send(self, stacked: Tensor) -> Tensor:
        """The inverse of `fetch`."""
        if self._new is None or self._new[0] is not stacked:
            self._new = stacked, self.shards.pack(self.deal.back(self.unpack(stacked)))
        return self._new[1]

    def unpack(self, stacked: Tensor) -> Tensor:
        return self.layout.orient(stacked).reshape(len(self.held), *self.shape)

    def pack(self, unpacked: Tensor) -> Tensor:
        batch, rows, columns, _ = self.layout
        return self.layout.orient(unpacked.reshape(len(self.held) * batch, rows, columns))

    def points(self, own: bool, master: Tensor | None = None) -> Tensor:
        shards = self.shards.points(False, self._precise)
        self.old = self.fetch(shards), shards
        return self.old[0]

    def write(self, points: Tensor) -> None:
        self.shards.write(self.send(points))


class DealtState(StackState):
    """Their state. Every rank keeps the statistics of all matrices."""

    stack: Dealt

    def __init__(self, stack: Dealt, home: ShardState, state: State) -> None:
        self.stack, self.count, self._owns = stack, home.count, home.owns
        self._home, self._state = home, state

    def read(self) -> State:
        stack, state = self.stack, {}
        for key in sorted(self._state.keys() - {"master"}):
            value = self._state[key]
            if self._home.like_points(key) is None:
                each = len(value) // len(stack.params)
                state[key] = value[stack.held.start * each : stack.held.stop * each]
            else:
                state[key] = stack.fetch(value)
        return state

    def write(self, new: State, old: State, advance: bool) -> bool:
        stack = self.stack
        shapes: schema.Schema = {}
        state = {key: value for key, value in self._state.items() if key == "master"}
        # In one order on all ranks, and with the master last, since it is also the new point.
        for key in sorted(new, key=lambda key: (key == "master", key)):
            value = new[key]
            if value is old.get(key):
                state[key] = self._state[key]
            elif stack.old is not None and value is stack.old[0]:
                state[key] = stack.old[1]
            elif schema.shape_of(value, stack.layout, 1) is None:
                state[key] = stack.send(value)
            else:
                shapes[key] = shape = self._statistic(key, value)
                parts = value.reshape(len(stack.held), math.prod(shape))
                state[key] = stack.deal.to_all(parts).view(-1, *shape[1:])
        self._home.announced = shapes
        return self._home.write(state, self._state, advance)

    def _statistic(self, key: str, value: Tensor) -> tuple[int, ...]:
        """One parameter's shape of it, which a rank that holds none cannot read off."""
        division = self.stack.shards.division
        if key == "multiplier":
            return schema.multipliers(division.geometry, division.layout)
        return (division.layout.batch, *value.shape[1:])
