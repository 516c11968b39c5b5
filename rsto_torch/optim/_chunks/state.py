"""A stack's entries in ``optimizer.state``, which stays the one and only copy.

The tensors that we create are consecutive views of one buffer, so the stack of them is there for
free. Any others, put there by the user or parted by a step that left some parameters out, are
gathered and scattered. Either way they are updated in place, as torch does.
"""

from collections.abc import Collection, MutableMapping, Sequence
from functools import partial
from itertools import repeat
from operator import is_
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from rsto_torch.kernels.reference.lists import copy_each
from rsto_torch.manifolds._validate import has_values
from rsto_torch.optim._chunks.counts import Counts, DeviceCounts
from rsto_torch.optim._chunks.form import Entry
from rsto_torch.optim._chunks.stack import Stack, Write
from rsto_torch.optim._hosts.internals import no_overrides
from rsto_torch.optim.estimators.base import State

States = MutableMapping[Any, Any]
NO_ENTRIES: dict[str, Any] = {}


class Column(NamedTuple):
    """One entry of each parameter of a stack."""

    tensors: list[Tensor]
    full: bool = False  # whether it has the parameter's shape
    alike: bool = False  # whether it indexes like the parameter
    stacked: Tensor | None = None  # all of them as one view, if they lie in a row


Columns = dict[str, Column]


