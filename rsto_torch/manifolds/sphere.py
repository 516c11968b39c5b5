"""Tensors whose rows, columns or other slices have a fixed norm."""

import functools
import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from rsto_torch._arrays import as_tensor
from rsto_torch._precision import compute_dtype, full_precision
from rsto_torch.manifolds._base import Check, NativeManifold, checked_size, require_dtype
from rsto_torch.manifolds._fixed_norm import FixedNormSpace, Slices, slice_dots, unit_slices
from rsto_torch.manifolds._linalg import in_double
from rsto_torch.manifolds._mean import check_points, checked_weights, karcher, logs_of
from rsto_torch.manifolds._space import Geometry, Route


def _checked_dim(dim: Any) -> int | tuple[int, ...] | None:
    if dim is None:
        return None
    several = isinstance(dim, (tuple, list))
    dims = dim if several else [dim]
    if any(isinstance(d, bool) or not isinstance(d, Integral) for d in dims):
        raise TypeError(f"dim must be an int, a tuple of ints or None, not {dim!r}.")
    if not dims or len(set(dims)) < len(dims):
        raise ValueError(f"dim={dim!r} must name dimensions once each. None means all of them.")
    return tuple(map(int, dims)) if several else int(dim)


def _mean(points: Tensor, weights: Tensor) -> Tensor:
    total = (weights * points).sum(0)
    balanced = total.abs().amax(1, keepdim=True) < 1e-8
    start = unit_slices(torch.where(balanced, points[weights.argmax()], total), (1,))
    return karcher(FixedNormSpace(start, Slices((1,), 1.0)), logs_of(points), weights)


