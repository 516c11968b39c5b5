"""Subspaces, each represented by an orthonormal basis."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from rsto_torch.manifolds._base import choose
from rsto_torch.manifolds._linalg import angle_over_sine, eye_like, polar, spectral
from rsto_torch.manifolds._mean import karcher, logs_of
from rsto_torch.manifolds._split import Split
from rsto_torch.manifolds.stiefel import Orthonormal, StiefelSpace


def _angle_over_sine_slope(cosine: Tensor) -> Tensor:
    gap = 1 - cosine
    series = -1 / 3 - gap * (4 / 15 + gap * 6 / 35)
    exact = (cosine * angle_over_sine(cosine) - 1) / (gap * (1 + cosine))
    return torch.where(gap < torch.finfo(gap.dtype).eps ** 0.25, series, exact)


def _stretch(cosines: Tensor) -> Tensor:
    """t / sin t of the Hermitian part of each matrix; a complex one goes by its real embedding."""
    if not cosines.is_complex():
        return spectral(cosines, angle_over_sine, _angle_over_sine_slope)
    real, imag, size = cosines.real, cosines.imag, cosines.shape[-1]
    embedded = torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2)
    return torch.complex(*_stretch(embedded)[..., :size].split(size, -2))


def _alignment(basis: Tensor, target: Tensor, split: Split) -> Tensor:
    """The change of basis that brings ``basis`` nearest to ``target``; free, at right angles."""
    return polar(split.sum(basis.mH @ target), floor=torch.finfo(basis.dtype).eps ** 0.5)


class GrassmannSpace(StiefelSpace):
    """Vectors are horizontal: orthogonal to the subspace itself."""

    kind = "grassmann"

    def normal_part(self, vector: Tensor) -> tuple[Tensor, float]:
        return self._own.overlap(self.point, vector), 1.0

    def log(self, other: Tensor) -> Tensor:
        # In the basis nearest to ours, the overlap's eigenvalues are the principal cosines.
        aligned = other @ _alignment(other, self.point, self.split)
        cosines = self.split.sum(self.point.mH @ aligned)
        return self.project(aligned - self.point) @ _stretch(cosines)

    def transport(self, source: Self, vector: Tensor) -> Tensor:
        if self.options[1] == "projection":
            return self.project(vector)
        rotation = _alignment(self.point, source.point, self.split)
        aligned = self.point @ rotation
        middle = eye_like(aligned) + self.split.sum(source.point.mH @ aligned)
        weights = torch.linalg.solve_ex(middle, self.split.sum(aligned.mH @ vector)).result
        return (vector - (source.point + aligned) @ weights) @ rotation.mH

    def carry(self, vector: Tensor, move: Tensor, scale: float, end: Tensor) -> Tensor:
        return vector if self.options[1] == "projection" else self.at(end).transport(self, vector)

    def gradient_plus(
        self, euclidean: Tensor, vector: Tensor, weight: float, source: Self | None = None
    ) -> Tensor:
        if source is not None and self.options[1] == "parallel":
            vector = self.transport(source, vector)
        return super().gradient_plus(euclidean, vector, weight)


def _mean(points: Tensor, weights: Tensor) -> Tensor:
    points = polar(points)
    # The start is the leading subspace of the mean projector, which is never formed.
    joined = (points * weights.sqrt()).permute(1, 2, 0, 3).flatten(2)
    start = torch.linalg.svd(joined, full_matrices=False).U[..., : points.shape[-1]].contiguous()
    return karcher(GrassmannSpace(start, ("polar", "projection")), logs_of(points), weights)


class Grassmann(Orthonormal):
    """Real or complex subspaces, as matrices with orthonormal columns (rows, if wide).

    The loss must depend on the span alone.

    Args:
        retraction: ``"qr"`` (the fastest), ``"polar"`` or ``"exp"``.
        transport: ``"projection"``, or ``"parallel"`` along the shortest geodesic.
    """

    name = "Grassmann"
    _space = GrassmannSpace

    def __init__(self, retraction: str = "qr", transport: str = "projection") -> None:
        super().__init__(
            choose("retraction", retraction, ("qr", "polar", "exp")),
            choose("transport", transport, ("projection", "parallel")),
        )

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The tangent vector at ``x`` whose geodesic reaches the span of ``y``."""
        return self._map(lambda space, y: space.log(y), x, y)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The norm of the principal angles between two subspaces."""
        return self._reduce(
            lambda space, y: torch.linalg.matrix_norm(space.log(y)), x, y, keepdim=keepdim
        )

    def mean(self, points: Tensor, weights: Tensor | Sequence[float] | None = None) -> Tensor:
        """The Riemannian mean over the first dimension. Autograd does not track it."""
        return self._mean(points, weights, _mean)
