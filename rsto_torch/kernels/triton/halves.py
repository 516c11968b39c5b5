"""Products of float32 stacks on the tensor cores, to float32's accuracy.

Each matrix is a power of two times the sum of a high and a low float16 part. A product is then
three of theirs, since that of the two low parts is below the rounding.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from rsto_torch.kernels.triton.launch import launch
from rsto_torch.kernels.triton.products import PADDING, product
from rsto_torch.manifolds._products import Products

_ROWS, _COLUMNS = tl.constexpr(32), tl.constexpr(PADDING)


@triton.jit
def _halve(
    values: tl.tensor,
    largest: tl.tensor,
    high: tl.tensor,
    low: tl.tensor,
    units: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
) -> Any:
    across = columns // _COLUMNS
    tiles = rows // _ROWS * across
    matrix, tile = (tl.program_id(0) // tiles).to(tl.int64), tl.program_id(0) % tiles
    row = (tl.arange(0, _ROWS) + tile // across * _ROWS)[:, None]
    column = (tl.arange(0, _COLUMNS) + tile % across * _COLUMNS)[None, :]
    # The largest entry comes to lie between 2**14 and 2**15.
    exponent = tl.load(largest + matrix).to(tl.int32, bitcast=True) & 0x7F800000
    exponent = tl.maximum(exponent, 16 << 23) - (14 << 23)
    inverse = ((254 << 23) - exponent).to(tl.float32, bitcast=True)
    inside = (row < height) & (column < width)
    x = tl.load(values + matrix * height * width + row * width + column, inside, 0) * inverse
    at, rounded = matrix * rows * columns + row * columns + column, x.to(tl.float16)
    tl.store(high + at, rounded)
    tl.store(low + at, (x - rounded.to(tl.float32)).to(tl.float16))
    if tile == 0:
        tl.store(units + matrix, exponent.to(tl.float32, bitcast=True))


class _Halves(NamedTuple):
    """Padded with zeros. There is a unit for each matrix."""

    high: Tensor
    low: Tensor
    units: Tensor

    @property
    def mT(self) -> "_Halves":
        return _Halves(self.high.mT, self.low.mT, self.units)


def _halves(stack: Tensor) -> _Halves:
    if not stack.is_contiguous() and stack.mT.is_contiguous():
        return _halves(stack.mT).mT
    count, *sides = stack.shape
    rows, columns = (triton.cdiv(side, PADDING) * PADDING for side in sides)
    high, low = (stack.new_empty(count, rows, columns, dtype=torch.float16) for _ in range(2))
    largest, units = torch.linalg.vector_norm(stack, torch.inf, (1, 2)), stack.new_empty(count)
    programs = count * rows // _ROWS.value * columns // PADDING
    launch(_halve, programs, stack.contiguous(), largest, high, low, units, *sides, rows, columns)
    return _Halves(high, low, units)


def _product(out: Tensor, first: _Halves, second: _Halves, **named: Any) -> Tensor:
    rests, units = (first.low, second.low), (first.units, second.units)
    return product(out, first.high, second.high, rests=rests, units=units, **named)


def _like(stack: Tensor) -> Tensor:
    """An empty dense stack, which is transposed if that one is."""
    turned = not stack.is_contiguous() and stack.mT.is_contiguous()
    return stack.new_empty(stack.mT.shape).mT if turned else stack.new_empty(stack.shape)


class HalfProducts(Products):
    """It keeps the halves of the last tall stack, which must not be written to meanwhile."""

    _last: Any = None, None

    def _of(self, x: Tensor) -> _Halves:
        if self._last[0] is not x:
            self._last = None, None  # so that their memory is used again
            self._last = x, _halves(x)
        return self._last[1]

    @staticmethod
    def _takes(x: Tensor) -> bool:
        """A compiler is to trace the reference."""
        return type(x) is Tensor and x.dtype is torch.float32 and x.numel() > 0

    def overlap(self, x: Tensor, other: Tensor) -> Tensor:
        if not self._takes(x):
            return super().overlap(x, other)
        first, out = self._of(x), x.new_empty(len(x), x.shape[2], x.shape[2])
        if other is x:
            return _product(out, first.mT, first, diagonal=0.0)
        return _product(out, first.mT, _halves(other))

    def gram_of(self, x: Tensor) -> Tensor:
        return HalfProducts().overlap(x, x) if self._takes(x) else super().gram_of(x)

    def times(self, x: Tensor, small: Tensor) -> Tensor:
        if not self._takes(x):
            return super().times(x, small)
        return _product(_like(x), self._of(x), _halves(small))

    def add_times(
        self, base: Tensor, x: Tensor, small: Tensor, alpha: float, reuse: bool
    ) -> Tensor:
        if not (self._takes(x) and (base.is_contiguous() or base.mT.is_contiguous())):
            return super().add_times(base, x, small, alpha, reuse)
        out = base if reuse else _like(base)
        return _product(out, self._of(x), _halves(small), alpha=alpha, added=base)


class Candidate(NamedTuple):
    """`HalfProducts` for tall matrices of one shape, before its first comparison."""

    sides: tuple[int, int]
    device: torch.device
    products: type[Products] = HalfProducts

    @property
    def name(self) -> str:
        """For a user."""
        return "for products of {} × {}".format(*self.sides)

    @property
    def variant(self) -> "Candidate":
        """As `Twin.variant`."""
        return self
