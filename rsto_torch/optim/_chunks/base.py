"""The interface by which a step reads and writes, and its implementation for whole parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from rsto_torch.optim._chunks.stack import NONE, Places, Write, missing_in
from rsto_torch.optim._chunks.state import Store
from rsto_torch.optim.estimators.base import State


class Inputs(NamedTuple):
    """All that a step reads of a chunk, as stacks of matrices. A missing gradient is None."""

    point: Tensor
    state: State
    count: Any  # of the steps so far
    gradients: Sequence[Tensor | None]  # at the point, at the reference point, and over all data


class Chunk:
    """Some like matrices, for one step. The loop, estimators and rules see nothing else of them.

    Attributes:
        store: The state of the parameters to which they belong, and ``stack`` those parameters.
        geometry: That of the matrices, and ``form`` how they make up each parameter's part.
        missing: The parameters that have had no gradient in any call of this step.
        has_gradient: Whether any has had one in the last call.
    """

    missing: Places = NONE
    has_gradient = True

    def __init__(self, store: Store) -> None:
        self.store, stack = store, store.stack
        self.stack, self.geometry, self.form = stack, stack.geometry, stack.form

    def take_gradient(self, slot: int, later: bool = False) -> None:
        """Find the gradients after a call, unless the chunk was made from them."""

    def read(self, own: bool = False) -> Inputs:
        """The inputs, which nothing may write to. Unless ``own``, the point may be a view."""
        raise NotImplementedError

    def stage(self, point: Tensor | None, state: State, old: State, moved: Any) -> list[Write]:
        """Prepare to write new points, if any, and the state that replaces ``old``.

        All that can fail happens here, and changes nothing. ``moved`` is as in `Store.close`.
        """
        raise NotImplementedError

    @property
    def held(self) -> range:
        """The parameters of which it has a part."""
        return range(len(self.stack.params))

    def unpack(self, stacked: Tensor) -> Tensor:
        """A stack of its points or vectors, with a leading dimension for those parameters."""
        return self.form.unpack(stacked, len(self.held))

    def widened(self, point: Tensor) -> tuple["Chunk", Tensor]:
        """The chunk that has all points of its parameters, and those once these are written."""
        return self, point


class Whole(Chunk):
    """A stack's parameters, or this rank's shards of them.

    Attributes:
        gradients: Those that were gathered. With ``later``, each `read` gathers its own.
    """

    _called = _later = False
    _state: State | None = None
    _precise: Tensor | None = None  # the points in the state's dtype, if they have been moved

    def __init__(self, store: Store) -> None:
        Chunk.__init__(self, store)
        self.gradients: list[Tensor | None] = [None, None, None]

    def take_gradient(self, slot: int, later: bool = False) -> None:
        """After a call, gather the gradients; or with ``later``, only note which there are."""
        stack, self._later = self.stack, later and self.stack.trainable
        if self._later:
            self.note_gradient(slot, None, missing_in(stack.grads()))
        elif stack.trainable:
            self.note_gradient(slot, *stack.gradients(own=slot > 0))
        else:
            self.note_gradient(slot, None, frozenset(self.held))

    def note_gradient(self, slot: int, stacked: Tensor | None, missing: Places) -> None:
        """Keep what a call has found."""
        self.missing = self.missing & missing if self._called else missing
        self.gradients[slot], self._called = stacked, True
        self.has_gradient = len(missing) < len(self.stack.params)

    def state(self) -> State:
        """The state as stacks. It is kept if the step may ask again soon."""
        state = self.store.read() if self._state is None else self._state
        self._state = None if self._later else state
        return state

    def read(self, own: bool = False) -> Inputs:
        state, gradients = self.state(), self.gradients
        if self._later:
            gradients = [self.stack.gradients(own=False)[0], None, None]
        point = self.stack.gather(self.stack.params, own)
        if (master := state.get("master") if self._precise is None else self._precise) is not None:
            point = self.form.refined(point, master)
        return Inputs(point, state, self.store.counts.value, gradients)

    def stage(
        self, point: Tensor | None, state: State, old: State, moved: Any, known: Any = None
    ) -> list[Write]:
        store, stack = self.store, self.stack
        # The state first, since it may keep a point that is still a view of its parameter.
        writes = store.stage(state, old, known)
        if point is not None:
            writes.append(stack.writer(point, stack.params))
        grew = len(state) != len(old) or store.pending
        return writes + store.close(moved, old.keys() - state if grew else ())

    def writer(self, point: Tensor) -> Write:
        """Prepare to write new points alone."""
        return self.stack.writer(point, self.stack.params)

    def move_to(self, point: Tensor) -> None:
        """Set the parameters now, and remember the digits that they cannot hold."""
        self._precise = self.form.ordered(point)
        self.stack.write(self._precise)

    def subset(self, chosen: Sequence[int]) -> "Whole":
        """The same for some of the parameters."""
        stack = self.stack
        part = Whole(self.store.subset(stack.subset(chosen)))
        *part.gradients, part._precise = [
            None if stacked is None else stack.select(stacked, chosen)
            for stacked in (*self.gradients, self._precise)
        ]
        part._later = self._later
        return part
