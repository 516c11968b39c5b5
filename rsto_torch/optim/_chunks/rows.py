"""Rows of a lone parameter: a piece of a large one, or those that a sparse gradient touches."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds import Blocks, Sphere
from rsto_torch.manifolds._adapter import geometry_of
from rsto_torch.optim._chunks.base import Chunk, Inputs, Whole
from rsto_torch.optim._chunks.form import Entry, Form
from rsto_torch.optim._chunks.stack import Write, copier
from rsto_torch.optim._chunks.state import Columns, Store
from rsto_torch.optim.estimators.base import State


class Rows(Chunk):
    """The rows from ``index`` on.

    The count is the whole parameter's, as in geoopt and torch.
    """

    def __init__(self, store: Store, index: Any, gradient: Tensor, new: Columns) -> None:
        super().__init__(store)
        self._index, self._gradient, self.new = index, gradient, new
        self.form = Form(gradient.shape, self.stack.params[0].dtype, self.geometry)

    def _take(self, table: Tensor) -> Tensor:
        return Tensor.detach(table).narrow(0, self._index, len(self._gradient))

    def _writer(self, table: Tensor, rows: Tensor, good: Any = True) -> Write:
        target = self.form.real(self._take(table))
        return copier(rows.reshape(target.shape), target, good)

    def _packed(self, rows: Tensor) -> Tensor:
        rows = self.form.real(rows).contiguous()
        return self.form.pack(rows.to(self.form.dtype), 1)

    def read(self, own: bool = False) -> Inputs:
        form, whole, store, state = self.form, self.stack.form, self.store, {}
        for key, column in store.columns.items():
            if key != "step":
                rows = form.real(self._take(column.tensors[0])).contiguous()
                full = rows.shape == form.shape
                state[key] = form.pack(rows, 1) if full else whole.stacked(rows[None], True)
        point = form.refined(self._packed(self._take(self.stack.params[0])), state.get("master"))
        if isinstance(count := store.counts.value, Tensor):
            count = count[:1].expand(len(point), 1, 1)
        gradients = self._packed(self._gradient), None, None
        return Inputs(point.clone() if own else point, state, count, gradients)

    def stage(self, point: Tensor | None, state: State, old: State, good: Any) -> list[Write]:
        orient, self.store.checked = self.form.layout.orient, None
        tables = [(self._table(k, v), v) for k, v in state.items() if v is not old.get(k)]
        writes = [self._writer(table, orient(value), good) for table, value in tables]
        return (
            writes
            if point is None
            else [*writes, self._writer(self.stack.params[0], orient(point))]
        )

    def _table(self, key: str, value: Tensor) -> Tensor:
        if (column := self.store.columns.get(key)) is None:
            shape, dtype = self.form.entry(value, 1)
            column = self.allocate(key, Entry((len(self.stack.params[0]), *shape[1:]), dtype))
        return column.tensors[0]


class TouchedRows(Rows):
    """The rows that a sparse gradient names. Each entry of the state is as large as the table."""

    def __init__(self, store: Store, manifold: Any, gradient: Tensor) -> None:
        super().__init__(store, *_touched(gradient), {})
        if len(self._index):
            self.geometry = geometry_of(manifold, self._gradient.shape)
        else:
            self.missing, self.has_gradient = frozenset([0]), False

    def _take(self, table: Tensor) -> Tensor:
        shape = self.stack.params[0].shape
        return (table if table.shape == shape else table.expand(shape)).index_select(0, self._index)

    def _writer(self, table: Tensor, rows: Tensor, good: Any = True) -> Write:
        # A statistic of each row is kept in all of its entries, as geoopt keeps it.
        target = self.form.real(table)
        rows = rows.expand(self.form.layout[:3]).reshape(self.form.shape)
        rows = rows if target.is_complex() else rows.real
        if good is not True:
            rows = torch.where(good, rows, target.index_select(0, self._index))
        return partial(target.index_copy_, 0, self._index, rows.to(target.dtype))

    def _table(self, key: str, value: Tensor) -> Tensor:
        store, form, (parameter,) = self.store, self.stack.form, self.stack.params
        column = store.columns.get(key)
        if column is not None and column.full:
            return column.tensors[0]
        (table,) = self.allocate(key, form.stored(form.shape, value.dtype)).tensors
        if column is not None or key == "master":
            table.copy_(parameter if column is None else column.tensors[0])
        return table

    def widened(self, point: Tensor) -> tuple[Chunk, Tensor]:
        table = Tensor.detach(self.stack.params[0]).clone()
        self._writer(table, self.form.layout.orient(point))()
        return Whole(self.store), self.stack.gather([table], own=False)


def _touched(gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that a sparse gradient names, and their dense sums."""
    gradient = gradient.to_sparse_coo().coalesce()
    indices, values = gradient.indices(), gradient.values()
    if len(indices) == 1:
        return indices[0], values
    rows, places = indices[0].unique_consecutive(return_inverse=True)
    dense = values.new_zeros(len(rows), *gradient.shape[1:])
    return rows, dense.index_put_((places, *indices[1:]), values)


def is_sparse(gradient: Tensor | None) -> bool:
    """Whether a parameter's gradient is there, and sparse."""
    return gradient is not None and gradient.layout is not torch.strided


def are_separate(manifold: Any, parameter: Tensor) -> bool:
    """Whether each row of a parameter is a point of its own."""
    if isinstance(manifold, Blocks):
        return False
    if isinstance(manifold, Sphere):
        return 0 not in manifold._axes(parameter.ndim)
    return parameter.ndim > (0 if manifold is None else manifold.ndim)
