"""A stack's entries in ``optimizer.state``, which stays the one and only copy.

The tensors that we create are consecutive views of one buffer, so the stack of them is there for
free. Any others, put there by the user or parted by a step that left some parameters out, are
gathered and scattered. Either way they are updated in place, as torch does.
"""

from collections.abc import Callable, MutableMapping, Sequence
from itertools import repeat
from operator import is_
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch._native import kernels
from rsto_torch.manifolds._validate import has_values
from rsto_torch.optim._hosts.internals import copy_each, count_writes, no_overrides
from rsto_torch.optim._step import counts
from rsto_torch.optim._step.stack import Stack
from rsto_torch.optim.estimators.base import State

Entries = dict[str, Any]
States = MutableMapping[Any, Any]
Owns = Callable[[str], bool]

NO_ENTRIES: Entries = {}


def own_tensors(entries: Entries, owns: Owns) -> dict[str, Tensor]:
    """The tensors of one parameter's state that a step reads, by sorted name."""
    names = sorted(k for k, v in entries.items() if isinstance(k, str) and isinstance(v, Tensor))
    return {key: entries[key] for key in names if key != "step" and owns(key)}


def misfit(tensor: Tensor, stack: Stack) -> str | None:
    """Why a tensor can be neither a point or vector of this stack, nor a statistic of one."""
    shape, own = stack.whole_shape(tensor), stack.whole_shape(stack.params[0])
    batch, rows, columns, _ = stack.whole_layout if stack.sharded else stack.layout
    statistic = len(shape) == 3 and shape[0] == batch and {*shape[1:]} <= {1, rows, columns}
    if shape == own or statistic or shape[1:] == (1, 1):  # the last: one for each slice
        return None
    return (
        f"has shape {tuple(tensor.shape)}, which does not fit the parameter's shape "
        f"{tuple(stack.params[0].shape)}"
    )


class _Column(NamedTuple):
    """One entry of each parameter of a stack."""

    tensors: list[Tensor]
    addresses: list[int] | None
    shaped: bool  # like the parameters, and not a statistic of each matrix
    stacked: Tensor | None  # all of them as one view, if they lie in a row


