"""Matrices with orthonormal columns, or rows if they are wide."""

import functools
import math
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from rsto_torch._precision import compute_dtype
from rsto_torch.manifolds._base import MatrixManifold, checked_size, choose
from rsto_torch.manifolds._linalg import anywhere, eye_like, gram_distance, polar, real_product
from rsto_torch.manifolds._orthonormalize import SHORT_MOVES, orthonormalize, polish, shortened
from rsto_torch.manifolds._products import Products, times
from rsto_torch.manifolds._scaled import ScaledSpace
from rsto_torch.manifolds._space import Geometry, MatrixSpace, Mixed, Move, Route
from rsto_torch.manifolds._split import WHOLE, Split

#: Half precision will do for a projection while the normal part is at most so many tangent ones.
MOSTLY_NORMAL = 2.0


def cayley(x: Tensor, w: Tensor, v: Tensor, split: Split = WHOLE) -> Tensor:
    """Apply the Cayley transform of ``w xᵀ - x wᵀ`` to ``v``, by Woodbury's identity."""
    left, right = torch.cat([w, x], -1), torch.cat([x, -w], -1)
    core, image = split.sum(right.mH @ left), split.sum(right.mH @ v)
    return v + left @ torch.linalg.solve_ex(eye_like(core) - 0.5 * core, image).result


def half_rotation(x: Tensor, v: Tensor, split: Split = WHOLE) -> Tensor:
    """Halve the part of ``v`` in the span of ``x``, which the Cayley transform counts twice."""
    return v - 0.5 * x @ split.sum(x.mH @ v)


def _geodesic(x: Tensor, u: Tensor, split: Split = WHOLE) -> Tensor:
    """The closed form of Edelman, Arias and Smith, balanced so that long steps stay accurate."""
    length = split.norm(torch.linalg.matrix_norm(u.detach(), keepdim=True)).clamp_min(1)
    turn, unit = split.sum(x.mH @ u), u / length
    top = torch.cat([turn, split.sum(-unit.mH @ u)], -1)
    bottom = torch.cat([length * eye_like(x), turn], -1)
    flow = anywhere(torch.linalg.matrix_exp, torch.cat([top, bottom], -2))[..., : x.shape[-1]]
    # The shift avoids torch's formula for small matrices, which loses digits in float64.
    back = anywhere(torch.linalg.matrix_exp, eye_like(x) - turn) / math.e
    return torch.cat([x, unit], -1) @ (flow @ back)


class StiefelSpace(MatrixSpace):
    """The Euclidean metric, with transport by projection."""

    kind = "stiefel"
    fixes_norm = orthonormal = True

    @staticmethod
    def waits(options: Any) -> str | None:
        if options and options[0] in ("polar", "exp"):
            return f"retraction={options[0]!r}"
        return "transport='parallel'" if options and options[1] == "parallel" else None

    @property
    def unit(self) -> Self:
        """As `ScaledSpace.unit`."""
        return self

    def lengths(self) -> Tensor:
        return real_product(self.point, self.point).sum(1)

    @functools.cached_property
    def _own(self) -> Products:
        """Those with the points."""
        return self.products()

    def _freed(self) -> Products:
        """Others, once what those may keep of the points has been dropped."""
        self.__dict__.pop("_own", None)
        return self.products()

    def normal_part(self, vector: Tensor) -> tuple[Tensor, float]:
        """``(s, c)`` such that the normal part of a vector is ``c * point @ s``."""
        inside = self._own.overlap(self.point, vector)
        return inside + inside.mH, 0.5

    @functools.cached_property
    def rounded(self) -> Self:
        """The spaces of bfloat16 vectors, at the points rounded to that."""
        return type(self)(self.point.bfloat16(), self.options)

    def _rough(self, vector: Tensor) -> tuple[Tensor, Tensor, float]:
        """The tangent part by products in bfloat16, and the `normal_part`."""
        small, factor = self.rounded.normal_part(vector.bfloat16())
        return torch.sub(vector, times(self.rounded.point, small), alpha=factor), small, factor

    def rough_tangent(self, vector: Tensor) -> Tensor | None:
        """The tangent part by products in bfloat16, unless they cannot resolve it. It reads.

        Their error is a share of the normal part, beside which the tangent part may vanish.
        """
        tangent, small, factor = self._rough(vector)
        normal = torch.linalg.vector_norm(small, dim=(1, 2), dtype=torch.float32)
        left = torch.linalg.vector_norm(tangent, dim=(1, 2))
        return None if any((normal > MOSTLY_NORMAL / factor * left).tolist()) else tangent

    def _tangent_part(self, vector: Tensor, reuse: bool) -> Tensor:
        if self.mixed and type(vector) is Tensor and vector.is_cpu and not self.split.divided:
            if (tangent := self.rough_tangent(vector)) is not None:  # a CPU reads at no cost
                return tangent
        elif self.mixed is Mixed.PROJECTIONS:
            return self._rough(vector)[0]
        small, factor = self.normal_part(vector)
        return self._own.add_times(vector, self.point, small, -factor, reuse)

    def project(self, vector: Tensor) -> Tensor:
        return self._tangent_part(vector, reuse=False)

    def project_direction(self, vector: Tensor) -> Tensor:
        return self._rough(vector)[0] if self.mixed else self.project(vector)

    def hessian(self, euclidean: Tensor, vector: Tensor, change: Tensor) -> Tensor:
        small, factor = self.normal_part(euclidean)
        return self.project(torch.baddbmm(change, vector, small, alpha=-factor))

    def receive(self, carried: Tensor) -> Tensor:
        return self.project(carried)

    def gradient_plus(
        self, euclidean: Tensor, vector: Tensor, weight: float, source: Self | None = None
    ) -> Tensor:
        # Gradient and transport are the same linear map, so one projection serves both.
        return self._tangent_part(torch.add(euclidean, vector, alpha=weight), reuse=True)

    def nearest(self, matrices: Tensor) -> Tensor:
        """The nearest point to each matrix."""
        return polar(matrices)

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        x, retraction, split = self.point, self.options[0], self.split
        if route is Route.NO_READ:
            vector = shortened(vector, scale, split)
        if retraction == "qr":
            y = torch.add(x, vector, alpha=scale)
        elif retraction == "polar":
            y = self.nearest(torch.add(x, vector, alpha=scale))
        elif retraction == "cayley":
            y = cayley(x, scale * half_rotation(x, vector, split), x, split)
        else:
            # The exponential would blow up any normal part that rounding has left.
            y = _geodesic(x, self.project(scale * vector), split)
        # After the last three this changes only the rounding errors, which would add up.
        return orthonormalize(y, route, split, self._freed())

    @staticmethod
    def polishes(options: Any, length: float) -> bool:
        """Whether `polish` may stand in for the retraction, on a move of this length."""
        return bool(options) and options[0] in ("qr", "polar") and length <= SHORT_MOVES[1]

    def retract_within(self, vector: Tensor, scale: float, route: Route, length: float) -> Move:
        if not self.polishes(self.options, length):
            return self.retract(vector, scale, route)
        y = torch.add(self.point, vector, alpha=scale)
        change, excess = polish(y, length, self.split, self._freed())
        if route is Route.NO_READ:
            return Move(y.add_(change), None)
        # Only from a point that was off the manifold is there more to remove than this.
        error = torch.linalg.vector_norm(excess, dim=(1, 2)).float() / (4e-3 * y.shape[2] ** 0.5)
        return Move(y.add_(change), error.unsqueeze(1))


