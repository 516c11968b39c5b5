"""Where the matrices of a constrained parameter lie in its memory, and what constrains them."""

import math
from itertools import product
from typing import NamedTuple

from rsto_torch.manifolds._block_space import Part, parts_in
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._scaled import ScaledSpace
from rsto_torch.manifolds._space import Geometry
from rsto_torch.manifolds.stiefel import StiefelSpace

_SPHERES = {(1, 2): "norm", (2,): "rows", (1,): "columns"}
_FRAMES = {"stiefel": "stiefel", "rotation": "stiefel", "grassmann": "grassmann"}
_MOST_ENTRIES = 2**30  # so that a place in a padded matrix fits in 32 bits


class Matrices(NamedTuple):
    """Like matrices. A *slice* is what has a norm of its own: a row, a column or a whole matrix.

    Attributes:
        constraint: "norm", "rows", "columns", "stiefel" or "grassmann".
        size: The radius or the scale: a number, None or "learn".
        sides: The rows and columns of each.
        pitch: The entries from one row to the next.
        offsets: The entries before each, in its parameter.
    """

    constraint: str
    size: float | str | None
    sides: tuple[int, int]
    pitch: int
    offsets: tuple[int, ...] = (0,)

    @property
    def orthonormal(self) -> bool:
        """Whether they are multiples of orthonormal matrices."""
        return self.constraint in ("stiefel", "grassmann")

    @property
    def whole(self) -> bool:
        """Whether each is one slice."""
        return self.constraint not in ("rows", "columns")

    @property
    def crowded(self) -> bool:
        """See `FixedNormSpace.is_crowded`."""
        return max(self.slices) > max(self.slice_sides)

    @property
    def learns(self) -> bool:
        """Whether the size of each slice is trained."""
        return self.size == "learn"

    @property
    def projects(self) -> bool:
        """Whether a step removes each slice's multiple from its gradient and its momentum."""
        return not (self.orthonormal or self.learns)

    @property
    def axes(self) -> tuple[int, ...]:
        """Those of a stack along which a slice lies."""
        return {"rows": (2,), "columns": (1,)}.get(self.constraint, (1, 2))

    @property
    def slices(self) -> tuple[int, int]:
        """The shape of a value for each slice of one matrix."""
        rows, columns = self.sides
        return 1 if 1 in self.axes else rows, 1 if 2 in self.axes else columns

    @property
    def slice_sides(self) -> tuple[int, int]:
        """The shape of each slice."""
        return self.sides[0] // self.slices[0], self.sides[1] // self.slices[1]


def matrices_of(geometry: Geometry, shape: tuple[int, ...]) -> tuple[Matrices, ...]:
    """Those of each part of a contiguous parameter; none, unless the kernels can take them all."""
    parts = parts_in(geometry, shape)
    found = tuple(filter(None, (_of_part(part, shape) for part in parts)))
    return found if len(found) == len(parts) else ()


def _constraint(geometry: Geometry) -> tuple[str | None, float | str | None]:
    space, options = geometry.space, geometry.options
    if issubclass(space, FixedNormSpace):
        kind = "norm" if options.matrix else None if options.shape else _SPHERES[options.axes]
        return kind, "learn" if options.learnt else options.radius
    if issubclass(space, ScaledSpace):
        return _constraint(options[0])[0], options[1]
    known = space.kind in _FRAMES and StiefelSpace.polishes(options, 0)
    return _FRAMES[space.kind] if known and options[1] == "projection" else None, 1.0


def _of_part(part: Part, shape: tuple[int, ...]) -> Matrices | None:
    constraint, size = _constraint(part.geometry)
    rows, columns = part.geometry.sides(part.shape)
    if constraint is None or min(rows, columns) < 2:
        return None
    strides = [math.prod(shape[dim + 1 :]) for dim in range(len(shape))]
    # The rows are one dimension. Those before it count matrices, and those after it are columns.
    dim = max(d for d in range(len(shape)) if math.prod(part.shape[d:]) == rows * columns)
    pitch, adjacent = strides[dim], part.shape[dim + 2 :] == shape[dim + 2 :]
    if not adjacent or (rows + 64) * (pitch + 64) > _MOST_ENTRIES:
        return None
    axes = [
        [(start + length * index) * strides[along] for index in range(number)]
        for along, start, length, number in part.cuts
    ]
    axes += [[index * strides[d] for index in range(part.shape[d])] for d in range(dim)]
    return Matrices(constraint, size, (rows, columns), pitch, tuple(map(sum, product(*axes))))
