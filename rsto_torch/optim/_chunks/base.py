"""The interface by which a step reads and writes, and its implementation for whole parameters."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from rsto_torch.optim._chunks.counts import DeviceCounts
from rsto_torch.optim._chunks.form import Entry
from rsto_torch.optim._chunks.schema import Entries
from rsto_torch.optim._chunks.stack import NONE, Places, Write, missing_in
from rsto_torch.optim._chunks.state import Column, Columns, Store
from rsto_torch.optim.estimators.base import State

_POINTS = ("reference", "anchor")  # entries that start at the point, even in a dropped step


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
        new: The entries that this step has allocated. They enter the state if it is good.
    """

    missing: Places = NONE
    has_gradient = True
    _dropped: Collection[str] = ()

    def __init__(self, store: Store) -> None:
        self.store, stack = store, store.stack
        self.stack, self.geometry, self.form = stack, stack.geometry, stack.form
        self.new: Columns = {}

    def take_gradient(self, slot: int, later: bool = False) -> None:
        """Find the gradients after a call, unless the chunk was made from them."""

    def read(self, own: bool = False) -> Inputs:
        """The inputs, which nothing may write to. Unless ``own``, the point may be a view."""
        raise NotImplementedError

    def stage(self, point: Tensor | None, state: State, old: State, good: Any) -> list[Write]:
        """Prepare to write new points, if any, and the state that replaces ``old``.

        All that can fail happens here, and changes nothing. If ``good`` is a tensor that says no,
        the state keeps its values.
        """
        raise NotImplementedError

    def allocate(self, key: str, entry: Entry) -> Column:
        """One of the `new` entries."""
        if key not in self.new:
            self.new[key] = self.store.allocate(entry)
        return self.new[key]

    def allocate_declared(self) -> None:
        """Every entry that the method declares, and that the state lacks."""
        for key, entry in self.stack.schema.entries().items():
            if key not in self.store.columns:
                self.allocate(key, entry)

    def counts(self) -> Column:
        """Those that this step is to advance, which may be `new`."""
        store = self.store
        if "step" not in self.new and ("step" not in store.columns or store.counts.is_spent):
            self.new["step"] = store.new_counts()
        return self.new.get("step") or store.columns["step"]

    def install(self) -> bool:
        """After a good step, let entries come and go. Returns whether any did."""
        if changed := bool(self.new or self._dropped):
            self.store.install({"step": self.counts(), **self.new}, self._dropped)
        return changed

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
        grads: With ``later``, each parameter's.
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
            self.grads = stack.grads()
            self.note_gradient(slot, None, missing_in(self.grads))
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
            gradients = [self.stack.gradients(own=False)[0], *gradients[1:]]
        point = self.stack.gather(self.stack.params, own)
        if (master := state.get("master") if self._precise is None else self._precise) is not None:
            point = self.form.refined(point, master)
        return Inputs(point, state, self.store.counts.value, gradients)

    def stage(
        self,
        point: Tensor | None,
        state: State,
        old: State,
        good: Any,
        known: Entries | None = None,
    ) -> list[Write]:
        """The shapes of new entries may be ``known`` already."""
        store, stack, writes = self.store, self.stack, []
        # The state first, since it may keep a point that is still a view of its parameter.
        for key, value in _changes(state, old, isinstance(store.counts, DeviceCounts)).items():
            if key in old and old[key].shape == value.shape:
                writes.append(store.writer(store.columns[key], value, good))
            else:
                column = self.allocate(key, known[key] if known else stack.entry(key, value))
                writes.append(store.writer(column, value, key in _POINTS or good))
        if point is not None:
            writes.append(stack.writer(point, stack.params))
        store.checked = None
        if self.new or len(state) != len(old):
            self._dropped = old.keys() - state
        return writes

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
        part._later, part.grads = self._later, part.stack.grads()
        return part


def _changes(new: State, old: State, traceable: bool) -> State:
    """The entries to write, none of which is another's old value."""
    changed = {}
    for key, value in new.items():
        if value is not old.get(key):
            changed[key] = value
    if old and len(changed) > 1 and not traceable:  # a compiler's stand-ins have no storage
        storages = set(map(Tensor.untyped_storage, old.values()))
        for key, value in changed.items():
            if value.untyped_storage() in storages:
                changed[key] = value.clone()
    return changed
