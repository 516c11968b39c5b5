"""Batched tangent spaces for geoopt's manifolds."""

import functools
import math
import re
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds._base import NativeManifold
from rsto_torch.manifolds._factors import maps_at
from rsto_torch.manifolds._orthonormalize import orthonormalize, shortened
from rsto_torch.manifolds._repairs import Maps
from rsto_torch.manifolds._space import Geometry, Layout, Move, Route, Space, nonfinite
from rsto_torch.manifolds.stiefel import StiefelSpace, cayley, half_rotation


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
    metric_varies = True

    def gradient(self, euclidean: Tensor) -> Tensor:
        return euclidean - self.point @ (euclidean.mT @ self.point)

    def euclidean(self, vector: Tensor) -> Tensor:
        # Both this gradient and this retraction count a rotation within the span twice.
        return half_rotation(self.point, vector)

    def gradient_plus(
        self, euclidean: Tensor, vector: Tensor, weight: float, source: Self | None = None
    ) -> Tensor:
        return torch.add(self.gradient(euclidean), self.project(vector), alpha=weight)

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        if route is Route.NO_READ:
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


# TorchScript turns a LinAlgError into a RuntimeError, which only its message tells from a bug.
_BREAKDOWN = re.compile(r"linalg\.\w+: .*(singular|failed to converge|not positive-definite)")

# Their maps decompose matrices, or iterate until a test holds.
_WAITING = (
    *(geoopt.SymmetricPositiveDefinite, geoopt.UpperHalf, geoopt.BoundedDomain),
    *(geoopt.BirkhoffPolytope, geoopt.Stiefel),
)


def _unless_singular(function: Callable[..., Tensor], *args: Any, **options: Any) -> Tensor | None:
    try:
        return function(*args, **options)
    except RuntimeError as error:
        if isinstance(error, torch.linalg.LinAlgError) or _BREAKDOWN.search(str(error)):
            return None
        raise


class GeooptSpace(Space):
    """Any other manifold, through its `Maps`. ``options`` is (manifold, parameter shape).

    A factorisation that breaks down gives NaN, so that the step fails like any other.
    """

    kind = "geoopt"
    metric_varies = True

    @staticmethod
    def waits(options: Any) -> str | None:
        for factor in options[0].modules():
            if isinstance(factor, _WAITING):
                return f"geoopt's {type(factor).__name__}"
            if isinstance(factor, NativeManifold) and factor.ndim > 1:
                geometry = factor._geometry((2,) * factor.ndim)
                if cause := geometry.space.waits(geometry.options):
                    return cause
        return None

    def _shaped(self, stack: Tensor) -> Tensor:
        shape = self.options[1]
        return stack if stack.shape[1:] == shape else stack.reshape(-1, *shape)

    @functools.cached_property
    def _maps(self) -> Maps:
        return maps_at(self.options[0], self._shaped(self.point))

    def _call(
        self,
        function: Callable[..., Tensor],
        *stacks: Tensor,
        failed: float = math.nan,
        **options: Any,
    ) -> Tensor:
        point = self.point
        result = _unless_singular(function, *map(self._shaped, stacks), **options)
        if result is None:
            return torch.full_like(point, failed)
        if result.shape != self._maps.x.shape:
            result = result.expand(self._maps.x.shape)
        if result.shape != point.shape:
            result = result.reshape(point.shape)
        return result if result.dtype == point.dtype else result.to(point.dtype)

    def project(self, vector: Tensor) -> Tensor:
        return self._call(self._maps.project, vector)

    def gradient(self, euclidean: Tensor) -> Tensor:
        return self._call(self._maps.gradient, euclidean)

    def transport(self, source: Self, vector: Tensor) -> Tensor:
        return self._call(source._maps.transport, self.point, vector)

    def carry(self, vector: Tensor, move: Tensor, scale: float, end: Tensor) -> Tensor:
        # The step has been accepted, so NaN would stay in the state for good. The next step, which
        # factorises the same point, reports the breakdown.
        return self._call(self._maps.carry, move, end, vector, scale=scale, failed=0.0)

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        point = self._call(self._maps.retract, vector, scale=scale, route=route)
        return Move(point, None if route is Route.NO_READ else nonfinite(point))

    def log(self, other: Tensor) -> Tensor:
        return self._call(self._maps.log, other)

    def towards(self, other: Tensor) -> Tensor:
        return self._call(self._maps.towards, other)

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        # Without keepdim, the stereographic manifolds broadcast each point against all others.
        shaped = map(self._shaped, (self.point, first, second))
        dots = _unless_singular(self.options[0].inner, *shaped, keepdim=True)
        return self.point.real.new_full((), math.nan) if dots is None else dots.sum().real

    def block_squares(self, vector: Tensor) -> Tensor:
        return self._call(self._maps.squares, vector).real.clamp_min(0)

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
