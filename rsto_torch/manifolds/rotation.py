"""Rotations: orthogonal matrices with determinant +1."""

from collections.abc import Sequence

import torch
from torch import Tensor

from rsto_torch._precision import compute_dtype
from rsto_torch.manifolds._base import Check, choose
from rsto_torch.manifolds._linalg import polar
from rsto_torch.manifolds._mean import karcher, logs_of
from rsto_torch.manifolds._orthonormalize import orthonormalize
from rsto_torch.manifolds._rotation_log import rotation_log
from rsto_torch.manifolds._space import Move, Route
from rsto_torch.manifolds.stiefel import Orthonormal, StiefelSpace


def _is_reflection(x: Tensor) -> Tensor:
    return torch.linalg.slogdet(x.detach().to(compute_dtype(x.dtype))).sign < 0


def _proper(x: Tensor) -> Tensor:
    """Turn round the last column of each reflection: the one that QR determines least well."""
    last = torch.arange(x.shape[-1], device=x.device) == x.shape[-1] - 1
    return torch.where(_is_reflection(x).view(-1, 1, 1) & last, -x, x)


class RotationSpace(StiefelSpace):
    """Square Stiefel matrices, kept in the component of the identity."""

    kind = "rotation"

    def nearest(self, matrices: Tensor) -> Tensor:
        return polar(matrices, proper=True)

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        # No exact move changes the sign, but the rounding error of a long one can.
        point, error = super().retract(vector, scale, route)
        return Move(_proper(point), error)

    def log(self, other: Tensor) -> Tensor:
        return self.point @ rotation_log(self.point.mT @ other)


def _mean(points: Tensor, weights: Tensor) -> Tensor:
    points = polar(points)
    start = polar((weights * points).sum(0), proper=True)
    return karcher(RotationSpace(start, ("exp", "projection")), logs_of(points), weights)


class Rotation(Orthonormal):
    """The rotation group SO(n), with the Euclidean metric.

    A turn by the angle t in one plane has the length √2 t. Vectors are transported by projection.

    Args:
        retraction: ``"qr"`` (the fastest), ``"polar"``, ``"cayley"`` or ``"exp"``.
    """

    name = "Rotation"
    _space = RotationSpace
    _takes_complex = False

    def __init__(self, retraction: str = "qr") -> None:
        choose("retraction", retraction, ("qr", "polar", "cayley", "exp"))
        super().__init__(retraction, "projection")

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The shortest tangent vector at ``x`` that reaches ``y``; one of them, at a half turn."""
        return self._map(lambda space, y: space.log(y), x, y)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The geodesic distance; its gradient at distance zero is zero."""
        return self._reduce(
            lambda space, y: torch.linalg.matrix_norm(space.log(y)), x, y, keepdim=keepdim
        )

    def mean(self, points: Tensor, weights: Tensor | Sequence[float] | None = None) -> Tensor:
        """The Riemannian mean over the first dimension. Autograd does not track it."""
        return self._mean(points, weights, _mean)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return _proper(orthonormalize(noise, Route.SAFE).point)

    def _reflections(self, x: Tensor) -> Tensor:
        return _is_reflection(self._geometry(x.shape).layout(x.shape).pack(x))

    def _violation(self, x: Tensor) -> Tensor:
        # A reflection is at the distance 2 from the nearest rotation.
        distance = super()._violation(x)
        return distance + 2 * self._reflections(x).view(distance.shape)

    def _fault(self, x: Tensor, slack: float) -> str | None:
        if self._reflections(x).any():
            return f"its determinant is negative, and its distance {self._violation(x).max():.3g}"
        return super()._fault(x, slack)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Check:
        ok, reason = super()._check_shape(shape, name)
        if ok and len(set(self._geometry(shape).layout(shape)[1:3])) > 1:
            return False, f"`{name}` has shape {tuple(shape)}, but must hold square matrices"
        return ok, reason
