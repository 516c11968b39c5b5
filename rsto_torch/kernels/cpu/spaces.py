"""Tangent spaces whose projections and retractions are compiled."""

from typing import Any, Self

import torch
from torch import Tensor

from rsto_torch.kernels.cpu import compiled, threads
from rsto_torch.manifolds._adapter import SphereSpace
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._space import Geometry, Layout, Move, Route, Space
from rsto_torch.manifolds.grassmann import GrassmannSpace
from rsto_torch.manifolds.rotation import RotationSpace
from rsto_torch.manifolds.spd import SPDSpace
from rsto_torch.manifolds.stiefel import StiefelSpace

# Beyond these sizes, torch's BLAS is faster.
_MOST_COLUMNS, _MOST_ENTRIES = 64, 2**20
_MOST_FOR_ONE_OF_MANY_THREADS = 2**20  # rows * columns**2


class FusedStiefel(StiefelSpace):
    """See `StiefelSpace`."""

    fused = True
    _skew = True  # whether a tangent vector may turn the basis within its span

    def _tangent(self, first: Tensor, second: Tensor | None, weight: float) -> Tensor | None:
        x, out = self.point, torch.empty_like(self.point)
        done = compiled.project(x, out, first, second, None, weight, self._skew, 0, threads())
        return None if done is None else out

    def project(self, vector: Tensor) -> Tensor:
        tangent = self._tangent(vector, None, 0)
        return super().project(vector) if tangent is None else tangent

    def significant(self, euclidean: Tensor, noise: float) -> tuple[Tensor, Tensor | None]:
        x = self.point
        out, kept = torch.empty_like(x), x.new_empty(x.shape[0], 1, 1)
        done = compiled.project(x, out, euclidean, None, kept, 0, self._skew, noise, threads())
        if done is None:
            return super().significant(euclidean, noise)
        return out, kept if done else None

    def gradient_plus(
        self, euclidean: Tensor, vector: Tensor, weight: float, source: Self | None = None
    ) -> Tensor:
        lazy = source is None or self.options[1] == "projection"
        tangent = self._tangent(euclidean, vector, weight) if lazy else None
        if tangent is None:
            return super().gradient_plus(euclidean, vector, weight, source)
        return tangent

    def towards(self, other: Tensor) -> Tensor:
        tangent = self._tangent(other, self.point, -1)
        return super().towards(other) if tangent is None else tangent

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        if route is not Route.SAFE and self.options[0] == "qr":
            x, out = self.point, torch.empty_like(self.point)
            if (flags := compiled.retract(x, out, vector, scale, threads())) is not None:
                if flags.count(0) == len(flags):
                    return Move(out, 0.0)
                if route is Route.FAST:
                    return Move(out, x.new_tensor(list(flags)).unsqueeze(1))
        return super().retract(vector, scale, route)


class FusedGrassmann(FusedStiefel, GrassmannSpace):
    """See `GrassmannSpace`."""

    _skew = False


class FusedRotation(FusedStiefel, RotationSpace):
    """See `RotationSpace`. Only a move that the kernel flags could change the determinant."""


class FusedSphere(FusedStiefel, SphereSpace):
    """See `SphereSpace`."""


class FusedSPD(SPDSpace):
    """See `SPDSpace`."""

    fused = True

    def gradient(self, euclidean: Tensor) -> Tensor:
        out = torch.empty_like(self.point)
        done = compiled.spd_gradient(self.point, out, euclidean, None, 0, threads())
        return super().gradient(euclidean) if done is None else out

    def gradient_plus(
        self, euclidean: Tensor, vector: Tensor, weight: float, source: Self | None = None
    ) -> Tensor:
        out = torch.empty_like(self.point)
        moved = vector if source is None else self.transport(source, vector)
        done = compiled.spd_gradient(self.point, out, euclidean, moved, weight, threads())
        return super().gradient_plus(euclidean, moved, weight) if done is None else out

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        if self.options[0] == "bounded":
            out = torch.empty_like(self.point)
            error = compiled.spd_retract(self.point, out, vector, scale, threads())
            if error is not None:
                return Move(out, error)
        return super().retract(vector, scale, route)


_TWINS: dict[type[Space], Any] = {
    StiefelSpace: FusedStiefel,
    GrassmannSpace: FusedGrassmann,
    RotationSpace: FusedRotation,
    SphereSpace: FusedSphere,
    SPDSpace: FusedSPD,
}


def has_kernels(geometry: Geometry) -> bool:
    """Whether any kernel steps real points of this kind, at the sizes where that pays."""
    return geometry.space in _TWINS or geometry.space in (Space, FixedNormSpace)


def is_small(count: int, rows: int, columns: int) -> bool:
    """Whether the kernels, which give each matrix one thread, beat BLAS on such tall matrices."""
    busy = count >= threads() or rows * columns**2 <= _MOST_FOR_ONE_OF_MANY_THREADS
    return busy and columns <= _MOST_COLUMNS and rows * columns <= _MOST_ENTRIES


def fused(geometry: Geometry, layout: Layout, parameters: int) -> Geometry:
    """The same geometry, on the kernels if they suit a real stack of this shape on the CPU."""
    columns, rows = sorted(layout[1:3])
    # A lone long column would fill one lane of each vector.
    if geometry.space not in _TWINS or geometry.mixed or (columns == 1 and rows > 64):
        return geometry
    if not is_small(layout.batch * parameters, rows, columns):
        return geometry
    return geometry._replace(space=_TWINS[geometry.space])
