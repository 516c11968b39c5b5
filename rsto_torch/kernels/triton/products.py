"""Batched products of float16 matrices whose sides are multiples of `PADDING`."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from rsto_torch.kernels.triton.launch import launch

PADDING = 64
_LARGE = 256  # the side from which the larger tiles pay
_RUN = tl.constexpr(PADDING)


@triton.jit
def _product(
    out: tl.tensor,
    first: tl.tensor,
    second: tl.tensor,
    first_rest: tl.tensor,
    second_rest: tl.tensor,
    added: tl.tensor,
    when: tl.tensor,
    first_units: tl.tensor,
    second_units: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    inner: tl.tensor,
    first_row: tl.tensor,
    first_column: tl.tensor,
    second_row: tl.tensor,
    second_column: tl.tensor,
    out_row: tl.tensor,
    out_column: tl.tensor,
    alpha: tl.tensor,
    beta: tl.tensor,
    diagonal: tl.tensor,
    SYMMETRIC: tl.constexpr,
    LEADING: tl.constexpr,
    TILE: tl.constexpr,
    DEPTH: tl.constexpr,
) -> Any:
    across = tl.cdiv(columns, TILE)
    if SYMMETRIC:  # only the lower tiles have a program
        tiles = across * (across + 1) // 2
        tile = tl.program_id(0) % tiles
        i = ((tl.sqrt(8.0 * tile + 3.0) - 1) / 2).to(tl.int32)
        j = tile - i * (i + 1) // 2
    else:
        tiles = across * tl.cdiv(rows, TILE)
        tile = tl.program_id(0) % tiles
        i = tile // across
        j = tile % across
    matrix = (tl.program_id(0) // tiles).to(tl.int64)
    if when is not None:  # noqa: SIM102  (the compiler decides the first, the device the second)
        if tl.load(when + matrix) == 0:
            return
    down = i * TILE + tl.arange(0, TILE)
    along = j * TILE + tl.arange(0, TILE)
    depth = tl.arange(0, DEPTH)
    # A tile that overhangs reads the start again, which spares the loop its masks.
    left = tl.max_contiguous(tl.multiple_of(down % rows, _RUN), _RUN)
    right = tl.max_contiguous(tl.multiple_of(along % columns, _RUN), _RUN)
    left = left[:, None] * first_row + depth[None, :] * first_column
    right = right[None, :] * second_column + depth[:, None] * second_row
    first_start = matrix * rows * inner
    second_start = matrix * columns * inner
    total = tl.zeros((TILE, TILE), tl.float32)
    for _ in range(inner // DEPTH):
        a = tl.load(first + first_start + left)
        b = tl.load(second + second_start + right)
        if first_rest is None:
            total = tl.dot(a, b, total)
        else:
            # A tensor core truncates as it adds up, which would bias a long sum of squares.
            part = tl.dot(tl.load(first_rest + first_start + left), b)
            part = tl.dot(a, tl.load(second_rest + second_start + right), part)
            if LEADING:
                part = tl.dot(a, b, part)
            total += part
        first_start += DEPTH * first_column
        second_start += DEPTH * second_row
    inside = (down[:, None] < height) & (along[None, :] < width)
    start = matrix * height * width
    at = down[:, None] * out_row + along[None, :] * out_column
    total *= alpha
    if first_units is not None:
        total = total * tl.load(first_units + matrix) * tl.load(second_units + matrix)
    if SYMMETRIC:
        total += tl.where(down[:, None] == along[None, :], diagonal, 0.0)
    if added is not None:
        total += beta * tl.load(added + start + at, inside, 0).to(tl.float32)
        tl.debug_barrier()  # it may be the result too
    result = total.to(out.dtype.element_ty)
    tl.store(out + start + at, result, inside)
    if SYMMETRIC:  # noqa: SIM102
        if i != j:
            mirrored = along[:, None] * out_row + down[None, :] * out_column
            tl.store(out + start + mirrored, tl.trans(result), tl.trans(inside))


def product(
    out: Tensor,
    first: Tensor,
    second: Tensor,
    alpha: float = 1.0,
    added: Tensor | None = None,
    beta: float = 1.0,
    *,
    diagonal: float | None = None,
    rests: tuple[Tensor, Tensor] | tuple[None, None] = (None, None),
    units: tuple[Tensor, Tensor] | tuple[None, None] = (None, None),
    leading: bool = True,
    when: Tensor | None = None,
) -> Tensor:
    """``out = alpha * first @ second + beta * added``, summed in float32.

    Args:
        out: It may be ``added``, and has its strides. It need not be padded.
        first: A dense stack, or the transposes of one; and likewise ``second``.
        diagonal: If given, it is added to the diagonal, and the result is known to be symmetric.
        rests: With the factors' strides. Then ``rests[0] @ second + first @ rests[1]`` is added.
        units: For each factor, a number by which each of its matrices is multiplied.
        leading: If False, the rests' term takes the product's place.
        when: A flag for each matrix. Without it, that part of ``out`` is left as it is.
    """
    (count, rows, _), columns = first.shape, second.shape[2]
    tile = 128 if min(rows, columns) >= _LARGE else PADDING
    down, across = triton.cdiv(rows, tile), triton.cdiv(columns, tile)
    tiles = down * across if diagonal is None else across * (across + 1) // 2
    split = rests[0] is not None
    launch(
        _product,
        count * tiles,
        *(out, first, second, *rests, added, when, *units),
        *(*out.shape[1:], rows, columns, first.shape[2]),
        *(*first.stride()[1:], *second.stride()[1:], *out.stride()[1:]),
        *(float(alpha), float(beta), float(diagonal or 0)),
        SYMMETRIC=diagonal is not None,
        LEADING=leading,
        TILE=tile,
        DEPTH=32 if split else 64,
        num_warps=8 if tile == 128 else 4,
        num_stages=3,
    )
    return out


def square(like: Tensor, dtype: torch.dtype = torch.float16) -> Tensor:
    """An empty stack with a side for each of another's columns."""
    return like.new_empty(len(like), like.shape[2], like.shape[2], dtype=dtype)


def symmetric(
    first: Tensor, second: Tensor, alpha: float = 1, beta: float = 0, diagonal: float = 0
) -> Tensor:
    """The twin of `reference.polar.symmetric`, in little more than half of its arithmetic."""
    added = first if beta else None
    return product(square(second), first, second, alpha, added, beta, diagonal=diagonal)