class Store:
    """The state of a stack whose parameters have the same entries and the same step count.

    Args:
        capturable: Keep the counts on the device, and give each tensor a storage of its own, as
            ``torch.compile`` needs of the inputs that it writes to.
        strided: Lay entries out like parameters that are not contiguous, as torch's kernels need.

    Attributes:
        columns: The entries that a step reads, and the count.
        checked: The large weights' versions after a kernel's step, if that was the last one.
        operands: The keys of some entries, and those as a kernel takes them.
    """

    checked: list[int] | None = None
    _digest: Any = None

    def __init__(
        self, stack: Stack, states: States, capturable: bool, strided: bool = False
    ) -> None:
        self.stack, self._states = stack, states
        self._capturable, self._strided = capturable, strided
        self._entries = [states.get(p, NO_ENTRIES) for p in stack.params]
        first = self._entries[0]
        self.counts = (DeviceCounts if capturable else Counts)(stack, first.get("step"))
        self.columns: Columns = {}
        found = {
            key: self._column([entries[key] for entries in self._entries])
            for key in stack.schema.tensors(first)
        }
        if found or first.get("step") is not None:
            found = {"step": self.new_counts(), **found}
        self.install(found)

    def subset(self, stack: Stack, states: States | None = None) -> Self:
        """The state of some of the parameters, or of stand-ins for them."""
        states = self._states if states is None else states
        return type(self)(stack, states, self._capturable, self._strided)

    def adopt(self, loaded: bool) -> Self:
        """Replace the entries that cannot be updated in place, and begin to watch for edits.

        Those that have just been ``loaded`` are also laid out as a step would have made them.
        """
        stack, form = self.stack, self.stack.form
        spare = ["master"] if form.dtype is form.storage_dtype else []
        new = {}
        for key, column in self.columns.items():
            if key == "step" or key in spare:
                continue
            first = column.tensors[0]
            dtype = form.dtype.to_real() if first.is_floating_point() else first.dtype
            dtype = form.dtype.to_complex() if first.is_complex() else dtype
            local = stack.local(column.tensors)
            usable = all(_is_writable(t) and t.device == stack.device for t in local)
            apart = self._strided or column.stacked is None
            if not usable or any(t.dtype != dtype for t in column.tensors) or (loaded and apart):
                new[key] = self.allocate(Entry(first.shape, dtype))
                copy_each(stack.local(new[key].tensors), local)
        self._digest = ()
        self.install(new, spare)
        return self

    @property
    def history(self) -> tuple[Any, ...]:
        """What two stacks must share to be merged."""
        shapes = [(key, column.tensors[0].shape) for key, column in self.columns.items()]
        return self._capturable or self.counts.value, *sorted(shapes)

    def is_current(self, states: States) -> bool:
        """Whether the parameters are the same, and their entries, and no count has been edited."""
        if states is not self._states:
            return False
        if self.stack.backend is not None:
            return self._survey() == self._digest
        entries, found = self._entries, map(states.get, self.stack.params, repeat(NO_ENTRIES))
        if not all(map(is_, found, entries)):
            return False
        for key, column in self.columns.items():
            if not all(map(is_, map(dict.get, entries, repeat(key)), column.tensors)):
                return False
        return self._survey() == self._digest and self.counts.are_current()

    def _survey(self) -> Any:
        stack = self.stack
        if stack.backend is not None:
            count = self.counts.value
            with no_overrides():
                return stack.backend.survey(stack.params, self._states, self._keys, count)
        found = [sum(map(len, self._entries)), stack.signature()]
        for tensors, *_ in self.columns.values():
            if type(tensors[0]) is Tensor and has_values(tensors[0]):
                found.append(list(map(Tensor.data_ptr, tensors)))
        return found

    def read(self) -> State:
        """Each entry as a stack, which may be the entry itself: nothing may write to it."""
        if not self.scattered:
            return self._direct
        return {**self._direct, **{key: self.entry(key) for key in self.scattered}}

    def entry(self, key: str) -> Tensor:
        """One of those."""
        return self._direct[key] if key in self._direct else self._gather(self.columns[key])

    def allocate(self, entry: Entry) -> Column:
        """Zeros, which are not in the state until they are installed."""
        # Later steps must be able to write to it, and the user to each part under grad mode.
        with torch.inference_mode(False), torch.no_grad():
            if self._strided and self.stack.whole.is_full(entry):
                params = map(Tensor.detach, self.stack.params)
                tensors = [torch.zeros_like(p, dtype=entry.dtype) for p in params]
            else:
                tensors = self.stack.zeros(entry, together=not self._capturable)
        return self._column(tensors)

    def new_counts(self) -> Column:
        """The counts as tensors that a step can advance. Those that are so already are kept."""
        return Column([self.counts.converted(entries.get("step")) for entries in self._entries])

    def install(self, new: Columns, dropped: Collection[str] = ()) -> None:
        """Put these entries into ``optimizer.state``, and take those out."""
        schema = self.stack.schema
        schema.unnamed.update([key for key in new if key != "step" and not schema.owns(key)])
        if new:
            self._entries = [self._states.setdefault(p, {}) for p in self.stack.params]
        for key, column in new.items():
            self.columns[key] = column
            for entries, tensor in zip(self._entries, column.tensors, strict=True):
                entries[key] = tensor
        for key in filter(lambda key: self.columns.pop(key, None), dropped):
            for entries in self._entries:
                entries.pop(key, None)
        if "step" in new:
            self.counts.hold(new["step"].tensors)
        views = {key: column.stacked for key, column in self.columns.items() if key != "step"}
        self._direct = {key: view for key, view in views.items() if view is not None}
        self.scattered = [key for key, view in views.items() if view is None]
        self._keys = ("step", *views)
        self.operands: tuple[Any, Any] = None, None
        if self._digest is not None:
            self._digest = self._survey()

    def _column(self, tensors: list[Tensor]) -> Column:
        whole, local = self.stack.whole, self.stack.local(tensors)
        column = Column(tensors, whole.is_full(tensors[0]), whole.indexes_alike(tensors[0]))
        joined = _in_a_row(local, self._capturable)
        return column if joined is None else column._replace(stacked=self._packed(column, joined))

    def _packed(self, column: Column, joined: Tensor) -> Tensor:
        if column.full:
            return self.stack.form.pack(joined, len(joined))
        return self.stack.whole.stacked(joined, column.alike)

    def _gather(self, column: Column) -> Tensor:
        return self._packed(column, torch.stack(self.stack.local(column.tensors)).contiguous())

    def writer(self, column: Column, value: Tensor, good: Any) -> Write:
        """Prepare to write a stack into an entry, unless ``good`` is a tensor that says no."""
        stack = self.stack
        if column.stacked is not None:
            return stack.copier(value, column.stacked, good)
        if good is not True:
            value = torch.where(good, value, self._gather(column))
        if column.full and value.dtype is stack.form.dtype:
            return stack.writer(value, column.tensors)
        local = stack.local(column.tensors)
        value = stack.form.layout.orient(value) if column.alike else value
        return partial(copy_each, local, value.reshape(len(local), *local[0].shape).unbind())


def _is_writable(tensor: Tensor) -> bool:
    """Whether a step can update this entry in place."""
    if tensor.layout is not torch.strided or tensor.is_inference() or tensor.requires_grad:
        return False
    return tensor.is_contiguous() or 0 not in tensor.stride()


def _in_a_row(tensors: Sequence[Tensor], capturable: bool) -> Tensor | None:
    """The tensors as one, if they follow each other from the start of one storage.

    A later start would be aligned otherwise than after a resume, and might round otherwise.
    """
    first = tensors[0]
    if first.layout is not torch.strided or not first.is_contiguous():
        return None
    with torch.inference_mode(False):
        if capturable:  # a compiler's stand-ins have no storage
            return first.detach().unsqueeze(0) if len(tensors) == 1 else None
        storage, size = first.untyped_storage(), first.numel()
        for index, tensor in enumerate(tensors):
            placed = tensor.untyped_storage() is storage and tensor.storage_offset() == index * size
            if not (placed and tensor.is_contiguous()):
                return None
        flat = first.detach().as_strided((len(tensors) * size,), (1,))
        return flat.view(len(tensors), *first.shape)
