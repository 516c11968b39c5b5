"""The maps of geoopt's most used manifolds, with the same values in fewer operations."""

import functools

import torch
from torch import Tensor

from rsto_torch.manifolds._linalg import anywhere, eye_like, sym
from rsto_torch.manifolds._repairs import Maps
from rsto_torch.manifolds._space import Route
from rsto_torch.manifolds.spd import SPDSpace


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


class _Direct(Maps):
    def carry(self, move: Tensor, y: Tensor, v: Tensor, scale: float) -> Tensor:
        return self.transport(y, v)


class Stereographic(_Direct):
    """The Poincaré ball and its relatives, whose metric is (2 / (1 + k |x|²))² times Euclid's."""

    @functools.cached_property
    def _k(self) -> Tensor:
        return self.manifold.k

    @functools.cached_property
    def _kxx(self) -> Tensor:
        return _dot(self.x, self.x) * self._k

    @functools.cached_property
    def _conformal(self) -> Tensor:
        return (self._kxx + 1).clamp_min(1e-15)

    @functools.cached_property
    def _inverse_metric(self) -> Tensor:
        return (self._conformal * 0.5).square()

    def gradient(self, euclidean: Tensor) -> Tensor:
        return euclidean * self._inverse_metric

    def retract(self, v: Tensor, scale: float, route: Route) -> Tensor:
        return self._inside(torch.add(self.x, v, alpha=scale))

    def _inside(self, y: Tensor) -> Tensor:
        edge = 1 - (4e-3 if y.dtype == torch.float32 else 1e-5)
        norm = torch.linalg.vector_norm(y, dim=-1, keepdim=True)
        excess = norm * (self._k * -(edge**-2)).clamp_min(1e-30).sqrt()
        # The first term turns an overflow, which would put the point at the origin, into NaN.
        return torch.addcdiv(norm - norm, y, excess.clamp_min(1))

    def transport(self, y: Tensor, v: Tensor) -> Tensor:
        # The gyration gyr[y, -x], times the ratio of the conformal factors.
        x, ky = self.x, y * self._k
        kyy, kxy, kyv, kxv = _dot(ky, y), _dot(ky, x), _dot(ky, v), _dot(x, v) * self._k
        twice = kxy * 2 + 1
        divisor = torch.addcmul(twice, kyy, self._kxx).clamp_min(1e-15)
        along_y = torch.addcmul(kxv * twice, kyv, self._kxx, value=-1)
        along_x = torch.addcmul(kyv, kxv, kyy)
        turn = torch.addcmul(along_y * y, along_x, x, value=-1)
        ratio = (kyy + 1).clamp_min(1e-15) / self._conformal
        return torch.addcdiv(v, turn, divisor, value=2) * ratio

    def squares(self, v: Tensor) -> Tensor:
        return _dot(v, v) / self._inverse_metric


class StereographicExact(Stereographic):
    """The same, with the exponential as the retraction."""

    def retract(self, v: Tensor, scale: float, route: Route) -> Tensor:
        k, move = self._k, scale * v
        length = torch.linalg.vector_norm(move, dim=-1, keepdim=True).clamp_min(1e-15)
        length = length * k.abs().clamp_min(1e-30).sqrt()
        angle = length / self._conformal
        tangent = torch.where(k < 0, angle.tanh(), angle.tan())
        y = move * torch.addcdiv(length - length, tangent, length)  # NaN if the length overflowed
        # Möbius addition.
        ky = y * k
        kyy, shared = _dot(ky, y), torch.rsub(_dot(ky, self.x), 1, alpha=2)
        total = torch.addcmul(self._conformal * y, shared - kyy, self.x)
        return self._inside(total / torch.addcmul(shared, kyy, self._kxx).clamp_min(1e-15))


