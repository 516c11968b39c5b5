"""A large weight on a sphere, stepped in the span of each slice's point, gradient and momentum.

Every vector of such a step lies in that span, so the general step runs on three coordinates for
each slice. One kernel finds those, and another writes the result in place. Neither needs a
temporary of the weight's size.
"""

import math

import torch
from torch import Tensor

from rsto_torch._native import kernels, threads
from rsto_torch.manifolds._fixed_norm import FixedNormSpace, Slices
from rsto_torch.manifolds._space import Geometry, Layout
from rsto_torch.optim._hosts.internals import count_writes
from rsto_torch.optim._step.stack import Gathered, Stack
from rsto_torch.optim._step.state import StackState
from rsto_torch.optim._step.work import Reading
from rsto_torch.optim.estimators import Estimator, Momentum, OnePassMomentum
from rsto_torch.optim.estimators.base import State
from rsto_torch.optim.rules import Adam, Rule


def reading_of(store: StackState, method: tuple[Estimator, Rule]) -> Reading | None:
    """A lone parameter in such coordinates, if its method treats a slice's entries alike."""
    (estimator, rule), stack = method, store.stack
    isotropic = type(rule) is Rule or (type(rule) is Adam and not rule.entrywise)
    if not isotropic or type(estimator) not in (Estimator, Momentum, OnePassMomentum):
        return None
    (parameter,), state, carried = stack.params, store.read(), (*estimator.carried, *rule.carried)
    gradient = parameter.grad
    if gradient is None or gradient.layout is not torch.strided or len(carried) != 1:
        return None
    tensors = [Tensor.detach(parameter), gradient, state.get(carried[0], gradient)]
    statistics = [value for key, value in state.items() if key != carried[0]]
    if not store.is_stacked() or any(value.numel() == gradient.numel() for value in statistics):
        return None
    if not all(t.is_contiguous() and t.numel() == parameter.numel() for t in tensors):
        return None
    spans = Spans(stack, tensors)
    if not spans.measure():  # the general step finds the fault, or has no overflow
        return None
    span_state = SpanState(spans, store, carried[0], state)
    return Reading(span_state, span_state.read())


class Spans(Stack):
    """The axes are the point, the gradient's tangent part, and the rest of the momentum."""

    def __init__(self, whole: Stack, tensors: list[Tensor]) -> None:
        vars(self).update(vars(whole))
        slices: Slices = whole.geometry.options  # type: ignore[assignment]
        self.whole, self._by_columns = whole, slices.axes == (1,)
        rows = 1 if slices.axes == (1, 2) else whole.layout.rows
        self.tensors = [tensor.view(1, rows, -1) for tensor in tensors]
        count = self.tensors[0].shape[2] if self._by_columns else rows
        self.shape, self.layout = (count, 3), Layout(1, count, 3)
        self.geometry = Geometry(FixedNormSpace, Slices((2,), slices.radius))
        self.new_vector: Tensor | None = None

    def measure(self) -> bool:
        """Find the coordinates, and say whether they are finite."""
        self._found = self.tensors[0].new_empty(1, 15, self.shape[0], dtype=torch.float64)
        total = kernels.span(*self.tensors, self._found, self._by_columns, threads())
        _, self._point, self._gradient, self.vector = self._found.mT.split_with_sizes(
            (6, 3, 3, 3), 2
        )
        return total is not None and math.isfinite(total)

    def points(self, own: bool, master: Tensor | None = None) -> Tensor:
        return self._point

    def gradients(self, own: bool) -> Gathered | None:
        return Gathered(self._gradient, None)

    def write(self, points: Tensor) -> None:
        ends = self._found, points, self.new_vector
        done = kernels.combine(*self.tensors, *ends, self._by_columns, threads())
        assert done is not None
        count_writes(self.params)

    def widened(self, points: Tensor) -> tuple[Stack, Tensor]:
        """Only after `write`."""
        return self.whole, self.whole.points(own=False)


class SpanState(StackState):
    """The momentum in those coordinates, and the statistics of each slice."""

    stack: Spans

    def __init__(self, spans: Spans, whole: StackState, key: str, state: State) -> None:
        self.stack, self.count, self._owns = spans, whole.count, whole.owns
        self._whole, self._key, self._state = whole, key, state

    def read(self) -> State:
        return {
            key: self.stack.vector if key == self._key else value.reshape(1, -1, 1).double()
            for key, value in self._state.items()
        }

    def write(self, new: State, old: State, advance: bool) -> bool:
        spans, whole, key = self.stack, self._whole, self._key
        shape = (1, 1, -1) if spans.whole.geometry.options.axes == (1,) else (1, -1, 1)  # type: ignore[attr-defined]
        changed = {k: v for k, v in new.items() if k != key and v is not old.get(k)}
        statistics = {k: value.to(spans.dtype).reshape(shape) for k, value in changed.items()}
        reshaped = whole.write({**self._state, **statistics}, self._state, advance)
        if key in new and new[key] is not old.get(key):
            reshaped = whole.allocate((key,)) or reshaped
            # `Spans.write` reads the old one and writes the new one, along with the point.
            spans.tensors[2], spans.new_vector = (
                whole.read()[key].view_as(spans.tensors[0]),
                new[key],
            )
        return reshaped