class Sphere(NativeManifold):
    """Real or complex tensors whose slices along ``dim`` have the norm ``radius``.

    The retraction adds and rescales, and vectors are transported by projection. Where a method is
    given two points, ``dim`` refers to the one with fewer dimensions.

    Args:
        dim: The dimensions over which the norm is taken, or None for the whole tensor. For a
            matrix, -1 fixes the norm of each row and 0 that of each column.
        radius: A positive number, or None for each slice to keep the norm that it has. With
            ``"learn"`` the norms start like that, and are trained apart from the directions.
    """

    name = "Sphere"
    ndim = 1
    retraction = "rescale"
    transport = "projection"
    _takes_complex = True
    _holds_filters = False  # whether the weight is a convolution's, and so one matrix

    def __init__(
        self, dim: int | Sequence[int] | None = -1, radius: float | str | None = 1.0
    ) -> None:
        super().__init__()
        self.dim, self.radius = _checked_dim(dim), checked_size("radius", radius)
        if self._counts_from_end():
            self.ndim = -min(self._dims(0))

    def extra_repr(self) -> str:
        return f"dim={self.dim}, radius={self.radius!r}"

    @property
    def _radius(self) -> float | None:
        return None if isinstance(self.radius, str) else self.radius

    def _dims(self, rank: int) -> tuple[int, ...]:
        if self.dim is None:
            return tuple(range(rank))
        return (self.dim,) if isinstance(self.dim, int) else self.dim

    def _counts_from_end(self) -> bool:
        """Whether ``dim`` keeps its meaning under more leading dimensions."""
        return self.dim is not None and max(self._dims(0)) < 0

    def _axes(self, rank: int, leading: int = 0) -> tuple[int, ...]:
        """The axes of the slices, when ``leading`` dimensions stand before a point's own."""
        return tuple(sorted(d % rank + leading for d in self._dims(rank)))

    def _geometry(self, shape: tuple[int, ...]) -> Geometry:
        self._assert_check_shape(shape, "x")
        axes, every = self._axes(len(shape), 1), tuple(range(1, len(shape) + 1))
        plain = {every[:1]: (1,), every[1:]: (2,), every: (1, 2)}.get(axes)
        slices = Slices(plain, self._radius) if plain else Slices(axes, self._radius, tuple(shape))
        stacked = len(shape) > 2 and axes == every[-2:] and not self._holds_filters
        matrix = tuple(shape[-2:]) if stacked else None
        slices = slices._replace(matrix=matrix, learnt=self.radius == "learn")
        return Geometry(FixedNormSpace, slices)

    def _map(self, function: Callable[..., Tensor], *tensors: Tensor, points: int = 1) -> Tensor:
        """Call ``function(space at the first tensor, *others)``; the first few are points."""
        for tensor in tensors:
            require_dtype(tensor, self)
        smallest = min(tensors[:points], key=Tensor.dim)
        self.assert_check_point(smallest)
        dtype = functools.reduce(torch.promote_types, [tensor.dtype for tensor in tensors])
        x, *others = (t.to(compute_dtype(dtype))[None] for t in torch.broadcast_tensors(*tensors))
        slices = Slices(self._axes(smallest.ndim, x.ndim - smallest.ndim), self._radius)
        with full_precision([x.device.type]):
            result = function(FixedNormSpace(x, slices), *others)[0]
        return result.to(dtype if result.is_complex() else dtype.to_real())

    def _reduce(
        self, function: Callable[..., Tensor], *tensors: Tensor, keepdim: bool, points: int = 1
    ) -> Tensor:
        """Like `_map`, for a function that returns a number for each slice."""

        def shaped(space: FixedNormSpace, *others: Tensor) -> Tensor:
            values = space.from_slices(function(space, *others))
            return values if keepdim else values.squeeze(space.options.axes)

        return self._map(shaped, *tensors, points=points)

    def projx(self, x: Tensor) -> Tensor:
        """Rescale each slice; with ``radius=None``, change nothing. A zero slice is refused."""

        def rescale(space: FixedNormSpace) -> Tensor:
            point, (axes, radius, *_) = space.point, space.options
            if zeros := int((point.abs().amax(axes) == 0).sum()):
                raise ValueError(
                    f"{zeros} of the slices along dim={self.dim} of a tensor of shape "
                    f"{tuple(x.shape)} are zero, so it has no nearest point on a sphere. Give "
                    "them values, or start from SphereParameter.random."
                )
            return point.clone() if radius is None else unit_slices(point, axes) * radius

        return self._map(rescale, x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """Project ``u`` on the tangent space at ``x``."""
        return self._map(FixedNormSpace.project, x, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """The Riemannian gradient at ``x``, given the Euclidean one."""
        return self.proju(x, u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """Add ``u`` to ``x``, and rescale."""
        return self._map(lambda space, u: space.retract(u, 1.0, Route.SAFE).point, x, u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """Follow the great circle from ``x`` with velocity ``u``."""
        return self._map(FixedNormSpace.exp, x, u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The shortest tangent vector at ``x`` that reaches ``y``; one of them, at the antipode."""
        return self._map(FixedNormSpace.log, x, y, points=2)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Transport the tangent vector ``v`` from ``x`` to ``y``."""
        return self._map(lambda space, _, v: space.project(v), y, x, v, points=2)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The length of the arc between each pair of slices."""
        return self._reduce(
            lambda space, y: space.angles(y) * space.radii(), x, y, keepdim=keepdim, points=2
        )

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        """The metric at ``x``, for each slice."""
        return self._reduce(
            lambda space, u, v: slice_dots(u, v, space.options.axes),
            *(x, u, u if v is None else v),
            keepdim=keepdim,
        )

    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        """The length of each slice of ``u``; its gradient at zero is zero."""
        return self._reduce(
            lambda space, u: torch.linalg.vector_norm(u, dim=space.options.axes),
            *(x, u),
            keepdim=keepdim,
        )

    def mean(self, points: Tensor, weights: Tensor | Sequence[float] | None = None) -> Tensor:
        """The Riemannian mean over the first dimension. Autograd does not track it."""
        shares = checked_weights(points := as_tensor(points), weights, self)
        require_dtype(points, self)
        axes = self._axes(points.ndim - 1, 1)
        with torch.no_grad(), full_precision([points.device.type]):
            check_points(points, Sphere([axis - points.ndim for axis in axes], self._radius))
            space = FixedNormSpace(in_double(points.detach()), Slices(axes, self._radius))
            radii = space.radii().unflatten(0, (len(points), -1))
            radius = radii.mean(0)
            if (gap := (radii / radius - 1).abs().max()) > max(1e-3, torch.finfo(points.dtype).eps):
                raise ValueError(
                    f"The points lie on different spheres: their norms differ by {gap:.3g} of "
                    "their size. Rescale them to one norm first."
                )
            columns = space.to_columns(space.point).unflatten(0, (len(points), -1))
            mean = _mean(unit_slices(columns, (2,)), shares.to(columns.device)) * radius
            mean = space.at(space.point[:1]).from_columns(mean)[0]
            return mean.to(points.dtype).to(points.device).contiguous()

    def _from_gaussian(self, noise: Tensor) -> Tensor:
        return self._map(
            lambda space: unit_slices(space.point, space.options.axes) * (self._radius or 1.0),
            noise,
        )

    def _norms(self, x: Tensor) -> Tensor:
        x = x.to(compute_dtype(x.dtype))[None]
        return slice_dots(x, x, self._axes(x.ndim - 1, 1)).sqrt()

    def _violation(self, x: Tensor) -> Tensor:
        norms = self._norms(x)
        return (norms - (norms if self._radius is None else self._radius)).abs()

    def _fault(self, x: Tensor, slack: float) -> str | None:
        if self._radius is None:
            norms = self._norms(x)
            bad = norms[~norms.log().isfinite()]
            return f"a slice along dim={self.dim} has the norm {bad[0]:g}" if len(bad) else None
        rounding = 32 * torch.finfo(compute_dtype(x.dtype)).eps + torch.finfo(x.dtype).eps
        # torch's own normalize, which made the data as often as not, is less exact on long slices.
        length = math.prod(x.shape[axis] for axis in self._axes(x.ndim))
        rounding += length**0.5 * torch.finfo(compute_dtype(x.dtype)).eps
        tolerance, distance = max(slack, rounding) * self._radius, float(self._violation(x).max())
        if distance <= tolerance:
            return None
        return (
            f"its distance, the largest gap between {self._radius:g} and a norm along "
            f"dim={self.dim}, is {distance:.3g}, above the tolerance {tolerance:.1g}"
        )

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Check:
        rank, dims = len(shape), self._dims(len(shape))
        if not rank or 0 in shape:
            return False, f"`{name}` has shape {tuple(shape)}, but must hold a non-empty vector"
        if not all(-rank <= d < rank for d in dims) or len(set(self._axes(rank))) < len(dims):
            return False, (
                f"`{name}` has shape {tuple(shape)}, so dim={self.dim} must name different "
                f"dimensions from {-rank} to {rank - 1}"
            )
        return True, None
