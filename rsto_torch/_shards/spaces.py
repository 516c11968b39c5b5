"""Twins of the spaces, for the part of a stack that one rank holds. It may be empty.

`dot` and `size` give this rank's share, which the caller sums. All else is as on whole points.
"""

import math
from typing import Any, Self

import torch
from torch import Tensor

from rsto_torch.manifolds._adapter import GeooptSpace
from rsto_torch.manifolds._fixed_norm import FixedNormSpace, slice_dots
from rsto_torch.manifolds._linalg import polar
from rsto_torch.manifolds._orthonormalize import orthonormalize
from rsto_torch.manifolds._products import overlap, times
from rsto_torch.manifolds._space import Geometry, Move, Route, Space
from rsto_torch.manifolds.stiefel import StiefelSpace


class _Part(Space):
    #: The number of ranks that hold parts of each matrix.
    sharers = 1

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        if not len(self.point):
            return Move(self.point.clone(), 0.0)
        return super().retract(vector, scale, route)

    def retract_within(self, vector: Tensor, scale: float, route: Route, length: float) -> Move:
        if not len(self.point):
            return self.retract(vector, scale, route)
        return super().retract_within(vector, scale, route, length)

    def transport(self, source: Self, vector: Tensor) -> Tensor:
        try:
            return super().transport(source, vector)
        except torch.linalg.LinAlgError:  # on NaN, which must reach the verdict of all ranks
            return torch.full_like(vector, math.nan)


class _Rows(_Part, StiefelSpace):
    """Some rows of tall orthonormal matrices."""

    def normal_part(self, vector: Tensor) -> tuple[Tensor, float]:
        small, factor = super().normal_part(vector)
        return self.split.sum(small), factor

    def block_squares(self, vector: Tensor) -> Tensor:
        return self.split.sum(super().block_squares(vector))

    def nearest(self, matrices: Tensor) -> Tensor:
        basis = orthonormalize(matrices, Route.SAFE, self.split).point
        return times(basis, polar(self.split.sum(overlap(basis, matrices))))

    def size(self) -> Tensor | float:
        return super().size() / self.sharers


class _Slices(_Part, FixedNormSpace):
    """Some slices, or some entries of each."""

    def _dots(self, first: Tensor, second: Tensor) -> Tensor:
        viewed = self._view(first)
        dots = self.across.sum(slice_dots(viewed, self._view(second), self.options.axes))
        return dots if viewed is first else dots.expand(viewed.shape).reshape(first.shape)

    def _slice_length(self) -> int:
        return self.across.sides(self.point)[0]


class _Points(_Part, GeooptSpace):
    """Some points of one of geoopt's manifolds, whose methods need not take an empty batch."""

    def _shaped(self, stack: Tensor) -> Tensor:
        return stack.reshape(len(stack), *self.options[1])

    def _call(self, function: Any, *stacks: Tensor, **options: Any) -> Tensor:
        if not self.point.numel():
            return torch.empty_like(self.point)
        return super()._call(function, *stacks, **options)

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        return super().dot(first, second) if self.point.numel() else self.point.real.sum()

    def size(self) -> Tensor:
        return super().size() / self.sharers


def twin(geometry: Geometry, by_rows: bool, **attributes: Any) -> Geometry:
    """The geometry of a part. ``attributes`` are its ``split``, ``across`` and ``sharers``."""
    space = geometry.space
    part = _Rows if by_rows else {FixedNormSpace: _Slices, GeooptSpace: _Points}.get(space, _Part)
    bases = (part,) if issubclass(part, space) else (part, space)
    return geometry._replace(space=type(space.__name__, bases, attributes))
