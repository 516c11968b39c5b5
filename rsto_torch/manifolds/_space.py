"""Tangent spaces at a stack of points: all that an optimizer knows of a manifold.

Points and vectors are stacks of matrices, shaped (count, rows, columns). A space may keep its
vectors in coordinates of its own.
"""

import enum
import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from rsto_torch.manifolds._linalg import real_product
from rsto_torch.manifolds._products import Products
from rsto_torch.manifolds._split import WHOLE


class Route(enum.Enum):
    """How a retraction deals with steps so long that its quick formula loses accuracy."""

    FAST = enum.auto()  # the caller reads the error, and asks again if it is too high
    SAFE = enum.auto()  # accurate for any finite step
    NO_READ = enum.auto()  # the caller will read nothing back from the device


class Mixed(enum.IntEnum):
    """Which products run in half precision. Points and vectors stay in float32."""

    NONE = 0
    DIRECTION = 1  # those of a rule, and a projection where that is known to do no harm
    PROJECTIONS = 2  # a projection also where that is not known


class Move(NamedTuple):
    """New points, and the retraction's error as a share of what is allowed.

    That is one number, or has a row for each matrix. The points are good if it is below 1.
    """

    point: Tensor
    error: Tensor | float | None


class Layout(NamedTuple):
    """How a parameter of some shape is seen as a batch of matrices."""

    batch: int
    rows: int
    columns: int
    transposed: bool = False

    def pack(self, tensor: Tensor) -> Tensor:
        """View one or more parameters as a stack of matrices."""
        matrices = tensor.reshape(-1, self.rows, self.columns)
        return matrices.mT if self.transposed else matrices

    def orient(self, stack: Tensor) -> Tensor:
        """Switch between the space's orientation of the matrices and the user's."""
        return stack.mT if self.transposed else stack


class Space:
    """Flat space, and the interface of every other."""

    kind = "euclidean"
    #: Whether the points keep their norm, and `gradient` removes a normal part.
    fixes_norm = False
    #: Whether they hold orthonormal matrices, or multiples of such.
    orthonormal = False
    #: Whether `retract` projects on a convex set. A preconditioner must then scale a whole matrix
    #: alike, or the steps would come to rest beside the minimum.
    isotropic = False
    #: Whether the length of a vector, in this space's coordinates, depends on the point.
    metric_varies = False
    #: Whether the compiled kernels run on these points.
    fused = False
    #: Completes the sums along a matrix, if other ranks hold parts of it.
    split = WHOLE
    mixed = Mixed.NONE
    #: Makes what multiplies orthonormal matrices to their full precision.
    products: type[Products] = Products

    def __init__(self, point: Tensor, options: Any = None) -> None:
        self.point = point
        self.options = options

    @staticmethod
    def layout(shape: tuple[int, ...], ndim: int) -> Layout:
        """One matrix: the first dimension against all others."""
        return Layout(1, math.prod(shape[:1]), math.prod(shape[1:]))

    @staticmethod
    def waits(options: Any) -> str | None:
        """Which of its maps makes the host wait for the device, if any does."""
        return None

    @staticmethod
    def learns(options: Any) -> bool:
        """Whether the points have a size that is to be trained apart from their direction."""
        return False

    def at(self, point: Tensor) -> Self:
        """The same geometry at other points."""
        space = type(self)(point, self.options)
        space.mixed, space.products = self.mixed, self.products
        return space

    @property
    def spaces(self) -> list["Space"]:
        """Those of each part, of which only a weight made of blocks has several."""
        return [self]

    def coordinates(self, ambient: Tensor) -> Tensor:
        """A tangent vector as users write it, in this space's coordinates."""
        return ambient

    def ambient(self, vector: Tensor) -> Tensor:
        """The inverse of `coordinates`."""
        return vector

    def project(self, vector: Tensor) -> Tensor:
        """The tangent part of a vector."""
        return vector

    def project_direction(self, vector: Tensor) -> Tensor:
        """`project`, where an error that is small beside the whole vector does no harm."""
        return self.project(vector)

    def gradient(self, euclidean: Tensor) -> Tensor:
        """The Riemannian gradient."""
        return self.project(euclidean)

    def hessian(self, euclidean: Tensor, vector: Tensor, change: Tensor) -> Tensor:
        """The Riemannian Hessian times a vector, along which the Euclidean gradient has this rate
        of ``change``."""
        return change

    def significant(self, euclidean: Tensor, noise: float) -> tuple[Tensor, Tensor | None]:
        """The Riemannian gradient, but zero where it is below ``noise`` times the Euclidean one.

        There it is what rounding has left of a normal vector. Also returns where it was kept,
        or None if that is known to be everywhere.
        """
        gradient = self.gradient(euclidean)
        if not self.fixes_norm:
            return gradient, None
        kept = above_noise(self.block_squares(gradient), self.block_squares(euclidean), noise**2)
        return gradient.mul_(kept), kept

    def euclidean(self, vector: Tensor) -> Tensor:
        """Convert a gradient to the Euclidean metric, or a Euclidean move to this retraction."""
        return vector

    def transport(self, source: Self, vector: Tensor) -> Tensor:
        """Bring a vector here from another point's space."""
        return self.project(vector)

    def carry(self, vector: Tensor, move: Tensor, scale: float, end: Tensor) -> Tensor:
        """Send a vector along ``retract(move, scale)``, which ended at ``end``.

        A transport that needs only the end point is left to the next step, where it shares a
        projection with the gradient. So a carried vector is tangent only after `receive`.
        """
        return vector

    def receive(self, carried: Tensor) -> Tensor:
        """Finish the transport that `carry` began."""
        return carried

    def gradient_plus(
        self, euclidean: Tensor, vector: Tensor, weight: float, source: Self | None = None
    ) -> Tensor:
        """The gradient plus ``weight`` times a carried vector, or one from ``source``."""
        moved = vector if source is None else self.transport(source, vector)
        return torch.add(self.gradient(euclidean), moved, alpha=weight)

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        """Move along ``scale * vector``."""
        point = torch.add(self.point, vector, alpha=scale)
        return Move(point, None if route is Route.NO_READ else nonfinite(point))

    def retract_within(self, vector: Tensor, scale: float, route: Route, length: float) -> Move:
        """`retract`, where no singular value of the move is above ``length``."""
        return self.retract(vector, scale, route)

    def log(self, other: Tensor) -> Tensor:
        """The vector that leads to other points; `towards` where there is no closed form."""
        return self.towards(other)

    def towards(self, other: Tensor) -> Tensor:
        """The vector that leads to nearby points, to first order."""
        return self.project(self.coordinates(other - self.point))

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        """The metric, summed over the stack."""
        return real_product(first, second).sum()

    def block_squares(self, vector: Tensor) -> Tensor:
        """The squared norm of each factor of the product manifold, which Adam scales alike."""
        return real_product(vector, vector)

    def entry_squares(self, vector: Tensor) -> Tensor:
        """The finest squares by which a vector can be scaled and still point downhill."""
        return real_product(vector, vector)

    def size(self) -> Tensor | float:
        """The squared length of a move that would change the points beyond recognition."""
        return self.dot(self.point, self.point)

    def lengths(self) -> Tensor:
        """Where the norm is fixed, each column's or slice's squared length over the right one."""
        raise NotImplementedError

    def along(self, vector: Tensor) -> Tensor:
        """Where a size can be learnt, the product of each slice or matrix with a vector's."""
        raise NotImplementedError

    def squared_norms(self) -> Tensor:
        """Where a size can be learnt, that of each slice or matrix."""
        return self.along(self.point)

    def sized_sides(self) -> tuple[int, ...]:
        """Where the norm is fixed, the rows and columns of each whole slice or matrix."""
        raise NotImplementedError

    def matrices(self, stack: Tensor) -> Tensor:
        """A view of the matrices that a rule should see: each of a stack of experts, for one."""
        return stack

    def entry_sizes(self) -> Tensor | float:
        """Where the norm is fixed, the root mean square of the entries of each slice or matrix."""
        raise NotImplementedError


