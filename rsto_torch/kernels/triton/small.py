"""What one program does with the rows of a narrow matrix, and with its small square matrices.

A matrix is seen as tall, with p columns. Those are padded with zeros to a power of two.
"""

from dataclasses import dataclass
from typing import Any

import triton
import triton.language as tl

from rsto_torch.kernels.reference.polar import FULL_QUINTIC, FULL_ROUNDS

_CONSTANT, _LINEAR, _SQUARE = map(tl.constexpr, FULL_QUINTIC)
_ROUNDS = tl.constexpr(FULL_ROUNDS)
EPS = tl.constexpr(2.0**-23)
#: Added to what may be zero, and far below any square that matters.
TINY = tl.constexpr(1e-36)


@dataclass(frozen=True)
class Tiling:
    """How a program goes through a matrix. A kernel is compiled for each.

    Attributes:
        p: The short side, and ``padded`` the columns of a tile.
        rows: Those of a tile.
        wide: Whether the memory holds the transpose.
    """

    p: int
    padded: int
    rows: int
    wide: bool
    warps: int

    @property
    def options(self) -> dict[str, Any]:
        """Those of a launch. Left alone, the assembler spills a few registers of the widest."""
        return dict(num_warps=self.warps, num_stages=1, maxnreg=255 if self.padded > 16 else None)


def tiling_of(rows: int, columns: int) -> Tiling:
    """That of matrices with these sides. ``tl.dot`` takes sides of 16 or more."""
    p, n = min(rows, columns), triton.next_power_of_2(max(rows, columns))
    if (padded := triton.next_power_of_2(p)) <= 4:
        return Tiling(p, padded, min(n, 128), rows < columns, 1 if n <= 32 else 4)
    padded = max(padded, 16)
    return Tiling(p, padded, max(16, min(n, 32)), rows < columns, padded // 4)


@triton.jit
def tile_at(tile: tl.tensor, n: tl.tensor, T: tl.constexpr) -> Any:
    """The places of a tile's entries in their matrix, and which of them exist."""
    row = (tl.arange(0, T.rows) + tile * T.rows)[:, None]
    column = tl.arange(0, T.padded)[None, :]
    at = row + column * n if T.wide else row * T.p + column
    return at, (row < n) & (column < T.p)


@triton.jit
def square_at(T: tl.constexpr) -> Any:
    """The same of a small square matrix."""
    row, column = tl.arange(0, T.padded)[:, None], tl.arange(0, T.padded)[None, :]
    return row * T.p + column, (row < T.p) & (column < T.p)


@triton.jit
def zeros(T: tl.constexpr) -> Any:
    """A small square matrix."""
    return tl.zeros((T.padded, T.padded), tl.float32)


@triton.jit
def identity(T: tl.constexpr) -> Any:
    """That of the p columns."""
    row, column = tl.arange(0, T.padded)[:, None], tl.arange(0, T.padded)[None, :]
    return ((row == column) & (row < T.p)).to(tl.float32)


@triton.jit
def times(first: tl.tensor, small: tl.tensor) -> Any:
    """Their product, in float32 and not in TF32."""
    if small.shape[1] >= 16:
        product = tl.dot(first, small, input_precision="ieee")
    else:
        product = tl.sum(first[:, :, None] * small[None, :, :], 1)
    return product


@triton.jit
def overlap(first: tl.tensor, second: tl.tensor) -> Any:
    """The transpose of one tile, times another."""
    return times(tl.trans(first), second)


@triton.jit
def symmetric(small: tl.tensor) -> Any:
    """Its symmetric part."""
    return (small + tl.trans(small)) / 2


@triton.jit
def norm(values: tl.tensor) -> Any:
    """Frobenius'."""
    return tl.sqrt(tl.sum(values * values))


@triton.jit
def inverse_factor(gram: tl.tensor, shift: tl.tensor, T: tl.constexpr) -> Any:
    """R⁻¹, where RᵀR is the matrix with a share added to its diagonal; and the least pivot.

    Each round takes a column's multiples from the later ones, in the matrix and in the identity.
    """
    index, inverse = tl.arange(0, T.padded), identity(T)
    rest, least = gram + inverse * (shift * gram + TINY), tl.full((), 1, tl.float32)
    for j in range(T.p):
        row = tl.sum(tl.where(index[:, None] == j, rest, 0.0), 0)
        column = tl.sum(tl.where(index[None, :] == j, inverse, 0.0), 1)[:, None]
        pivot = tl.sum(tl.where(index == j, row, 0.0))
        shares = tl.where(index > j, row / pivot, 0.0)[None, :]
        rest -= row[:, None] * shares
        inverse = tl.where(index[None, :] == j, column / tl.sqrt(pivot), inverse - column * shares)
        least = tl.where(pivot >= least, least, tl.where(pivot > 0, pivot, 0.0))
    return inverse, least


@triton.jit
def polar_factor(gram: tl.tensor, T: tl.constexpr) -> Any:
    """Q, such that a matrix with this Gram matrix times Q is about its polar factor."""
    one = identity(T)
    unit = 1 / tl.sqrt(tl.sum(gram * one) + TINY)
    gram, whole = gram * unit * unit, one * unit
    for _ in range(_ROUNDS):
        factor = _CONSTANT * one + _LINEAR * gram + _SQUARE * times(gram, gram)
        gram = times(overlap(factor, gram), factor)
        whole = times(whole, factor)
    return whole
