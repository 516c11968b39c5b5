"""The device's side of a table: how a program finds, reads and writes a parameter's tensors."""

from typing import Any

import triton
import triton.language as tl

from rsto_torch.kernels.triton.launch import COUNTS, MASTERS, SHAPES, WEIGHTS

#: Arguments that must not make Triton compile again, as it does for 1 and for multiples of 16.
COUNTING = ["width", "each", "first", "matrices", "depth", "thorough"]


@triton.jit
def locate(table: tl.tensor, width: tl.tensor, each: tl.tensor, matrix: tl.tensor) -> Any:
    """The parameter that a matrix is a part of, and the entries before the matrix."""
    return matrix // each, tl.load(table + SHAPES * width + matrix % each)


@triton.jit
def address(cell: tl.tensor, offset: tl.tensor, DTYPE: tl.constexpr, ALIGNED: tl.constexpr) -> Any:
    """A pointer, so many entries after the address in a cell of a table."""
    place = tl.load(cell) + offset * (DTYPE.primitive_bitwidth // 8)
    pointer = place.to(tl.pointer_type(DTYPE))
    if ALIGNED:
        pointer = tl.multiple_of(pointer, 16)
    return pointer


@triton.jit
def read(
    cell: tl.tensor,
    offset: tl.tensor,
    at: tl.tensor,
    mask: tl.tensor,
    DTYPE: tl.constexpr,
    ALIGNED: tl.constexpr,
) -> Any:
    """Entries as float32, with zeros outside the mask."""
    return tl.load(address(cell, offset, DTYPE, ALIGNED) + at, mask, 0).to(tl.float32)


@triton.jit
def write(
    cell: tl.tensor,
    offset: tl.tensor,
    at: tl.tensor,
    mask: tl.tensor,
    values: tl.tensor,
    ALIGNED: tl.constexpr,
) -> Any:
    """Entries of float32."""
    tl.store(address(cell, offset, tl.float32, ALIGNED) + at, values, mask)


@triton.jit
def _rounded(values: tl.tensor, STORED: tl.constexpr) -> Any:
    if tl.bfloat16 == STORED:  # to nearest and to even, which the interpreter's cast is not
        bits = values.to(tl.int32, bitcast=True)
        bits = (bits + 0x7FFF + ((bits >> 16) & 1)) & -0x10000
        values = bits.to(tl.float32, bitcast=True)
    return values.to(STORED)


@triton.jit
def read_weight(
    column: tl.tensor,
    width: tl.tensor,
    offset: tl.tensor,
    at: tl.tensor,
    mask: tl.tensor,
    STORED: tl.constexpr,
    ALIGNED: tl.constexpr,
) -> Any:
    """Entries of the parameter in a ``column`` of the table, with their master's digits."""
    values = read(column + WEIGHTS * width, offset, at, mask, STORED, ALIGNED)
    if tl.float32 != STORED:
        master = read(column + MASTERS * width, offset, at, mask, tl.float32, ALIGNED)
        values = tl.where(_rounded(master, STORED).to(tl.float32) == values, master, values)
    return values


@triton.jit
def write_weight(
    column: tl.tensor,
    width: tl.tensor,
    offset: tl.tensor,
    at: tl.tensor,
    mask: tl.tensor,
    values: tl.tensor,
    STORED: tl.constexpr,
    ALIGNED: tl.constexpr,
) -> Any:
    """The inverse of `read_weight`."""
    weights = address(column + WEIGHTS * width, offset, STORED, ALIGNED)
    tl.store(weights + at, _rounded(values, STORED), mask)
    if tl.float32 != STORED:
        write(column + MASTERS * width, offset, at, mask, values, ALIGNED)


@triton.jit
def step_number(
    column: tl.tensor, width: tl.tensor, count: tl.tensor, CAPTURED: tl.constexpr
) -> Any:
    """From 1. A captured step reads the parameter's own count."""
    number = tl.full((), 1, tl.float32) + count
    if CAPTURED:
        number += tl.load(address(column + COUNTS * width, 0, tl.float32, False))
    return number


@triton.jit
def expm1(x: tl.tensor) -> Any:
    """exp(x) - 1, to its own precision."""
    series = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))))
    return tl.where(tl.abs(x) < 0.25, series, tl.exp(x) - 1)


@triton.jit
def shrinking(growth: tl.tensor) -> Any:
    """The share by which to change a vector whose squared norm has grown by this one."""
    root = tl.sqrt(1 + growth)
    return -growth / (root * (1 + root))
