"""The rows of a table that a sparse gradient touches, as a stack of their own."""

from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds import Sphere
from rsto_torch.manifolds._adapter import geometry_of
from rsto_torch.optim._step.plan import Plan
from rsto_torch.optim._step.stack import Gathered, Stack
from rsto_torch.optim._step.state import StackState
from rsto_torch.optim._step.work import Reading
from rsto_torch.optim.estimators.base import State


class Rows(Stack):
    """Reads and writes only these rows of a lone parameter, and of tensors like it."""

    def __init__(self, whole: Stack, plan: Plan, gradient: Tensor) -> None:
        vars(self).update(vars(whole))
        self.on_host = self.is_small = False
        self.whole, (parameter,) = whole, whole.params
        self.index, self._values = _touched(gradient)
        self.shape = (len(self.index), *whole.shape[1:])
        if len(self.index):
            self.geometry = geometry_of(plan.manifolds.get(parameter), self.shape)
        self.layout = self.geometry.layout(self.shape)

    def gather(self, tensors: list[Tensor], own: bool) -> Tensor:
        return self._packed(self.local(tensors)[0].index_select(0, self.index))

    def _packed(self, rows: Tensor) -> Tensor:
        return self.pack(rows if rows.dtype == self.dtype else rows.to(self.dtype))

    def scatter(self, stacked: Tensor, targets: list[Tensor]) -> None:
        (target,) = self.local(targets)
        batch, rows, columns, _ = self.layout
        # A statistic of each row is kept in all of its entries, as geoopt keeps it.
        values = self.layout.orient(stacked).expand(batch, rows, columns).reshape(self.shape)
        values = values.real if not target.is_complex() else values
        target.index_copy_(0, self.index, values.to(target.dtype))

    def gradients(self, own: bool) -> Gathered | None:
        return (
            Gathered(self._packed(self.local([self._values])[0]), None) if self.shape[0] else None
        )

    def widened(self, points: Tensor) -> tuple[Stack, Tensor]:
        table = self.params[0].detach().clone()
        self.scatter(points, [table])
        return self.whole, self.whole.gather([table], own=False)


def _touched(gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that a sparse gradient names, and their dense sums."""
    gradient = gradient.to_sparse_coo().coalesce()
    indices, values = gradient.indices(), gradient.values()
    if len(indices) == 1:
        return indices[0], values.contiguous()
    rows, places = indices[0].unique_consecutive(return_inverse=True)
    dense = values.new_zeros(len(rows), *gradient.shape[1:])
    return rows, dense.index_put_((places, *indices[1:]), values)


class RowState(StackState):
    """The same rows of the state. The count is the whole parameter's, as in geoopt and torch."""

    stack: Rows

    def __init__(self, rows: Rows, whole: StackState) -> None:
        self.stack, self.count, self._owns, self._whole = rows, whole.count, whole.owns, whole

    def read(self) -> State:
        state = {}
        for key, table in self._whole.tables().items():
            value = self.stack.local([table])[0].index_select(0, self.stack.index)
            state[key] = self.stack.pack(value)
        return state

    def write(self, new: State, old: State, advance: bool) -> bool:
        whole, stack = self._whole, self.stack.whole
        if created := new.keys() - old.keys():
            points, state = stack.points(own=False), whole.read()
            zeros = {key: torch.zeros_like(points, dtype=new[key].dtype) for key in created}
            master = {"master": points} if "master" in created else {}
            whole.write({**state, **zeros, **master}, state, advance=False)
        for key, table in whole.tables().items():
            if new[key] is not old.get(key):
                self.stack.scatter(new[key], [table])
        return whole.write({}, {}, advance) or bool(created)


def sparse_gradient(parameter: Tensor) -> Tensor | None:
    """A parameter's gradient, if it is sparse."""
    gradient = parameter.grad
    return None if gradient is None or gradient.layout is torch.strided else gradient


def are_separate(manifold: Any, parameter: Tensor) -> bool:
    """Whether each row of a parameter is a point of its own."""
    if isinstance(manifold, Sphere):
        return 0 not in manifold._axes(parameter.ndim)
    return parameter.ndim > (0 if manifold is None else manifold.ndim)


def reading_of(store: StackState, plan: Plan, gradient: Tensor) -> Reading:
    """The part of a lone parameter that its sparse gradient touches."""
    stack, (parameter,) = store.stack, store.stack.params
    manifold = plan.manifolds.get(parameter)
    independent = are_separate(manifold, parameter)
    cause = None if independent else f"its rows are not separate points of the {manifold}"
    if id(parameter) in plan.ties.tied or stack.sharded or stack.replica_groups:
        cause = "it shares its memory, or belongs to a sharded model"
    if cause:
        raise ValueError(
            f"{plan.name(parameter)} has a sparse gradient, but {cause}, so they cannot move "
            "alone. Give it a dense gradient, or an optimizer such as RiemannianAdam."
        )
    rows = RowState(Rows(stack, plan, gradient), store)
    state = rows.read()
    return Reading(rows, state, state.get("master"))
