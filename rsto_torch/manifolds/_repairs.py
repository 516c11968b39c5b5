"""geoopt's maps at some points, mended where one is missing or does something else."""

from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds._linalg import sym
from rsto_torch.manifolds._space import Route, nonfinite
from rsto_torch.manifolds.stiefel import cayley, half_rotation


class Maps:
    """A manifold's own methods. Tensors have the shape of its points, with a leading dimension.

    A gradient or a move that is not finite gives a result that is not.
    """

    def __init__(self, manifold: Any, x: Tensor) -> None:
        self.manifold, self.x = manifold, x

    def gradient(self, euclidean: Tensor) -> Tensor:
        """The Riemannian gradient."""
        # Some manifolds write into the gradient, and some clamp NaN away.
        return self.manifold.egrad2rgrad(self.x, euclidean.clone()) + nonfinite(euclidean)

    def project(self, v: Tensor) -> Tensor:
        """The tangent part; a tangent vector is left as it is."""
        return self.manifold.proju(self.x, v)

    def retract(self, v: Tensor, scale: float, route: Route) -> Tensor:
        """The end of the move ``scale * v``."""
        move = scale * v
        return self.manifold.retr(self.x, move) + nonfinite(move)

    def transport(self, y: Tensor, v: Tensor) -> Tensor:
        """Take a vector to other points; the identity, if they are these."""
        return self.manifold.transp(self.x, y, v)

    def carry(self, move: Tensor, y: Tensor, v: Tensor, scale: float) -> Tensor:
        """What ``retr_transp`` makes of a vector, given that the move ended at ``y``."""
        if self.manifold.retr_transp.__module__.startswith("geoopt."):
            return self.manifold.transp(self.x, y, v)
        return self.manifold.retr_transp(self.x, scale * move, v)[1]

    def towards(self, y: Tensor) -> Tensor:
        """The move that `retract` needs to reach nearby points, to first order."""
        return self.project(y - self.x)

    def log(self, y: Tensor) -> Tensor:
        """``logmap``, or `towards` where that is missing."""
        try:
            return self.manifold.logmap(self.x, y)
        except NotImplementedError:
            return self.towards(y)

    def squares(self, v: Tensor) -> Tensor:
        """``component_inner``, broadcastable to the points."""
        return self.manifold.component_inner(self.x, v)


class Euclidean(Maps):
    """Flat space, which hides nothing."""

    def gradient(self, euclidean: Tensor) -> Tensor:
        return euclidean

    def retract(self, v: Tensor, scale: float, route: Route) -> Tensor:
        return torch.add(self.x, v, alpha=scale)


class Sphere(Maps):
    """Its ``logmap`` clamps short distances, and its ``expmap`` amplifies rounding."""

    def retract(self, v: Tensor, scale: float, route: Route) -> Tensor:
        y = super().retract(v, scale, route)
        return self.manifold.projx(y) if _is_exact(self.manifold) else y

    def log(self, y: Tensor) -> Tensor:
        return self.towards(y)


def _is_exact(manifold: Any) -> bool:
    return type(manifold).retr is type(manifold).expmap


class Stiefel(Maps):
    """Its Cayley transform and its exponential keep the rounding errors of all earlier steps."""

    def retract(self, v: Tensor, scale: float, route: Route) -> Tensor:
        y = super().retract(v, scale, route)
        if not _is_exact(self.manifold):
            return y
        if route is Route.SAFE:
            return self.manifold.projx(y)
        # One Newton-Schulz round, which is enough unless a long move has lost half the digits.
        change = y @ (y.mT @ y) - y
        lost = change.abs() > torch.finfo(y.dtype).eps ** 0.5
        y = torch.add(y, change, alpha=-0.5)
        return y.masked_fill(lost, torch.nan) if route is Route.FAST else y


class CanonicalStiefel(Stiefel):
    """Its ``proju`` changes a tangent vector, and it has no ``transp``."""

    def project(self, v: Tensor) -> Tensor:
        return v - self.x @ sym(self.x.mT @ v)

    def transport(self, y: Tensor, v: Tensor) -> Tensor:
        return type(self)(self.manifold, y).project(v)

    def carry(self, move: Tensor, y: Tensor, v: Tensor, scale: float) -> Tensor:
        return cayley(self.x, scale * move, v)

    def towards(self, y: Tensor) -> Tensor:
        return half_rotation(self.x, super().towards(y))


class Birkhoff(Maps):
    """Its ``proju`` and ``transp`` multiply a vector by the point."""

    def project(self, v: Tensor) -> Tensor:
        return self.manifold.proju(self.x, v / self.x)

    def transport(self, y: Tensor, v: Tensor) -> Tensor:
        return type(self)(self.manifold, y).project(v)


class Siegel(Maps):
    """Its ``proju`` changes a tangent vector, and its ``component_inner`` mixes up a batch."""

    def project(self, v: Tensor) -> Tensor:
        return sym(v)

    def squares(self, v: Tensor) -> Tensor:
        return self.manifold.inner(self.x, v).reshape(*v.shape[:-2], 1, 1)
