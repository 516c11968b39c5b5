"""How tensors like a parameter, and the entries of its state, are seen as stacks of matrices."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from rsto_torch._precision import compute_dtype, refined
from rsto_torch.manifolds._space import Geometry, Space

# Put before the shape of an entry that only by chance looks as if it indexed like its parameter.
_PADDING = (1, 1, 1)


class Entry(NamedTuple):
    """One tensor of a parameter's state, as ``optimizer.state`` holds it."""

    shape: tuple[int, ...]
    dtype: torch.dtype


class Form:
    """A parameter's shape and dtype. A flat complex one has a last dimension of two reals.

    Attributes:
        dtype: That of the step's arithmetic and of the state: float32 or better.
        storage_dtype: That of the parameter's entries.
    """

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype, geometry: Geometry) -> None:
        self.as_real = dtype.is_complex and geometry.space is Space
        self.shape = (*shape, 2) if self.as_real else tuple(shape)
        self.storage_dtype = dtype.to_real() if self.as_real else dtype
        self.dtype = compute_dtype(self.storage_dtype)
        self.layout = geometry.layout(self.shape)

    def real(self, tensor: Tensor) -> Tensor:
        """A view of a tensor like the parameter that has this form's shape."""
        complex_ = self.as_real and tensor.is_complex()
        return torch.view_as_real(tensor.resolve_conj()) if complex_ else tensor

    def pack(self, joined: Tensor, count: int) -> Tensor:
        """So many tensors like the parameter, one after another, as a stack of matrices."""
        batch, rows, columns, transposed = self.layout
        stacked = joined.reshape(count * batch, rows, columns)
        return stacked.mT if transposed else stacked

    def unpack(self, stacked: Tensor, count: int) -> Tensor:
        """The inverse of `pack`, shaped (count, *shape)."""
        return self.layout.orient(stacked).reshape(count, *self.shape)

    def ordered(self, stacked: Tensor) -> Tensor:
        """The same values in the memory order of a fresh gather.

        Rounding depends on that order, and a resumed run must round like an unbroken one.
        """
        return stacked.mT.contiguous().mT if self.layout.transposed else stacked.contiguous()

    def refined(self, points: Tensor, master: Tensor | None) -> Tensor:
        """The points, with the digits that ``master`` has beyond the parameters' dtype."""
        if master is None or self.dtype is self.storage_dtype:
            return points
        return self.ordered(refined(points, master, self.storage_dtype))

    @functools.cached_property
    def _starts(self) -> tuple[int, int]:
        """The dimensions at which the rows and the columns begin."""
        batch, rows = self.layout[:2]
        sizes = [math.prod(self.shape[:dim]) for dim in range(len(self.shape) + 1)]
        return sizes.index(batch), sizes.index(batch * rows)

    def _shared(self, rows: bool, columns: bool) -> tuple[int, ...]:
        """The shape of an entry that has a value for each row, each column, both or neither."""
        first, second = self._starts
        kept = [True] * first + [rows] * (second - first) + [columns] * len(self.shape)
        return tuple(length if keep else 1 for length, keep in zip(self.shape, kept, strict=False))

    def _shape_of(self, entry: Tensor | Entry) -> tuple[int, ...]:
        return (*entry.shape, 1 + entry.dtype.is_complex) if self.as_real else tuple(entry.shape)

    def is_full(self, entry: Tensor | Entry) -> bool:
        """Whether an entry has the parameter's shape."""
        return self._shape_of(entry) == self.shape

    def indexes_alike(self, entry: Tensor | Entry) -> bool:
        """Whether an entry has the parameter's shape, with 1 where rows or columns share it."""
        shape, flags = self._shape_of(entry), (True, False)
        return shape == self.shape or any(shape == self._shared(r, c) for r in flags for c in flags)

    def entry(self, stacked: Tensor, count: int) -> Entry:
        """What each of so many parameters keeps of a stacked value."""
        batch, rows, columns, _ = self.layout
        if stacked.ndim == 3 and len(stacked) == count * batch:
            height, width = self.layout.orient(stacked).shape[1:]
            if height in (rows, 1) and width in (columns, 1):
                return self.stored(self._shared(height == rows, width == columns), stacked.dtype)
        if not stacked.ndim or (count and len(stacked) % count):
            raise ValueError(
                f"An estimator or a rule has returned state of shape {tuple(stacked.shape)} for a "
                f"stack of {count * batch} matrices. Its first dimension must count those."
            )
        each = len(stacked) // count if count else batch
        entry = Entry((each, *stacked.shape[1:]), stacked.dtype)
        if self.indexes_alike(entry) or _is_padded(entry.shape):
            return entry._replace(shape=_PADDING + entry.shape)
        return entry

    def stored(self, shape: tuple[int, ...], dtype: torch.dtype) -> Entry:
        """The entry whose `real` view has this shape."""
        if not self.as_real:
            return Entry(shape, dtype)
        return Entry(shape[:-1], dtype.to_complex() if shape[-1] == 2 else dtype)

    @property
    def full(self) -> Entry:
        """The entry that is a point or a tangent vector."""
        return self.stored(self.shape, self.dtype)

    def stacked(self, joined: Tensor, alike: bool) -> Tensor:
        """The inverse of `entry`, for entries or parts of them, shaped (count, *shape).

        ``alike`` is what `indexes_alike` says of a whole one.
        """
        count, *shape = joined.shape
        if not alike:
            shape = shape[len(_PADDING) * _is_padded(tuple(shape)) :] or [1]
            return joined.reshape(count * shape[0], *shape[1:])
        first, second = self._starts
        batch, rows, columns = map(math.prod, (shape[:first], shape[first:second], shape[second:]))
        return self.layout.orient(joined.reshape(count * batch, rows, columns))


def _is_padded(shape: tuple[int, ...]) -> bool:
    return shape[: len(_PADDING)] == _PADDING and len(shape) > len(_PADDING)
