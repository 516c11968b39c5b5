"""The device's side of a `Recurrence`: the tangent vectors of a narrow matrix, a tile at a time.

A projection needs a sum over all rows first. So a step is a few passes, each of which leaves its
sums in memory for the next. A long matrix is cut into pieces, with a program for each.
"""

from dataclasses import dataclass
from typing import Any

import triton
import triton.language as tl

from rsto_torch.kernels.triton.access import read, read_weight
from rsto_torch.kernels.triton.launch import STATE
from rsto_torch.kernels.triton.small import (
    Tiling,
    overlap,
    square_at,
    symmetric,
    tile_at,
    times,
    zeros,
)

#: A piece's small matrices: xᵀx, xᵀg and xᵀs; eᵀe and xᵀe; xᵀh, rᵀh and xᵀ(r - x).
XX, XG, XS, EE, XE, XH, RH, XR = map(tl.constexpr, range(8))


@dataclass(frozen=True)
class Kind(Tiling):
    """All that the kernels of a narrow step are compiled for.

    Attributes:
        entries: Those of the state.
        slots: How many small matrices a piece has.
    """

    stored: Any
    given: Any
    aligned: bool
    captured: bool
    grassmann: bool
    square: bool
    rule: str
    entries: int
    paired: bool
    advances: bool
    measures: bool
    slots: int


@triton.jit
def piece_of(
    table: tl.tensor,
    gradients: tl.tensor,
    width: tl.tensor,
    each: tl.tensor,
    n: tl.tensor,
    pieces: tl.tensor,
    K: tl.constexpr,
) -> Any:
    """Where this program's matrix lies, the entries before it in a stack, and the piece's tiles."""
    matrix, piece = tl.program_id(0) // pieces, tl.program_id(0) % pieces
    entries, tiles = n.to(tl.int64) * K.p, tl.cdiv(n, K.rows)
    place = table + matrix // each, gradients + matrix // each, width, matrix % each * entries, n
    return place, matrix * entries, tiles * piece // pieces, tiles * (piece + 1) // pieces


@triton.jit
def keep(squares: tl.tensor, slot: tl.constexpr, small: tl.tensor, K: tl.constexpr) -> Any:
    """Store this piece's part of a small matrix."""
    at, inside = square_at(K)
    start = (tl.program_id(0).to(tl.int64) * K.slots + slot) * (K.p * K.p)
    tl.store(squares + start + at, small, inside)


@triton.jit
def total(squares: tl.tensor, slot: tl.constexpr, pieces: tl.tensor, K: tl.constexpr) -> Any:
    """The sum of what all pieces of this matrix have kept."""
    at, inside = square_at(K)
    first, small = (tl.program_id(0) // pieces * pieces).to(tl.int64), zeros(K)
    for piece in range(pieces):
        small += tl.load(squares + ((first + piece) * K.slots + slot) * (K.p * K.p) + at, inside, 0)
    return small


@triton.jit
def normal(inside: tl.tensor, K: tl.constexpr) -> Any:
    """S, where xS is the normal part of a vector that has this overlap with x."""
    return inside if K.grassmann else symmetric(inside)


@triton.jit
def _inputs(
    place: tl.tensor, earlier: tl.tensor, numbers: tl.tensor, tile: tl.tensor, K: tl.constexpr
) -> Any:
    """x, g, s, r and h. A method that has no s, r or h gets x in their place."""
    column, gradient, width, offset, n = place
    sign, decay = numbers[0], numbers[1]
    at, mask = tile_at(tile, n, K)
    x = read_weight(column, width, offset, at, mask, K.stored, K.aligned)
    g = sign * read(gradient, offset, at, mask, K.given, K.aligned) + decay * x
    s, r, h = x, x, x
    if K.entries > 0:
        s = read(column + STATE * width, offset, at, mask, tl.float32, K.aligned)
    if K.paired:
        r = read(column + (STATE + 1) * width, offset, at, mask, tl.float32, K.aligned)
        h = sign * tl.load(earlier + at, mask, 0) + decay * r
    return x, g, s, r, h


@triton.jit
def find_overlaps(
    place: tl.tensor,
    earlier: tl.tensor,
    numbers: tl.tensor,
    first: tl.tensor,
    last: tl.tensor,
    squares: tl.tensor,
    K: tl.constexpr,
) -> Any:
    """The first pass."""
    xx, xg, xs, xh, rh, xr = zeros(K), zeros(K), zeros(K), zeros(K), zeros(K), zeros(K)
    for tile in range(first, last):
        x, g, s, r, h = _inputs(place, earlier, numbers, tile, K)
        xx += overlap(x, x)
        xg += overlap(x, g)
        if K.entries > 0:
            xs += overlap(x, s)
        if K.paired:
            xh += overlap(x, h)
            xr += overlap(x, r - x)
            rh += overlap(r, h)
    keep(squares, XX, xx, K)
    keep(squares, XG, xg, K)
    keep(squares, XS, xs, K)
    if K.paired:
        keep(squares, XH, xh, K)
        keep(squares, RH, rh, K)
        keep(squares, XR, xr, K)


@triton.jit
def normals_of(squares: tl.tensor, pieces: tl.tensor, numbers: tl.tensor, K: tl.constexpr) -> Any:
    """The `normal` of g, of s - correction k, of h at r, and of k, its tangent part there."""
    of_g = normal(total(squares, XG, pieces, K), K)
    of_s = normal(total(squares, XS, pieces, K), K)
    of_h, of_k = of_g, of_g
    if K.paired:
        of_h = normal(total(squares, RH, pieces, K), K)
        xr = total(squares, XR, pieces, K) + total(squares, XX, pieces, K)
        of_k = normal(total(squares, XH, pieces, K) - times(xr, of_h), K)
        of_s -= numbers[2] * of_k
    return of_g, of_s, of_h, of_k


@triton.jit
def tangents(
    place: tl.tensor,
    earlier: tl.tensor,
    numbers: tl.tensor,
    normals: tl.tensor,
    tile: tl.tensor,
    K: tl.constexpr,
) -> Any:
    """x, g, t, the remembered term P(s - correction k), r and k."""
    x, g, s, r, k = _inputs(place, earlier, numbers, tile, K)
    if K.paired:
        k -= times(r, normals[2])
        s -= numbers[2] * k
    remembered = s - times(x, normals[1]) if K.entries > 0 else tl.zeros_like(x)
    return x, g, g - times(x, normals[0]), remembered, r, k