def probe(x: Tensor) -> Tensor:
    """A lower bound on |XᵀX - I| of each tall matrix, from what that does to a vector of ones."""
    images = torch.bmm(x.sum(2).unsqueeze(1), x).sub_(1)
    return torch.linalg.vector_norm(images, dim=(1, 2)) / x.shape[2] ** 0.5


def gram_fault(
    distance: float, long: int, short: int, dtype: torch.dtype, slack: float
) -> str | None:
    """Why this distance is more than the rounding of such a matrix and ``slack``, if it is."""
    factoring = torch.finfo(compute_dtype(dtype)).eps * (20 * short + 4 * (long * short) ** 0.5)
    tolerance = max(slack, factoring + 2 * torch.finfo(dtype).eps * math.sqrt(short))
    if distance <= tolerance:
        return None
    return f"its distance |X^T X - I| is {distance:.3g}, above the tolerance {tolerance:.1g}"


class Orthonormal(MatrixManifold):
    """What the Stiefel and Grassmann manifolds share: their points."""

    _takes_complex: ClassVar[bool] = True

    def projx(self, x: Tensor) -> Tensor:
        """The nearest point; one of them, if ``x`` is rank-deficient."""
        return self._map(
            lambda space: orthonormalize(space.nearest(space.point), Route.SAFE).point, x
        )

    def _from_noise(self, noise: Tensor) -> Tensor:
        return orthonormalize(noise, Route.SAFE).point

    def _violation(self, x: Tensor) -> Tensor:
        x = x.to(compute_dtype(x.dtype))
        return self._reduce(lambda space: gram_distance(space.unit.point), x, keepdim=False)

    def _fault(self, x: Tensor, slack: float) -> str | None:
        short, long = sorted(self._geometry(x.shape).layout(x.shape)[1:3])
        return gram_fault(float(self._violation(x).max()), long, short, x.dtype, slack)


class Stiefel(Orthonormal):
    """Real or complex matrices with orthonormal columns (rows, if wide).

    The metric is Euclidean, and vectors are transported by projection. No retraction forms an
    n × n matrix, and each one removes the rounding error of the last.

    Args:
        retraction: ``"qr"`` (positive diagonal; the fastest), ``"polar"``, ``"cayley"`` or
            ``"exp"``.
        scale: The singular values, so that WᵀW = scale²·I. With None each matrix keeps the root
            mean square of those that it starts with. With ``"learn"`` it starts like that, and is
            trained apart from the direction.
    """

    name = "Stiefel"
    _space = StiefelSpace

    scale: float | str | None = 1.0  # also of older pickles

    def __init__(self, retraction: str = "qr", scale: float | str | None = 1.0) -> None:
        choose("retraction", retraction, ("qr", "polar", "cayley", "exp"))
        super().__init__(retraction, "projection")
        self.scale = checked_size("scale", scale)

    def extra_repr(self) -> str:
        return super().extra_repr() + f", scale={self.scale!r}" * (self.scale != 1)

    def _geometry(self, shape: tuple[int, ...]) -> Geometry:
        unit = super()._geometry(shape)
        return unit if self.scale == 1 else Geometry(ScaledSpace, (unit, self.scale), self.ndim)

    def projx(self, x: Tensor) -> Tensor:
        """The nearest point; one of them, if ``x`` is rank-deficient.

        If no scale is given, each matrix keeps its Frobenius norm, and a zero one is refused.
        """

        def nearest(space: ScaledSpace) -> Tensor:
            if not space.scales.is_meta and (space.scales == 0).any():
                raise ValueError(
                    f"A matrix of a tensor of shape {tuple(x.shape)} is zero, so it has no scale "
                    "to keep. Give it values, or give a number as scale."
                )
            return orthonormalize(polar(space.point), Route.SAFE).point * space.scales

        return super().projx(x) if self.scale == 1 else self._map(nearest, x)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return super()._from_noise(noise) * (self.scale if isinstance(self.scale, float) else 1)
