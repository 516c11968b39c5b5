"""Matrices whose largest singular value is at most a radius."""

import math
from numbers import Real

import torch
from torch import Tensor

from rsto_torch._precision import compute_dtype
from rsto_torch.manifolds._base import MatrixManifold
from rsto_torch.manifolds._clipping import clipped
from rsto_torch.manifolds._linalg import anywhere, eye_like
from rsto_torch.manifolds._space import Geometry, MatrixSpace, Move, Route


class BallSpace(MatrixSpace):
    """Flat, with a projection after each move. ``options`` is the radius."""

    kind = "spectral ball"
    isotropic = True

    @property
    def scales(self) -> float:
        """As `ScaledSpace.scales`."""
        return self.options

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        return clipped(torch.add(self.point, vector, alpha=scale), self.options, route)

    def size(self) -> float:
        return self.point.shape[0] * self.point.shape[2] * self.options**2

    def entry_sizes(self) -> Tensor | float:
        return self.options * super().entry_sizes()


class SpectralBall(MatrixManifold):
    """Real matrices whose largest singular value is at most ``radius``.

    It is a convex set: every direction is allowed, and a step is followed by the projection that
    lowers each larger singular value to the radius. The one-gradient optimizers take it.

    Args:
        radius: A positive number. With 1, a linear layer is 1-Lipschitz.
    """

    name = "SpectralBall"
    _space = BallSpace
    radius: float

    def __init__(self, radius: float = 1.0) -> None:
        if isinstance(radius, bool) or not isinstance(radius, Real):
            raise TypeError(f"radius must be a number, not {radius!r}.")
        if not 0 < float(radius) < math.inf:
            raise ValueError(f"radius must be positive and finite, not {radius}.")
        super().__init__("projection", "identity")
        self.radius = float(radius)

    def extra_repr(self) -> str:
        return f"radius={self.radius}"

    def _geometry(self, shape: tuple[int, ...]) -> Geometry:
        return Geometry(BallSpace, self.radius, self.ndim)

    def projx(self, x: Tensor) -> Tensor:
        """The nearest point."""
        return self._map(lambda space: clipped(space.point, self.radius, Route.SAFE).point, x)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The way from ``x`` to ``y``, which is straight."""
        return y - x

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The Frobenius norm of that."""
        return self.norm(x, y - x, keepdim=keepdim)

    def _from_noise(self, noise: Tensor) -> Tensor:
        """Its singular values spread from near zero to about the radius."""
        usual = sum(side**0.5 for side in noise.shape[1:])
        return clipped(noise * (self.radius / usual), self.radius, Route.SAFE).point

    def _grams(self, x: Tensor) -> Tensor:
        tall = self._geometry(x.shape).layout(x.shape).pack(x.to(compute_dtype(x.dtype)))
        return torch.bmm((tall := tall / self.radius).mT, tall)

    def _violation(self, x: Tensor) -> Tensor:
        largest = anywhere(torch.linalg.eigvalsh, self._grams(x).nan_to_num())[:, -1]
        return (largest.clamp_min(1).sqrt() - 1).view(x.shape[: -self.ndim]) * self.radius

    def _fault(self, x: Tensor, slack: float) -> str | None:
        grams = self._grams(x)
        rounding = torch.finfo(grams.dtype).eps * (64 + 4 * grams.shape[1] ** 0.5)
        tolerance = max(slack, rounding + 2 * torch.finfo(x.dtype).eps)
        room = (1 + tolerance) ** 2 * eye_like(grams) - grams
        if room.isfinite().all() and not torch.linalg.cholesky_ex(room).info.any():
            return None
        return (
            f"its distance, by which its largest singular value is above {self.radius:g}, is "
            f"{self._violation(x).max():.3g}"
        )