class MatrixSpace(Space):
    """A space in which leading dimensions are a batch and each matrix is one point."""

    @staticmethod
    def layout(shape: tuple[int, ...], ndim: int) -> Layout:
        """The last ``ndim`` dimensions make a matrix, which is kept tall."""
        rows, columns = shape[-ndim], math.prod(shape[len(shape) - ndim + 1 :])
        return Layout(math.prod(shape[:-ndim]), rows, columns, transposed=rows < columns)

    def block_squares(self, vector: Tensor) -> Tensor:
        return torch.linalg.vector_norm(vector, dim=(1, 2), keepdim=True).square()

    def size(self) -> Tensor | float:
        return float(self.point.shape[0] * self.point.shape[2])

    def sized_sides(self) -> tuple[int, ...]:
        return self.split.sides(self.point)

    def entry_sizes(self) -> Tensor | float:
        return self.sized_sides()[0] ** -0.5


class Geometry(NamedTuple):
    """A manifold as a value: parameters whose geometries are equal can share a stack."""

    space: type[Space] = Space
    options: Any = None  # hashable
    ndim: int = 2
    mixed: Mixed = Mixed.NONE
    role: str | None = None  # in a network, if an optimizer steps such weights in their own way
    products: type[Products] = Products

    def at(self, point: Tensor) -> Space:
        """The tangent spaces at a stack of points."""
        space = self.space(point, self.options)
        space.mixed, space.products = self.mixed, self.products
        return space

    @property
    def learns(self) -> bool:
        """See `Space.learns`."""
        return self.space.learns(self.options)

    @property
    def has_scale(self) -> bool:
        """Whether it fixes or bounds the size of its points, of which a step can be a share."""
        return self.space.fixes_norm or self.space.isotropic

    def sides(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Those of the `Space.matrices` of a parameter of this shape."""
        return getattr(self.options, "matrix", None) or self.layout(shape)[1:3]

    def layout(self, shape: tuple[int, ...]) -> Layout:
        """How a parameter of this shape is stacked."""
        return self.space.layout(shape, self.ndim)


def above_noise(part: Tensor, whole: Tensor, noise: float) -> Tensor:
    """False only where a size is surely negligible: not after an overflow or an underflow."""
    return ~(part / noise < whole)


def nonfinite(tensor: Tensor) -> Tensor:
    """Zero if every entry is finite and NaN otherwise, in one pass and with no host read."""
    total = tensor.sum()
    return (total - total).real if total.is_complex() else total - total
