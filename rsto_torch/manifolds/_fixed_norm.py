"""Tangent spaces of tensors whose slices keep their norm."""

import functools
import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from rsto_torch.manifolds._linalg import real_product
from rsto_torch.manifolds._space import Move, Route, Space, above_noise, nonfinite
from rsto_torch.manifolds._split import WHOLE, Split

# Entries of a product that fit in a CPU's cache.
_BLOCK = 2**18
_LEAST_BY_ROWS, _LONGEST = 2**14, 2**15  # entries: in all, and in a row


class Slices(NamedTuple):
    """The slices lie along ``axes`` of the stack, once it is viewed as ``(count, *shape)``."""

    axes: tuple[int, ...]
    radius: float | None
    shape: tuple[int, ...] | None = None  # None if the stack needs no other view
    matrix: tuple[int, ...] | None = None  # the shape of each slice, if it is a matrix of its own
    learnt: bool = False


def slice_dots(first: Tensor, second: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The real inner product of each pair of slices."""
    large = first is second and first.numel() >= _LEAST_BY_ROWS and not first.requires_grad
    if large and first.ndim - 1 in axes and first.stride(-1) == 1 and first.shape[-1] <= _LONGEST:
        # A norm needs no temporary. But it is slow across rows, and loses digits on long ones.
        squares = torch.linalg.vector_norm(first, dim=-1, keepdim=True).square_()
        return squares.sum(axes, keepdim=True) if len(axes) > 1 else squares
    if first.numel() <= 4 * _BLOCK or not first.is_cpu:
        return real_product(first, second).sum(axes, keepdim=True)
    # By blocks, the product is never written to main memory.
    axis = 0 if first.numel() <= _BLOCK * len(first) else 1
    rows = max(1, _BLOCK * first.shape[axis] // first.numel())
    blocks = zip(first.split(rows, axis), second.split(rows, axis), strict=True)
    sums = torch.cat([real_product(a, b).sum(axes, keepdim=True) for a, b in blocks], axis)
    return sums.sum(axis, keepdim=True) if axis in axes else sums


def unit_slices(x: Tensor, axes: tuple[int, ...], across: Split = WHOLE) -> Tensor:
    """Each slice over its norm, with no overflow or underflow; NaN for a zero slice."""
    x = x / across.largest(x.detach().abs(), axes)
    return x / across.sum(slice_dots(x, x, axes)).sqrt()


class FixedNormSpace(Space):
    """A product of spheres, with transport by projection. ``options`` is a `Slices`.

    Spheres of every radius fill flat space. So where the radius is learnt, gradients and estimates
    keep their normal part, and only a rule's direction is projected. Projecting sooner would add
    a multiple of the weight to a gradient of low rank, and the polar factor would amplify that.
    """

    kind = "fixed norm"
    fixes_norm = True
    options: Slices
    #: Completes the sums along a slice, if other ranks hold parts of it.
    across = WHOLE

    @staticmethod
    def learns(options: Slices) -> bool:
        return options.learnt

    def along(self, vector: Tensor) -> Tensor:
        return self._dots(self.point, vector)

    def squared_norms(self) -> Tensor:
        return torch.as_tensor(self._squared_radius)

    def sized_sides(self) -> tuple[int, ...]:
        if self.options.matrix:
            return self.options.matrix
        if self.options.axes == (1, 2) and self.options.shape is None:
            return self.split.sides(self.point)
        return self._slice_length(), 1

    @property
    def is_crowded(self) -> bool:
        """Whether the slices are more rows or columns than a polar factor can make orthonormal.

        Then it shortens one whose momentum decays, and does not bring it back to full length.
        """
        plain = self.options.shape is None and self.options.matrix is None
        sides = self.split.sides(self.point)
        return (
            plain and len(self.options.axes) == 1 and max(sides) > sides[self.options.axes[0] - 1]
        )

    def _slice_length(self) -> int:
        shape = self._view(self.point).shape
        return math.prod(shape[axis] for axis in self.options.axes)

    def entry_sizes(self) -> Tensor | float:
        return (self._squared_radius / math.prod(self.sized_sides())) ** 0.5

    def matrices(self, stack: Tensor) -> Tensor:
        sides = self.options.matrix
        return stack.reshape(stack.numel() // math.prod(sides), *sides) if sides else stack

    def _length(self, columns: Tensor) -> Tensor:
        return self.across.norm(torch.linalg.vector_norm(columns, dim=1, keepdim=True))

    def _reject(self, unit: Tensor, vector: Tensor) -> Tensor:
        return vector - unit * self.across.sum(slice_dots(unit, vector, (1,)))

    def _units(self, stack: Tensor) -> Tensor:
        return unit_slices(self.to_columns(stack), (1,), self.across)

    def _view(self, stack: Tensor) -> Tensor:
        shape = self.options.shape
        return stack if shape is None else stack.reshape(len(stack), *shape)

    def _dots(self, first: Tensor, second: Tensor) -> Tensor:
        """One value for each slice, broadcastable to the stack."""
        viewed = self._view(first)
        dots = slice_dots(viewed, self._view(second), self.options.axes)
        return dots if viewed is first else dots.expand(viewed.shape).reshape(first.shape)

    @functools.cached_property
    def _squared_radius(self) -> Tensor | float:
        radius = self.options.radius
        return self._dots(self.point, self.point) if radius is None else radius**2

    def _radial(self, vector: Tensor) -> Tensor:
        """The multiple of each slice of the point that is the vector's normal part."""
        return self._dots(self.point, vector) / self._squared_radius

    def project(self, vector: Tensor) -> Tensor:
        return torch.addcmul(vector, self.point, self._radial(vector), value=-1)

    def gradient(self, euclidean: Tensor) -> Tensor:
        return euclidean if self.options.learnt else self.project(euclidean)

    def hessian(self, euclidean: Tensor, vector: Tensor, change: Tensor) -> Tensor:
        return self.project(change - vector * self._radial(euclidean))

    def significant(self, euclidean: Tensor, noise: float) -> tuple[Tensor, Tensor | None]:
        tangent = self.project(euclidean)
        kept = above_noise(self.block_squares(tangent), self.block_squares(euclidean), noise**2)
        return torch.mul(euclidean if self.options.learnt else tangent, kept, out=tangent), kept

    def transport(self, source: Self, vector: Tensor) -> Tensor:
        return self.gradient(vector)

    def receive(self, carried: Tensor) -> Tensor:
        return self.gradient(carried)

    def gradient_plus(
        self, euclidean: Tensor, vector: Tensor, weight: float, source: Self | None = None
    ) -> Tensor:
        # Gradient and transport are the same linear map, so one projection serves both.
        total = torch.add(euclidean, vector, alpha=weight)
        if self.options.learnt:
            return total
        return total.addcmul_(self.point, self._radial(total), value=-1)

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        x, radius = self.point, self.options.radius
        if route is Route.SAFE:
            moved = self._view(torch.add(x, vector, alpha=scale))
            point = unit_slices(moved, self.options.axes, self.across).reshape(x.shape)
            point = point * self._squared_radius**0.5
            return Move(point, nonfinite(point))
        if route is Route.NO_READ:
            # No second try is possible, and beyond 1 / eps radii the end no longer changes.
            length = (self._dots(vector, vector) / self._squared_radius).sqrt()
            vector = vector / (length * (abs(scale) * torch.finfo(x.dtype).eps)).clamp_min(1)
        if radius is None:
            if abs(scale) > 1e3:  # the squares of a vector that needs such a scale may underflow
                vector, scale = vector * scale, 1.0
            # Nothing remembers the radius, so a factor rounded near 1 would make it creep. The
            # change is found to its own precision instead, and the point is rounded once.
            squares = self._dots(vector, vector) / self._squared_radius
            growth = (squares * scale + 2 * self._radial(vector)) * scale
            shrink = growth.log1p() * -0.5
            fault = shrink - shrink
            point = (x * (shrink.expm1() + fault)).addcmul_(vector, shrink.exp() * scale).add_(x)
        else:
            point = torch.add(x, vector, alpha=scale)
            squares = self._dots(point, point)
            # An overflow would otherwise scale its slice to zero.
            factor = squares.rsqrt() * radius + (squares - squares)
            point, fault = point.mul_(factor), factor
        return Move(point, None if route is Route.NO_READ else nonfinite(fault))

    def exp(self, vector: Tensor) -> Tensor:
        """The end of the great circle with this velocity."""
        radii, velocity = self.radii(), self.to_columns(self.project(vector))
        angle = self._length(velocity) / radii
        end = self.unit_columns() * angle.cos() + velocity / radii * torch.sinc(angle / math.pi)
        return self.from_columns(unit_slices(end, (1,), self.across) * radii)

    def angles(self, other: Tensor) -> Tensor:
        """The angle to each slice of other points, shaped like `radii`."""
        x, y = self._units(self.point), self._units(other)
        return 2 * torch.atan2(self._length(x - y), self._length(x + y))

    def log(self, other: Tensor) -> Tensor:
        x, y = self._units(self.point), self._units(other)
        angle, eps = self.angles(other), torch.finfo(x.dtype).eps
        far = angle > math.pi / 2
        direction = self._reject(x, torch.where(far, y + x, y - x))
        # Every great circle reaches the antipode. Take the one towards the furthest axis.
        axis = torch.zeros_like(x)
        if x.numel():
            axis = axis.scatter(1, x.abs().argmin(1, keepdim=True), 1)
        opposite = far & (self._length(direction) < eps)
        direction = torch.where(opposite, self._reject(x, axis), direction)
        sine = self._length(direction)
        flat = sine < eps
        stretch = torch.where(flat, 1, angle / torch.where(flat, 1, sine))
        return self.from_columns(direction * (stretch * self.radii()))

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        return slice_dots(first, second, (1, 2)).sum()

    def block_squares(self, vector: Tensor) -> Tensor:
        return self._dots(vector, vector)

    def _ends(self) -> tuple[int, ...]:
        return tuple(range(-len(self.options.axes), 0))

    def to_columns(self, stack: Tensor) -> Tensor:
        """Each slice of a stack as a matrix of one column: (count * slices, length, 1)."""
        moved = self._view(stack).movedim(self.options.axes, self._ends())
        shape, first = moved.shape, -len(self.options.axes)
        return moved.reshape(math.prod(shape[:first]), math.prod(shape[first:]), 1)

    def from_columns(self, columns: Tensor) -> Tensor:
        """The inverse of `to_columns`."""
        axes, ends = self.options.axes, self._ends()
        shape = self._view(self.point).movedim(axes, ends).shape
        return columns.reshape(shape).movedim(ends, axes).reshape(self.point.shape)

    def radii(self) -> Tensor:
        """The radius of each slice: (count * slices, 1, 1)."""
        x, axes = self._view(self.point), self.options.axes
        if self.options.radius is None:
            return self.across.sum(slice_dots(x, x, axes)).sqrt().reshape(-1, 1, 1)
        count = math.prod(length for axis, length in enumerate(x.shape) if axis not in axes)
        return x.real.new_full((count, 1, 1), self.options.radius)

    def lengths(self) -> Tensor:
        squares = self._dots(self.point, self.point)
        free = self.options.radius is None  # then any will do by which a step can divide
        return squares / (squares.clamp(1e-20, 1e20) if free else self._squared_radius)

    def from_slices(self, values: Tensor) -> Tensor:
        """Values that are shaped like `radii`, in a shape that broadcasts to the stack."""
        viewed, axes = self._view(self.point), self.options.axes
        values = values.reshape([1 if axis in axes else n for axis, n in enumerate(viewed.shape)])
        return values if viewed is self.point else values.expand_as(viewed).reshape_as(self.point)

    def to_slices(self, values: Tensor) -> Tensor:
        """The inverse of `from_slices`."""
        if self.options.shape is not None:
            return self.to_columns(values)[:, :1]
        return values.reshape(values.numel(), 1, 1)

    def unit_columns(self) -> Tensor:
        """The points as `to_columns` gives them, each over its radius."""
        return self.to_columns(self.point) / self.radii()
