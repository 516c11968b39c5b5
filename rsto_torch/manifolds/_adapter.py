"""Batched tangent spaces for geoopt's manifolds."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds import _repairs
from rsto_torch.manifolds._base import NativeManifold
from rsto_torch.manifolds._orthonormalize import orthonormalize, shortened
from rsto_torch.manifolds._space import Geometry, Layout, Move, Route, Space, nonfinite
from rsto_torch.manifolds.stiefel import StiefelSpace, cayley


class SphereSpace(StiefelSpace):
    """Unit vectors along the last dimension, as matrices of one column."""

    kind = "sphere"

    @staticmethod
    def layout(shape: tuple[int, ...], ndim: int) -> Layout:
        return Layout(math.prod(shape[:-1]), 1, shape[-1], transposed=True)


class CanonicalSpace(StiefelSpace):
    """geoopt's default Stiefel manifold: the same iterates, with no n × n matrix and no drift.

    geoopt gives it no transport between two points, so that one is by projection.
    """

    kind = "canonical stiefel"

    def gradient(self, euclidean: Tensor) -> Tensor:
        return euclidean - self.point @ (euclidean.mT @ self.point)

    def euclidean(self, vector: Tensor) -> Tensor:
        # Both this gradient and this retraction count a rotation within the span twice.
        return vector - 0.5 * self.point @ (self.point.mT @ vector)

    def gradient_plus(
        self, euclidean: Tensor, vector: Tensor, weight: float, source: Self | None = None
    ) -> Tensor:
        return torch.add(self.gradient(euclidean), self.project(vector), alpha=weight)

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        if route is Route.BLIND:
            vector = shortened(vector, scale)
        return orthonormalize(cayley(self.point, scale * vector, self.point), route)

    def towards(self, other: Tensor) -> Tensor:
        return self.euclidean(super().towards(other))

    def carry(self, vector: Tensor, move: Tensor, scale: float, end: Tensor) -> Tensor:
        return cayley(self.point, scale * move, vector)

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        inside = (self.point.mT @ first) * (self.point.mT @ second)
        return super().dot(first, second) - 0.5 * inside.sum()

    def block_squares(self, vector: Tensor) -> Tensor:
        return super().block_squares(vector) - 0.5 * super().block_squares(self.point.mT @ vector)


class GeooptSpace(Space):
    """Any other manifold, through its own methods. ``options`` is (manifold, parameter shape)."""

    kind = "geoopt"

    def _shaped(self, *stacks: Tensor) -> list[Tensor]:
        return [stack.reshape(-1, *self.options[1]) for stack in stacks]

    def _call(self, method: str, *stacks: Tensor) -> Tensor:
        result = getattr(self.options[0], method)(*self._shaped(self.point, *stacks))
        return self._flat(result)

    def _repaired(self, function: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
        return self._flat(_repairs.by_factor(function, self.options[0], *self._shaped(*stacks)))

    def _flat(self, result: Tensor) -> Tensor:
        return result.reshape(self.point.shape).to(self.point.dtype)

    def project(self, vector: Tensor) -> Tensor:
        return self._repaired(_repairs.project, self.point, vector)

    def gradient(self, euclidean: Tensor) -> Tensor:
        # Some manifolds (Lorentz) write into the gradient, and some clamp NaN away.
        return self._call("egrad2rgrad", euclidean.clone()) + nonfinite(euclidean)

    def transport(self, source: Self, vector: Tensor) -> Tensor:
        return self._repaired(_repairs.transport, source.point, self.point, vector)

    def carry(self, vector: Tensor, move: Tensor, scale: float, end: Tensor) -> Tensor:
        shaped = self._shaped(self.point, scale * move, vector)
        return self._flat(self.options[0].retr_transp(*shaped)[1])

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        # geoopt's factorisations raise on NaN and its clamps hide it, so they never see one.
        move = scale * vector
        good = move.isfinite()
        moved = self._call("retr", torch.where(good, move, 0))
        good = good & moved.isfinite()
        point = self.at(torch.where(good, moved, self.point))._call("projx")
        point = torch.where(good, point, torch.nan)
        return Move(point, None if route is Route.BLIND else nonfinite(point))

    def log(self, other: Tensor) -> Tensor:
        return self._repaired(_repairs.log, self.point, other)

    def towards(self, other: Tensor) -> Tensor:
        return self._repaired(_repairs.towards, self.point, other)

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        # Without keepdim, the stereographic manifolds broadcast each point against all others.
        shaped = self._shaped(self.point, first, second)
        return self.options[0].inner(*shaped, keepdim=True).sum().real

    def block_squares(self, vector: Tensor) -> Tensor:
        return self._repaired(_repairs.squares, self.point, vector).real.clamp_min(0)

    entry_squares = block_squares

    def size(self) -> Tensor:
        return self.point.real.new_full((), self.point.shape[0])


_NATIVE = {
    geoopt.Euclidean: Geometry(),
    geoopt.EuclideanStiefel: Geometry(StiefelSpace, ("qr", "projection")),
    geoopt.EuclideanStiefelExact: Geometry(StiefelSpace, ("exp", "projection")),
    geoopt.CanonicalStiefel: Geometry(CanonicalSpace),
    geoopt.Sphere: Geometry(SphereSpace, ("qr", "projection")),
    geoopt.SphereExact: Geometry(SphereSpace, ("exp", "projection")),
}


def geometry_of(manifold: Any, shape: tuple[int, ...]) -> Geometry:
    """The geometry of a parameter on any geoopt manifold, or on none."""
    if manifold is None:
        return Geometry()
    if isinstance(manifold, NativeManifold):
        return manifold._geometry(tuple(shape))
    # Exact types only: a subclass may have changed anything.
    if type(manifold) in _NATIVE and getattr(manifold, "projector", None) is None:
        return _NATIVE[type(manifold)]
    return Geometry(GeooptSpace, (manifold, tuple(shape)))
