"""Symmetric positive-definite matrices with the affine-invariant metric."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from rsto_torch._precision import compute_dtype
from rsto_torch.manifolds._base import Check, MatrixManifold, choose
from rsto_torch.manifolds._linalg import anywhere, eye_like, polar, spectral, sym
from rsto_torch.manifolds._mean import karcher
from rsto_torch.manifolds._space import MatrixSpace, Move, Route, above_noise, nonfinite


class SPDSpace(MatrixSpace):
    """Whitened coordinates: with X = L Lᵀ, the vector L W Lᵀ is kept as W.

    In them the metric is Euclidean, and keeping W is an isometric transport.
    """

    kind = "spd"

    @staticmethod
    def waits(options: Any) -> str | None:
        if options[0] == "exp":
            return "retraction='exp'"
        return "transport='parallel'" if options[1] == "parallel" else None

    @functools.cached_property
    def factor(self) -> Tensor:
        """The Cholesky factor; NaN for a matrix that has none."""
        factor, failed = torch.linalg.cholesky_ex(self.point)
        return factor * factor.new_ones(()).where(failed == 0, torch.nan).view(-1, 1, 1)

    def _solve(self, other: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, other, upper=False)

    def coordinates(self, ambient: Tensor) -> Tensor:
        return self._solve(self._solve(ambient).mT).mT

    def ambient(self, vector: Tensor) -> Tensor:
        return sym(self.factor @ vector @ self.factor.mT)

    def project(self, vector: Tensor) -> Tensor:
        return sym(vector)

    def gradient(self, euclidean: Tensor) -> Tensor:
        return sym(torch.bmm(torch.bmm(self.factor.mT, euclidean), self.factor))

    def hessian(self, euclidean: Tensor, vector: Tensor, change: Tensor) -> Tensor:
        return self.gradient(change) + sym(vector @ self.gradient(euclidean))

    def significant(self, euclidean: Tensor, noise: float) -> tuple[Tensor, Tensor | None]:
        symmetric = sym(euclidean)
        kept = above_noise(self.block_squares(symmetric), self.block_squares(euclidean), noise**2)
        return self.gradient(symmetric).mul_(kept), kept

    def transport(self, source: Self, vector: Tensor) -> Tensor:
        if self.options[1] == "cholesky":
            return vector
        rotation = polar(source._solve(self.factor))
        return sym(rotation.mT @ vector @ rotation)

    def carry(self, vector: Tensor, move: Tensor, scale: float, end: Tensor) -> Tensor:
        return self.at(end).transport(self, vector)

    def log(self, other: Tensor) -> Tensor:
        return spectral(self.coordinates(other), torch.log, torch.reciprocal)

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        step, factor, retraction = scale * vector, self.factor, self.options[0]
        if retraction == "second_order":
            point = self.point + self.ambient(torch.baddbmm(step, step, step, alpha=0.5))
        else:
            half = spectral(step / 2, torch.exp, torch.exp) if retraction == "exp" else _half(step)
            root = torch.bmm(factor, half)
            point = torch.bmm(root, root.mT)
        point = sym(point)
        if route is Route.NO_READ:
            return Move(point, None)
        failed = torch.linalg.cholesky_ex(point.detach()).info
        return Move(point, nonfinite(point) + failed.max())


def _half(step: Tensor) -> Tensor:
    """exp(step / 2) to second order, after shrinking the step's eigenvalues into (-2, 2).

    There the polynomial is positive and increasing, so the move never turns round. The shrinking
    is smooth, and of fifth order on short steps.
    """
    square = torch.bmm(step, step)
    excess = square.square().sum((1, 2), keepdim=True) / 16
    # The last term turns an overflow, which would shrink the step to nothing, into NaN.
    shrink = (1 + excess).pow(-0.25) + (excess - excess).detach()
    return torch.addcmul(
        eye_like(step), shrink, torch.addcmul(step, shrink, square, value=0.25), value=0.5
    )


def _log_of_square(root: Tensor) -> Tensor:
    """log(root rootᵀ), without the product, which would square the condition number."""
    left, values, _ = torch.linalg.svd(root.nan_to_num(0, 0, 0))
    logs = 2 * values.log() + 0 * root.sum(-1)
    return sym((left * logs.unsqueeze(-2)) @ left.mT)


def _mean(points: Tensor, weights: Tensor) -> Tensor:
    roots, failed = torch.linalg.cholesky_ex(sym(points))
    if failed.any():
        raise ValueError(
            "One of the points is singular to rounding. Add a multiple of the identity to it."
        )
    start = (weights * _log_of_square(roots)).sum(0)
    values = torch.linalg.eigvalsh(start)
    # A matrix holds its smallest eigenvalue only to eps times its condition number.
    noise = (values[:, -1] - values[:, 0]).exp() * (10 * torch.finfo(start.dtype).eps)
    space = SPDSpace(spectral(start, torch.exp, torch.exp), ("exp", "cholesky"))
    return karcher(
        space,
        lambda at: _log_of_square(at._solve(roots)),
        weights,
        noise.clamp(max=1e-2).view(-1, 1, 1),
    )


class SPD(MatrixManifold):
    """Symmetric positive-definite matrices, with the affine-invariant metric.

    Args:
        retraction: ``"bounded"`` agrees with the exponential map to second order, needs no
            eigendecomposition, never turns round, and scales no direction by less than 1/4 or
            more than 25/4 in one step. ``"exp"`` is exact. ``"second_order"`` is the papers'
            X + ξ + ξ X⁻¹ ξ / 2, which turns round on long steps.
        transport: ``"parallel"``, or ``"cholesky"``, which keeps L⁻¹ ξ L⁻ᵀ fixed and costs
            nothing. Both are isometric. The default is ``"cholesky"`` with ``"bounded"``, and
            ``"parallel"`` otherwise.
    """

    name = "SPD"
    _space = SPDSpace

    def __init__(self, retraction: str = "bounded", transport: str | None = None) -> None:
        if transport is None:
            transport = "cholesky" if retraction == "bounded" else "parallel"
        super().__init__(
            choose("retraction", retraction, ("bounded", "exp", "second_order")),
            choose("transport", transport, ("cholesky", "parallel")),
        )

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The tangent vector at ``x`` whose geodesic reaches ``y``."""
        return self._map(lambda space, y: space.ambient(space.log(y)), x, y)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The geodesic distance; its gradient at distance zero is zero."""

        def distance(space: SPDSpace, y: Tensor) -> Tensor:
            if x.ndim == 2 and y.shape[0] > 1:  # one factor, and two large products, serve all
                inverse = space.at(space.point[:1])._solve(eye_like(y))[0].mT
                whitened = (y @ inverse).mT @ inverse
            else:
                whitened = space.coordinates(y)
            values = anywhere(torch.linalg.eigvalsh, sym(whitened))
            return torch.linalg.vector_norm(values.log(), dim=-1)

        return self._reduce(distance, x, y, keepdim=keepdim)

    def mean(self, points: Tensor, weights: Tensor | Sequence[float] | None = None) -> Tensor:
        """The Riemannian mean over the first dimension. Autograd does not track it."""
        return self._mean(points, weights, _mean)

    def projx(self, x: Tensor) -> Tensor:
        """The symmetric part, with every eigenvalue raised until it is safely positive."""
        eps = torch.finfo(x.dtype).eps

        def lift(values: Tensor) -> Tensor:
            largest = values.abs().amax(-1, keepdim=True)
            if (largest == 0).any():
                raise ValueError(
                    "A matrix whose symmetric part has rank 0 has no nearest positive-definite "
                    "matrix. Start from torch.eye, or from SPDParameter.random."
                )
            return torch.where(values > 4 * eps * largest, 0, largest * eps**0.5 - values)

        def slope(values: Tensor) -> Tensor:
            return -lift(values).sign()

        return self._map(lambda space: sym(space.point) + spectral(space.point, lift, slope), x)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return spectral(noise * (0.5 / noise.shape[-1]) ** 0.5, torch.exp, torch.exp)

    def _violation(self, x: Tensor) -> Tensor:
        x = x.to(compute_dtype(x.dtype))
        negative = anywhere(torch.linalg.eigvalsh, sym(x)).clamp(max=0)
        return torch.hypot(torch.linalg.matrix_norm(x - sym(x)), negative.norm(dim=-1))

    def _fault(self, x: Tensor, slack: float) -> str | None:
        tolerance = max(slack, torch.finfo(x.dtype).eps ** 0.5 / 4)
        stored, x = x.dtype, x.to(compute_dtype(x.dtype))
        lifted = x
        if slack and stored != x.dtype:
            # Rounding a good float32 iterate to half precision moves its eigenvalues by this much.
            lifted = x + torch.diag_embed(x.abs().sum(-1) * (torch.finfo(stored).eps / 2))
        skew = torch.linalg.matrix_norm(x - sym(x)) > tolerance * torch.linalg.matrix_norm(x)
        if not (skew.any() or torch.linalg.cholesky_ex(lifted).info.any()):
            return None
        return (
            f"it is not {'symmetric' if skew.any() else 'positive definite'}: its distance is "
            f"{self._violation(x).max():.3g} and its smallest eigenvalue "
            f"{anywhere(torch.linalg.eigvalsh, sym(x)).min():.3g}"
        )

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Check:
        if self.ndim != 2 or (len(shape) >= 2 and shape[-1] != shape[-2]):
            return False, f"`{name}` has shape {tuple(shape)}, but must hold square matrices"
        return super()._check_shape(shape, name)