class StackState:
    """The state of a stack whose parameters have the same entries and the same step count.

    Attributes:
        checked: The parameters' versions after a step in place, if that was the last one.
    """

    checked: list[int] | None = None

    def __init__(
        self, stack: Stack, states: States, owns: Owns, cells: counts.Cells, repack: bool = False
    ) -> None:
        self.stack = stack
        self._states, self._owns, self._all_cells = states, owns, cells
        self._entries = [states.get(p, NO_ENTRIES) for p in stack.params]
        self._columns: dict[str, _Column] = {}
        self._cells: list[counts.Cell] = []
        self.count = counts.value_of(self._entries[0].get("step"), cells)
        if stack.dtype == stack.storage_dtype and "master" in self._entries[0]:
            self._remove("master")
        for key in own_tensors(self._entries[0], owns):
            self._adopt(key, repack)
        if self.count or self._columns:
            self._adopt_counts()
        self._settle()

    def subset(self, stack: Stack) -> "StackState":
        """The state of some of the parameters."""
        return type(self)(stack, self._states, self._owns, self._all_cells)

    def owns(self, key: str) -> bool:
        """Whether an entry of this name is the optimizer's."""
        return self._owns(key)

    def has(self, key: str) -> bool:
        """Whether these parameters have such an entry of ours."""
        return key in self._columns

    @property
    def history(self) -> tuple[Any, ...]:
        """What two stacks must share to be merged."""
        keys = sorted(self._columns.keys() - {"step"})
        return self.count, *((key, self._columns[key].tensors[0].shape) for key in keys)

    def is_current(self, states: States) -> bool:
        """Whether the parameters are the same, and their entries, and no count has been edited."""
        if states is not self._states:
            return False
        if self.stack.on_host:
            return self._survey() == self._digest
        entries = self._entries
        now = map(states.get, self.stack.params, repeat(NO_ENTRIES))
        if self.stack.signature() != self._digest or not all(map(is_, now, entries)):
            return False
        if sum(map(len, entries)) != self._size:
            return False
        for key, (tensors, addresses, _, _) in self._columns.items():
            if not all(map(is_, map(dict.get, entries, repeat(key)), tensors)):
                return False
            if addresses is not None and list(map(Tensor.data_ptr, tensors)) != addresses:
                return False
        return counts.all_equal(self._cells, self.count)

    def _survey(self) -> int:
        with no_overrides():
            return kernels.survey(self.stack.params, self._states, self._keys, self.count)

    def read(self) -> State:
        """Each entry as a stack. Nothing may write to these but `write`."""
        if not self._scattered:
            return self._direct
        gathered = {key: self._gather(self._columns[key]) for key in self._scattered}
        return {**self._direct, **gathered}

    def is_stacked(self) -> bool:
        """Whether `read` gives the entries themselves, and not copies."""
        return not self._scattered

    def like_points(self, key: str) -> list[Tensor] | None:
        """Each parameter's entry, as `Stack.local` sees it; None if it is only a statistic."""
        column = self._columns[key]
        return self.stack.local(column.tensors) if column.shaped else None

    def allocate(self, keys: Sequence[str]) -> bool:
        """Make those entries that are missing, as zeros, and say whether there were any."""
        missing, stack = [key for key in keys if key not in self._columns], self.stack
        if not missing:
            return False
        self._adopt_counts()
        points = stack.local([Tensor.detach(p) for p in stack.params])
        for key in missing:
            with torch.inference_mode(False):
                if all(point.is_contiguous() for point in points):
                    self._place(key, points[0].new_zeros(len(points), *stack.shape).unbind(), True)
                else:  # torch's kernels need them to lie in memory as the parameters do
                    self._place(key, list(map(torch.zeros_like, points)), True)
        self._settle()
        return True

    def tables(self) -> dict[str, Tensor]:
        """A lone parameter's entries themselves, each made as large as the parameter."""
        for key, column in list(self._columns.items()):
            if key != "step" and not column.shaped:
                shape = self.stack.points(own=False).shape
                self._create(key, self._gather(column).expand(shape))
                self._settle()
        return {key: column.tensors[0] for key, column in self._columns.items() if key != "step"}

    def write(self, new: State, old: State, advance: bool) -> bool:
        """Replace ``old``, which `read` gave, and say whether entries have come or gone."""
        changed, self.checked = {}, None
        for key, value in new.items():
            if value is not old.get(key):
                changed[key] = value
        if old and len(changed) > 1:  # one entry's new value may be another's old one
            storages = {value.untyped_storage() for value in old.values()}
            for key, value in changed.items():
                if value.untyped_storage() in storages:
                    changed[key] = value.clone()
        reshaped = not self._cells
        if reshaped:
            self._adopt_counts()
        for key, value in changed.items():
            if key in old and old[key].shape == value.shape:
                self._scatter(self._columns[key], value)
            else:
                self._create(key, value)
                reshaped = True
        if reshaped or len(new) != len(old):
            for key in old.keys() - new.keys():
                self._remove(key)
            self._settle()
            reshaped = True
        if advance:
            self.count += 1
            if not counts.set_all(self._cells, self.count):
                self._remove("step")
                self._adopt_counts()
                self._settle()
        return reshaped

    def _settle(self) -> None:
        columns = {key: column for key, column in self._columns.items() if key != "step"}
        self._direct = {key: c.stacked for key, c in columns.items() if c.stacked is not None}
        self._scattered = [key for key in columns if key not in self._direct]
        self._size, self._keys = sum(map(len, self._entries)), ("step", *columns)
        if self.stack.on_host:
            self._digest: Any = self._survey()
        else:
            self._digest = self.stack.signature()

    def _adopt_counts(self) -> None:
        self._entries = [self._states.setdefault(p, {}) for p in self.stack.params]
        self._cells = []
        for entries in self._entries:
            cell = counts.cell_of(entries.get("step"), self._all_cells)
            if cell is None:
                entries["step"], cell = counts.new(self.count, self._all_cells)
            self._cells.append(cell)
        tensors = [entries["step"] for entries in self._entries]
        self._columns["step"] = _Column(tensors, list(map(Tensor.data_ptr, tensors)), False, None)

    def _adopt(self, key: str, repack: bool) -> None:
        stack, tensors = self.stack, [entries[key] for entries in self._entries]
        column = self._columns[key] = self._column(tensors)
        local = stack.local(tensors)
        dtype = stack.dtype if local[0].is_complex() else stack.dtype.to_real()
        usable = all(is_writable(t) and (t.dtype, t.device) == (dtype, stack.device) for t in local)
        if not usable or (repack and column.stacked is None):
            moved = [t.detach().to(stack.device, dtype) for t in local]
            self._create(key, self._gather(column._replace(tensors=moved)))

    def _is_shaped(self, tensor: Tensor) -> bool:
        return self.stack.whole_shape(tensor) == self.stack.shape

    def _column(self, tensors: list[Tensor]) -> _Column:
        stack, local = self.stack, self.stack.local(tensors)
        shaped, stacked = self._is_shaped(tensors[0]), _in_a_row(local)
        if stacked is not None:
            stacked = stack.pack(stacked) if shaped else stacked.flatten(0, 1)
        addressable = type(tensors[0]) is Tensor and has_values(tensors[0])
        addresses = list(map(Tensor.data_ptr, tensors)) if addressable else None
        return _Column(tensors, addresses, shaped, stacked)

    def _create(self, key: str, value: Tensor) -> None:
        stack = self.stack
        shaped = stack.layout.orient(value).shape[1:] == stack.layout[1:3]
        values = stack.unpack(value) if shaped else value.unflatten(0, (len(stack.params), -1))
        # Later steps must be able to write to it, and the user to each part under grad mode.
        with torch.inference_mode(False), torch.no_grad():
            self._place(key, values.clone(memory_format=torch.contiguous_format).unbind(), shaped)

    def _place(self, key: str, parts: Sequence[Tensor], shaped: bool) -> None:
        tensors = [part.detach() for part in parts]
        if shaped:
            tensors = list(map(self.stack.like_parameter, tensors))
        self._columns[key] = self._column(tensors)
        for entries, tensor in zip(self._entries, tensors, strict=True):
            entries[key] = tensor

    def _remove(self, key: str) -> None:
        self._columns.pop(key, None)
        for entries in self._entries:
            entries.pop(key, None)

    def _gather(self, column: _Column) -> Tensor:
        local = self.stack.local(column.tensors)
        if column.shaped:
            return self.stack.pack(torch.stack(local).contiguous())
        return torch.cat(local)

    def _scatter(self, column: _Column, value: Tensor) -> None:
        if column.stacked is not None:
            if self.stack.is_small and kernels.scatter(value, targets := [column.stacked]):
                count_writes(targets)
            else:
                column.stacked.copy_(value)
        elif column.shaped and value.dtype == self.stack.dtype:
            self.stack.scatter(value, column.tensors)
        else:
            parts = self.stack.unpack(value).unbind() if column.shaped else None
            copy_each(self.stack.local(column.tensors), parts or value.chunk(len(column.tensors)))


def is_writable(tensor: Tensor) -> bool:
    """Whether a step can update this entry in place."""
    if tensor.layout is not torch.strided or tensor.is_inference() or tensor.requires_grad:
        return False
    return tensor.is_contiguous() or 0 not in tensor.stride()


def _in_a_row(tensors: Sequence[Tensor]) -> Tensor | None:
    """The tensors as one, if they follow each other from the start of one storage.

    A later start would be aligned otherwise than after a resume, and might round otherwise.
    """
    first = tensors[0]
    if first.layout is not torch.strided:
        return None
    storage, size = first.untyped_storage(), first.numel()
    for index, tensor in enumerate(tensors):
        placed = tensor.untyped_storage() is storage and tensor.storage_offset() == index * size
        if not (placed and tensor.is_contiguous()):
            return None
    with torch.inference_mode(False):
        return (
            first.detach().as_strided((len(tensors) * size,), (1,)).view(len(tensors), *first.shape)
        )
