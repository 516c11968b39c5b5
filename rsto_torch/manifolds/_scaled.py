"""Tangent spaces of orthonormal matrices times a scale."""

import functools
from typing import Any, Self

from torch import Tensor

from rsto_torch.manifolds._fixed_norm import slice_dots
from rsto_torch.manifolds._space import Geometry, MatrixSpace, Move, Route, Space


class ScaledSpace(MatrixSpace):
    """``options`` is the unscaled `Geometry`, and the scale: a number, None or "learn".

    A multiple of a matrix has the same tangent vectors as the matrix.
    """

    kind = "scaled stiefel"
    fixes_norm = orthonormal = True
    options: tuple[Geometry, float | str | None]

    @staticmethod
    def waits(options: Any) -> str | None:
        return options[0].space.waits(options[0].options)

    @staticmethod
    def learns(options: Any) -> bool:
        return options[1] == "learn"

    @functools.cached_property
    def scales(self) -> Tensor:
        """That of each matrix: (count, 1, 1)."""
        x, scale = self.point, self.options[1]
        if isinstance(scale, float):
            return x.real.new_full((len(x), 1, 1), scale)
        return (self.along(x) / x.shape[2]).sqrt()

    @functools.cached_property
    def unit(self) -> Space:
        """The spaces at the orthonormal matrices."""
        geometry = self.options[0]._replace(mixed=self.mixed, products=self.products)
        return geometry.at(self.point / self.scales)

    def along(self, vector: Tensor) -> Tensor:
        return slice_dots(self.point, vector, (1, 2))

    def entry_sizes(self) -> Tensor:
        return self.scales * super().entry_sizes()

    def lengths(self) -> Tensor:
        return self.unit.lengths()

    def size(self) -> Tensor:
        return self.scales.square().sum() * self.point.shape[2]

    def project(self, vector: Tensor) -> Tensor:
        return self.unit.project(vector)

    def project_direction(self, vector: Tensor) -> Tensor:
        return self.unit.project_direction(vector)

    def receive(self, carried: Tensor) -> Tensor:
        return self.project(carried)

    def hessian(self, euclidean: Tensor, vector: Tensor, change: Tensor) -> Tensor:
        return self.unit.hessian(euclidean / self.scales, vector, change)

    def gradient_plus(
        self, euclidean: Tensor, vector: Tensor, weight: float, source: Self | None = None
    ) -> Tensor:
        return self.unit.gradient_plus(euclidean, vector, weight)

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        return self._scaled(self.unit.retract(vector / self.scales, scale, route))

    def retract_within(self, vector: Tensor, scale: float, route: Route, length: float) -> Move:
        return self._scaled(self.unit.retract_within(vector / self.scales, scale, route, length))

    def _scaled(self, move: Move) -> Move:
        point, scales = move.point, self.scales
        if not isinstance(self.options[1], float):
            # Nothing remembers the scale, so any bias in the retraction's rounding would add up.
            scales = (self.along(self.point) / slice_dots(point, point, (1, 2))).sqrt()
        return Move(point * scales, move.error)