class Lorentz(_Direct):
    """The hyperboloid <x, x> = -k."""

    @functools.cached_property
    def _signs(self) -> Tensor:
        signs = self.x.new_ones(self.x.shape[-1])
        signs[0].neg_()
        return signs

    @functools.cached_property
    def _dual(self) -> Tensor:
        return self.x * self._signs

    @functools.cached_property
    def _normal(self) -> Tensor:
        return self.x / self.manifold.k

    def gradient(self, euclidean: Tensor) -> Tensor:
        return torch.addcmul(euclidean * self._signs, _dot(self.x, euclidean), self._normal)

    def project(self, v: Tensor) -> Tensor:
        return torch.addcmul(v, _dot(self._dual, v), self._normal)

    def retract(self, v: Tensor, scale: float, route: Route) -> Tensor:
        k, move = self.manifold.k, self.project(scale * v)
        angle = (self.squares(move).clamp_min(1e-8) / k).sqrt()
        space = torch.addcmul(angle.cosh() * self.x, angle.sinh() / angle, move)[..., 1:]
        # The time coordinate follows from the others, which keeps the point on the hyperboloid.
        return torch.cat([(_dot(space, space) + k).sqrt(), space], -1)

    def transport(self, y: Tensor, v: Tensor) -> Tensor:
        # Written in the step y - x, since <x, y> and <y, v> cancel far from the origin.
        step = y - self.x
        dual = step * self._signs
        divisor = torch.add(_dot(dual, step).clamp_min(0), self.manifold.k, alpha=4)
        # Like geoopt, turn only the tangent part: its SGD starts with a momentum that has another.
        return torch.addcmul(v, _dot(dual, self.project(v)) / divisor, self.x + y, value=2)

    def squares(self, v: Tensor) -> Tensor:
        return _dot(v * self._signs, v)


def _matrices(x: Tensor) -> Tensor:
    return x.flatten(0, -3)


class SPD(_Direct):
    """The affine-invariant metric, with the retraction X + ξ + ξ X⁻¹ ξ / 2."""

    def _shaped(self, matrices: Tensor) -> Tensor:
        return matrices if self.x.ndim == 3 else matrices.reshape(self.x.shape)

    @functools.cached_property
    def _point(self) -> Tensor:
        return _matrices(self.x)

    @functools.cached_property
    def _inverse(self) -> Tensor:
        return torch.linalg.inv_ex(self._point).inverse

    def gradient(self, euclidean: Tensor) -> Tensor:
        return self._shaped(sym(self._point.bmm(_matrices(euclidean)).bmm(self._point)))

    def retract(self, v: Tensor, scale: float, route: Route) -> Tensor:
        move = scale * _matrices(v)
        y = sym(torch.baddbmm(self._point + move, move.bmm(self._inverse), move, alpha=0.5))
        if route is Route.FAST:
            y = y.masked_fill(torch.linalg.cholesky_ex(y).info.any(), torch.nan)
        elif route is Route.SAFE:
            # Only rounding makes an eigenvalue negative. projx mends that, and adds its own error.
            failed = torch.linalg.cholesky_ex(y).info.view(-1, 1, 1) != 0
            y = torch.where(failed, sym(anywhere(self.manifold.projx, y)), y)
        return self._shaped(y)

    def transport(self, y: Tensor, v: Tensor) -> Tensor:
        # E v Eᵀ, where E = (Y X⁻¹)^½ = L (L⁻¹ Y L⁻ᵀ)^½ L⁻¹.
        factor = SPDSpace(self._point).factor
        whiten = torch.linalg.solve_triangular(factor, eye_like(factor), upper=False)
        values, vectors = anywhere(torch.linalg.eigh, whiten.bmm(_matrices(y)).bmm(whiten.mT))
        root = factor.bmm(vectors * values.abs().sqrt().unsqueeze(1)).bmm(vectors.mT.bmm(whiten))
        return self._shaped(sym(root.bmm(_matrices(v)).bmm(root.mT)))

    def squares(self, v: Tensor) -> Tensor:
        relative = self._shaped(self._inverse.bmm(_matrices(v)))
        return (relative * relative.mT).sum((-2, -1), keepdim=True)
