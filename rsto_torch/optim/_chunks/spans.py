"""A large weight on a sphere, stepped in the span of each slice's point, gradient and momentum.

Every vector of such a step lies in that span, so the general step runs on three coordinates for
each slice. One kernel finds those, and another writes the result in place. Neither needs a
temporary of the weight's size.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch.kernels import BACKENDS
from rsto_torch.manifolds._fixed_norm import FixedNormSpace, Slices
from rsto_torch.manifolds._space import Geometry
from rsto_torch.optim._chunks.base import Chunk, Inputs, Whole
from rsto_torch.optim._chunks.form import Form
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim._chunks.state import Store
from rsto_torch.optim._hosts.internals import count_writes
from rsto_torch.optim.estimators import Estimator, Momentum, OnePassMomentum
from rsto_torch.optim.estimators.base import State
from rsto_torch.optim.rules import Adam, Rule


def spans_of(store: Store, method: Method) -> "Spans | None":
    """A lone parameter in such coordinates, if its method is known to treat all entries alike."""
    (estimator, rule), (parameter,) = method, store.stack.params
    isotropic = type(rule) is Rule or (type(rule) is Adam and not rule.entrywise)
    if not isotropic or type(estimator) not in (Estimator, Momentum, OnePassMomentum):
        return None
    gradient, carried = parameter.grad, (*estimator.carried, *rule.carried)
    if gradient is None or gradient.layout is not torch.strided or len(carried) != 1:
        return None
    if store.scattered or any(c.full and key != carried[0] for key, c in store.columns.items()):
        return None
    tensors = [Tensor.detach(parameter), gradient, store.read().get(carried[0], gradient)]
    if not all(t.is_contiguous() and t.numel() == parameter.numel() for t in tensors):
        return None
    spans = Spans(store, carried[0], tensors)
    return spans if spans.is_finite else None  # the general step finds the fault, if there is one


class Spans(Chunk):
    """The axes are the point, the gradient's tangent part, and the rest of the momentum."""

    whole: Whole

    def __init__(self, store: Store, key: str, tensors: list[Tensor]) -> None:
        super().__init__(store)
        slices: Any = self.geometry.options
        self._backend = BACKENDS[self.stack.device.type]
        self._key, self._by_columns = key, slices.axes == (1,)
        rows = 1 if slices.axes == (1, 2) else self.form.layout.rows
        self._tensors = [tensor.view(1, rows, -1) for tensor in tensors]
        count = self._tensors[0].shape[2] if self._by_columns else rows
        self.geometry = Geometry(FixedNormSpace, Slices((2,), slices.radius))
        self.form = Form((count, 3), torch.float64, self.geometry)
        self._found = tensors[0].new_empty(1, 15, count, dtype=torch.float64)
        self.is_finite = self._backend.span(self._tensors, self._found, self._by_columns)

    def read(self, own: bool = False) -> Inputs:
        _, point, gradient, vector = self._found.mT.split_with_sizes((6, 3, 3, 3), 2)
        state = {
            key: vector if key == self._key else value.reshape(1, -1, 1).double()
            for key, value in self.store.read().items()
        }
        return Inputs(point, state, self.store.counts.value, [gradient, None, None])

    def stage(self, point: Tensor | None, state: State, old: State) -> list[Write]:
        store, form, tensors = self.store, self.stack.form, list(self._tensors)
        changed = {key: value for key, value in state.items() if value is not old.get(key)}
        if (vector := changed.pop(self._key, None)) is not None and self._key not in old:
            column = self.allocate(self._key, form.full)
            tensors[2] = column.tensors[0].view_as(tensors[0])
        shape = (1, 1, -1) if self._by_columns else (1, -1, 1)
        statistics = {key: value.to(form.dtype).reshape(shape) for key, value in changed.items()}
        ends = self._found, point, vector
        return [
            *self.whole.stage(None, {**store.read(), **statistics}, store.read()),
            partial(self._backend.combine, tensors, ends, self._by_columns),
            partial(count_writes, self.stack.params),
        ]

    def widened(self, point: Tensor) -> tuple[Chunk, Tensor]:
        """Only after the writes."""
        return Whole(self.store), self.stack.gather(self.stack.params, own=False)
