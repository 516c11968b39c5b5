"""How far a point is from stationary, relative to the size of its gradients."""

import math

import torch
from torch import Tensor

from rsto_torch._precision import full_precision
from rsto_torch.manifolds._space import Space
from rsto_torch.optim._step.groups import bind_penalty, geometry_in
from rsto_torch.optim._step.stack import Stack
from rsto_torch.optim.rules.proximal import curved_move, flat_move
from rsto_torch.prox import Penalty


class Residual:
    """One parameter's Riemannian gradient, or under a penalty its proximal move over the step.

    It is measured against what does not vanish at a solution: a batch's gradient, and the normal
    part of the full one. Where a solution fits every sample those vanish too, and it is measured
    against the largest that they have been.

    Attributes:
        zeros: The entries that the proximal step last set to zero.
    """

    zeros: Tensor | None = None

    def __init__(self, parameter: Tensor, penalty: Penalty | None, tol: float) -> None:
        geometry = geometry_in({}, parameter)
        self._stack = Stack(
            [parameter], 0, geometry, bind_penalty({"prox": penalty}, parameter, geometry)
        )
        self._vanished, self._largest = max(math.sqrt(tol), 1e-3), 0.0
        self._multiplier: Tensor | None = None

    @torch.no_grad()
    def __call__(self, gradient: Tensor, batch_gradient: Tensor) -> float:
        """The relative residual at the parameter's present value."""
        stack = self._stack
        with full_precision([stack.device.type]):
            space = stack.geometry.at(stack.points(own=False))
            full, batch = (stack.gather([g], own=False) for g in (gradient, batch_gradient))
            vector = space.gradient(full)
            scale = max(_length(space, vector), _length(space, space.gradient(batch)))
            if space.fixes_norm:
                scale = max(scale, _length(Space(space.point), full))
            if stack.penalty is not None:
                scale = max(scale, self._pull(space))
            if not math.isfinite(scale + float(full.abs().sum())):
                return math.inf
            self._largest = max(self._largest, scale)
            if scale < self._vanished * self._largest:
                scale = self._largest
            if stack.penalty is not None and scale:
                vector = self._mapping(space, vector, scale)
            return _length(space, vector) / scale if scale else 0.0

    def _pull(self, space: Space) -> float:
        """The size of the penalty's gradient, if it were in proportion to the point."""
        length = _length(Space(space.point), space.point)
        value = float(self._stack.penalty(self._stack.unpack(space.point)))
        return value / length if length and math.isfinite(value) else 0.0

    def _mapping(self, space: Space, vector: Tensor, scale: float) -> Tensor:
        stack = self._stack
        step = (_length(Space(space.point), space.point) or 1.0) / (2 * scale)
        if stack.flat:
            x, v = stack.unpack(space.point), stack.unpack(vector)
            move = stack.pack(flat_move(x, v, step, stack.penalty))
        else:
            problem = space, stack.layout, vector, step, stack.penalty
            move, result = curved_move(*problem, self._multiplier, blind=False)
            self._multiplier = result.multiplier
        # A sphere's scaling, or a user's prox, may leave a rounding of the entry.
        left = (space.point + space.euclidean(move)).abs()
        zeros = left <= 4 * torch.finfo(stack.dtype).eps * space.point.abs()
        self.zeros = stack.unpack(zeros)[0]
        return move / step


def _length(space: Space, vector: Tensor) -> float:
    """A norm whose square cannot overflow or underflow."""
    largest = float(vector.abs().max())
    if not 0 < largest < math.inf:
        return largest
    unit = vector / largest
    return largest * math.sqrt(max(float(space.dot(unit, unit)), 0.0))
