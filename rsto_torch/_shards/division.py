"""How the cuts of a parameter fall on its geometry, and so what a rank can do with its shard."""

import math
from typing import Any

from torch import Tensor

from rsto_torch._shards import spaces
from rsto_torch._shards.collectives import count_ranks
from rsto_torch._shards.dtensor import Cut, cuts_of, spread_of
from rsto_torch._shards.split import OverRanks
from rsto_torch.manifolds._adapter import GeooptSpace, SphereSpace
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._space import Geometry, MatrixSpace, Space
from rsto_torch.manifolds.grassmann import GrassmannSpace
from rsto_torch.manifolds.stiefel import StiefelSpace

# Every rank sends each Gram matrix whole, but only its own share of a matrix that is exchanged. So
# sums send less only while a rank has so many times as many rows as there are columns: for a whole
# step on orthonormal matrices, and for a polar factor alone.
_LEAST_FOR_A_STEP, _LEAST_FOR_A_POLAR_FACTOR = 2, 6
_SMALL_SIDE = 64  # of a Gram matrix whose bytes do not matter


class Division:
    """The cuts of a DTensor, seen as a stack of matrices.

    Attributes:
        shape: The whole tensor's. A flat complex one has a last dimension of two.
        layout: The whole tensor's.
        sides: Its count, rows and columns, in the orientation of the space.
        axes: Which of those three each cut divides.
    """

    def __init__(self, parameter: Tensor, geometry: Geometry) -> None:
        self.geometry, self.spread = geometry, spread_of(parameter)
        self.cuts = cuts_of(parameter.shape, *self.spread)
        self.groups = tuple(cut.group for cut in self.cuts)
        self.shape = tuple(parameter.shape) + (2,) * (parameter.is_complex() and self._is(Space))
        self.layout = geometry.layout(self.shape)
        self._dims = self._dims_of_axes()
        self.sides = tuple(math.prod(self.shape[d] for d in dims) for dims in self._dims)
        self.axes = [next(a for a in range(3) if cut.dim in self._dims[a]) for cut in self.cuts]

    def _is(self, *kinds: type[Space]) -> bool:
        return self.geometry.space in kinds

    def _dims_of_axes(self) -> tuple[range, range, range]:
        dims = range(len(self.shape))
        if self._is(SphereSpace):
            return dims[:-1], dims[-1:], dims[:0]
        is_matrix = issubclass(self.geometry.space, MatrixSpace)
        first = len(dims) - self.geometry.ndim if is_matrix else 0
        batch, rows, columns = dims[:first], dims[first : first + 1], dims[first + 1 :]
        return (batch, columns, rows) if self.layout.transposed else (batch, rows, columns)

    @property
    def spares_short_side(self) -> bool:
        """Whether a Gram matrix is a sum over the ranks, and smaller than the matrix."""
        return all(axis == 0 or self.sides[axis] > self.sides[3 - axis] for axis in self.axes)

    def _sums_pay(self, least: int) -> bool:
        short, long = sorted(self.sides[1:])
        ranks = count_ranks(
            [cut.group for cut, axis in zip(self.cuts, self.axes, strict=True) if axis]
        )
        return self.spares_short_side and (short <= _SMALL_SIDE or long >= least * short * ranks)

    @property
    def by_rows(self) -> bool:
        """Whether these are orthonormal matrices that are best stepped by sums over their rows."""
        orthonormal = self._is(StiefelSpace, GrassmannSpace, SphereSpace)
        return orthonormal and any(self.axes) and self._sums_pay(_LEAST_FOR_A_STEP)

    def _cuts_of_matrices(self) -> list[Cut]:
        """Those of the rows and the columns, if it `is_aligned`."""
        cuts = []
        for cut, axis in zip(self.cuts, self.axes, strict=True):
            each = self.sides[axis] // self.shape[cut.dim]
            lengths = tuple(each * length for length in cut.lengths)
            cuts += [cut._replace(dim=axis - 1, lengths=lengths)] if axis else []
        return cuts

    @property
    def is_local(self) -> bool:
        """Whether the geometry works on the shards, with sums over the ranks at most."""
        if self._is(Space, FixedNormSpace) or self.by_rows or not self.cuts:
            return True
        if not self._is(GeooptSpace):
            return not any(self.axes)
        manifold = self.geometry.options[0]
        # A tensor of the manifold's own, such as a curvature, might have an entry for each point.
        uniform = all(t.numel() == 1 for t in (*manifold.parameters(), *manifold.buffers()))
        return uniform and all(cut.dim < len(self.shape) - manifold.ndim for cut in self.cuts)

    @property
    def is_aligned(self) -> bool:
        """Whether the shards are also those of the matrices, so that their statistics have any."""
        for cut, axis in zip(self.cuts, self.axes, strict=True):
            length, side = self.shape[cut.dim], self.sides[axis]
            ranks = count_ranks([other.group for other in self.cuts if other.dim == cut.dim])
            leads = math.prod(self.shape[self._dims[axis].start : cut.dim]) == 1
            if length == 1 or not (length == side or (leads and length % ranks == 0)):
                return False
        return True

    def crosses(self, cut: Cut) -> bool:
        """Whether a cut goes through the slices of a `Sphere`."""
        slices: Any = self.geometry.options
        return (cut.dim + 1 if slices.shape else self.axes[self.cuts.index(cut)]) in slices.axes

    def of_shard(self, shape: tuple[int, ...]) -> Geometry:
        """The geometry of this rank's shard, which has this shape. It must be `is_local`."""
        geometry, options = self.geometry, self.geometry.options
        pairs = list(zip(self.groups, self.axes, strict=True))
        groups = [[group for group, axis in pairs if axis == a] for a in range(3)]
        crossing = []
        if self._is(GeooptSpace):
            geometry = geometry._replace(options=(options[0], shape))
        elif self._is(FixedNormSpace):
            crossing = [cut.group for cut in self.cuts if self.crosses(cut)]
            geometry = geometry._replace(options=options._replace(shape=options.shape and shape))
        return self._twin(geometry, self.by_rows, groups, crossing)

    def of_whole(self) -> Geometry:
        """The geometry of those whole parameters that are given to this rank."""
        return self._twin(self.geometry, False, [list(self.groups), [], []], [])

    def _twin(
        self, geometry: Geometry, by_rows: bool, groups: list[list[Any]], crossing: list[Any]
    ) -> Geometry:
        attributes: dict[str, Any] = {"sharers": count_ranks(groups[1] + groups[2])}
        if self._is(FixedNormSpace):
            slices: Any = self.geometry.options
            lengths = (1, *slices.shape) if slices.shape else self.sides
            length = math.prod(lengths[axis] for axis in slices.axes)
            attributes["across"] = OverRanks((length, 1), [[], crossing, []])
        exchanges = attributes["sharers"] > 1 and not self._sums_pay(_LEAST_FOR_A_POLAR_FACTOR)
        split = OverRanks(self.sides[1:], groups, self._cuts_of_matrices() if exchanges else ())
        return spaces.twin(geometry, by_rows, split=split, **attributes)
