"""A network's step on spheres: three passes over the entries, around the products."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from rsto_torch.kernels.jobs import Job, Muon, Write
from rsto_torch.kernels.reference.polar import polar
from rsto_torch.kernels.triton.access import (
    COUNTING,
    address,
    locate,
    read,
    read_weight,
    shrinking,
    write,
    write_weight,
)
from rsto_torch.kernels.triton.launch import STATE, launch
from rsto_torch.kernels.triton.products import PADDING, symmetric
from rsto_torch.kernels.triton.survey import (
    ESTIMATES,
    GROWTH,
    MEMORY,
    NORMAL,
    OF_WEIGHT,
    RESOLUTION,
    SHARE,
    SHORTEST,
    SIZE,
    SQUARES,
    Surveyed,
    lines_of,
    tile_of,
)

_FACTORS = ["of_weight", "of_gradient", "of_residual", "of_other"]


@triton.jit
def _of_slices(
    values: tl.tensor, matrix: tl.tensor, line: tl.tensor, lines: tl.tensor, WHOLE: tl.constexpr
) -> Any:
    """For each line, the value of the slice that it belongs to."""
    if WHOLE:
        found = tl.load(values + matrix) + tl.zeros(line.shape, tl.float32)
    else:
        found = tl.load(values + matrix.to(tl.int64) * lines + line, line < lines, 1)
    return found


@triton.jit(do_not_specialize=COUNTING + _FACTORS)
def _mix(
    table: tl.tensor,
    gradients: tl.tensor,
    width: tl.tensor,
    each: tl.tensor,
    lines: tl.tensor,
    length: tl.tensor,
    across: tl.tensor,
    along: tl.tensor,
    first: tl.tensor,
    padded_lines: tl.tensor,
    padded_length: tl.tensor,
    padded_across: tl.tensor,
    padded_along: tl.tensor,
    of_weight: tl.tensor,
    of_gradient: tl.tensor,
    of_residual: tl.tensor,
    of_other: tl.tensor,
    other: tl.tensor,
    high: tl.tensor,
    low: tl.tensor,
    squares: tl.tensor,
    when: tl.tensor,
    WHOLE: tl.constexpr,
    STORED: tl.constexpr,
    GIVEN: tl.constexpr,
    ALIGNED: tl.constexpr,
    LINES: tl.constexpr,
    PLACES: tl.constexpr,
) -> Any:
    matrix, line = lines_of(padded_lines, LINES)
    if when is not None:  # noqa: SIM102  (the compiler decides the first, the device the second)
        if tl.load(when + matrix) == 0:
            return
    param, offset = locate(table, width, each, first + matrix)
    column, start_of = table + param, matrix.to(tl.int64) * padded_lines * padded_length
    total = tl.zeros((LINES, PLACES), tl.float32)
    for start in range(0, padded_length, PLACES):
        place = start + tl.arange(0, PLACES)
        at, mask = tile_of(line, place, lines, length, across, along)
        to, inside = tile_of(line, place, padded_lines, padded_length, padded_across, padded_along)
        x = tl.zeros((LINES, PLACES), tl.float32)
        if of_weight is not None:
            w = read_weight(column, width, offset, at, mask, STORED, ALIGNED)
            x += _of_slices(of_weight, matrix, line, lines, WHOLE)[:, None] * w
        if of_gradient is not None:
            g = read(gradients + param, offset, at, mask, GIVEN, ALIGNED)
            x += _of_slices(of_gradient, matrix, line, lines, WHOLE)[:, None] * g
        if of_residual is not None:
            r = read(column + STATE * width, offset, at, mask, tl.float32, ALIGNED)
            x += _of_slices(of_residual, matrix, line, lines, WHOLE)[:, None] * r
        if other is not None:
            o = tl.load(other + start_of + to, inside, 0).to(tl.float32)
            x += _of_slices(of_other, matrix, line, lines, WHOLE)[:, None] * o
        if high is not None:
            tl.store(high + start_of + to, x.to(tl.float16), inside)
        if low is not None:
            rest = x - x.to(tl.float16).to(tl.float32)
            tl.store(low + start_of + to, rest.to(tl.float16), inside)
        total += x * x
    if squares is not None:
        tl.store(squares + tl.program_id(0), tl.sum(tl.sum(total, 1)))


@triton.jit(do_not_specialize=COUNTING)
def _overlap(
    table: tl.tensor,
    gradients: tl.tensor,
    width: tl.tensor,
    each: tl.tensor,
    lines: tl.tensor,
    length: tl.tensor,
    across: tl.tensor,
    along: tl.tensor,
    first: tl.tensor,
    padded_lines: tl.tensor,
    padded_length: tl.tensor,
    padded_across: tl.tensor,
    padded_along: tl.tensor,
    moves: tl.tensor,
    by_line: tl.tensor,
    by_block: tl.tensor,
    WHOLE: tl.constexpr,
    STORED: tl.constexpr,
    GIVEN: tl.constexpr,
    ALIGNED: tl.constexpr,
    LINES: tl.constexpr,
    PLACES: tl.constexpr,
) -> Any:
    """The products of each move with its weight and with itself, which give the new norm."""
    matrix, line = lines_of(lines, LINES)
    param, offset = locate(table, width, each, first + matrix)
    moves += matrix.to(tl.int64) * padded_lines * padded_length
    ww = tl.zeros((LINES, PLACES), tl.float32)
    wo, oo = ww, ww
    for start in range(0, length, PLACES):
        place = start + tl.arange(0, PLACES)
        at, mask = tile_of(line, place, lines, length, across, along)
        to, _ = tile_of(line, place, lines, length, padded_across, padded_along)
        w = read_weight(table + param, width, offset, at, mask, STORED, ALIGNED)
        o = tl.load(moves + to, mask, 0).to(tl.float32)
        ww, wo, oo = ww + w * w, wo + w * o, oo + o * o
    overlaps, squares = tl.sum(wo, 1), tl.sum(oo, 1)
    if not WHOLE:
        by_line += 2 * (matrix.to(tl.int64) * lines + line)
        tl.store(by_line, overlaps, line < lines)
        tl.store(by_line + 1, squares, line < lines)
        normal = overlaps / tl.maximum(tl.sum(ww, 1), SHORTEST) * overlaps
        squares = tl.maximum(squares - normal, RESOLUTION * squares)
    tl.store(by_block + 2 * tl.program_id(0), tl.sum(overlaps))
    tl.store(by_block + 2 * tl.program_id(0) + 1, tl.sum(squares))


@triton.jit
def _over_blocks(by_block: tl.tensor, matrix: tl.tensor, blocks: tl.tensor) -> Any:
    overlaps = tl.zeros((512,), tl.float32)
    squares = tl.zeros((512,), tl.float32)
    for start in range(0, blocks, 512):
        block = start + tl.arange(0, 512)
        overlaps += tl.load(by_block + 2 * (matrix * blocks + block), block < blocks, 0)
        squares += tl.load(by_block + 2 * (matrix * blocks + block) + 1, block < blocks, 0)
    return tl.sum(overlaps), tl.sum(squares)


@triton.jit(do_not_specialize=[*COUNTING, "of_move", "of_normal"])
def _commit(
    table: tl.tensor,
    gradients: tl.tensor,
    width: tl.tensor,
    each: tl.tensor,
    lines: tl.tensor,
    length: tl.tensor,
    across: tl.tensor,
    along: tl.tensor,
    first: tl.tensor,
    padded_lines: tl.tensor,
    padded_length: tl.tensor,
    padded_across: tl.tensor,
    padded_along: tl.tensor,
    moves: tl.tensor,
    by_line: tl.tensor,
    by_block: tl.tensor,
    of_move: tl.tensor,
    normals: tl.tensor,
    of_normal: tl.tensor,
    plans: tl.tensor,
    matrices: tl.tensor,
    lr: tl.tensor,
    lr_factor: tl.tensor,
    correction: tl.tensor,
    sign: tl.tensor,
    good: tl.tensor,
    RESCALES: tl.constexpr,
    LEARNS: tl.constexpr,
    WHOLE: tl.constexpr,
    STORED: tl.constexpr,
    GIVEN: tl.constexpr,
    ALIGNED: tl.constexpr,
    LINES: tl.constexpr,
    PLACES: tl.constexpr,
) -> Any:
    """Write the weights, each entry once, and the state. Nothing else of a step writes to them."""
    if tl.load(good) == 0:
        return
    matrix, line = lines_of(lines, LINES)
    index = first + matrix
    param, offset = locate(table, width, each, index)
    column, start_of = table + param, matrix.to(tl.int64) * padded_lines * padded_length
    slices = 1 if WHOLE else lines
    stride = matrices.to(tl.int64) * slices
    ww = _of_slices(plans + SQUARES * stride, index, line, lines, WHOLE)
    wo, oo = _over_blocks(by_block, matrix, tl.cdiv(lines, LINES))
    if of_move is None:  # against the tangent part, by an angle
        if WHOLE:
            usual = tl.maximum(oo - wo / ww * wo, RESOLUTION * oo)
        else:
            usual = oo / lines
            by_line += 2 * (matrix.to(tl.int64) * lines + line)
            wo, oo = tl.load(by_line, line < lines, 0), tl.load(by_line + 1, line < lines, 0)
        usual = tl.maximum(usual, SHORTEST)
        angle = _of_slices(plans + SHARE * stride, index, line, lines, WHOLE)
        angle *= tl.load(lr) * lr_factor
        radial, factor = wo / ww, -angle * tl.sqrt(ww) / tl.sqrt(usual)
        change = shrinking(angle * angle * (tl.maximum(oo - radial * wo, 0.0) / usual))
    else:
        radial, factor = 0 * ww, tl.load(of_move + matrix) + 0 * ww
        change = shrinking((2 * wo + factor * oo) * factor / ww) * RESCALES
    growth = _of_slices(plans + GROWTH * stride, index, line, lines, WHOLE)
    change += growth + change * growth
    factor *= 1 + change
    change -= factor * radial
    memory = _of_slices(plans + MEMORY * stride, index, line, lines, WHOLE)
    normal = _of_slices(plans + NORMAL * stride, index, line, lines, WHOLE)
    weight = sign * (1 - memory) * (1 - correction)
    for start in range(0, length, PLACES):
        place = start + tl.arange(0, PLACES)
        at, mask = tile_of(line, place, lines, length, across, along)
        to, _ = tile_of(line, place, lines, length, padded_across, padded_along)
        w = read_weight(column, width, offset, at, mask, STORED, ALIGNED)
        g = read(gradients + param, offset, at, mask, GIVEN, ALIGNED)
        r = read(column + STATE * width, offset, at, mask, tl.float32, ALIGNED)
        o = tl.load(moves + start_of + to, mask, 0).to(tl.float32)
        if normals is not None:
            g -= tl.load(of_normal + matrix) * tl.load(normals + start_of + to, mask, 0)
        r = memory[:, None] * r + weight[:, None] * g + normal[:, None] * w
        w += change[:, None] * w + factor[:, None] * o
        tl.debug_barrier()  # another thread may still be reading these entries
        write_weight(column, width, offset, at, mask, w, STORED, ALIGNED)
        write(column + STATE * width, offset, at, mask, r, ALIGNED)
    if LEARNS:
        for entry in tl.static_range(2):
            new = _of_slices(plans + (SIZE + entry) * stride, index, line, lines, WHOLE)
            kept = address(column + (STATE + 1 + entry) * width, 0, tl.float32, False)
            tl.store(kept + index % each * slices + line, new, line < slices)


class SphereMuon(Surveyed):
    """The twin of `reference.muon.SphereMuon`. Its temporaries are padded with zeros."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        assert isinstance(job.method, Muon)
        self.method = job.method
        self.padded = [triton.cdiv(side, PADDING) * PADDING for side in self.matrices.sides]
        self._each = self.bytes_of(math.prod(self.padded), min(self.padded) ** 2)

    def check(self) -> list[Any]:
        return [self.survey(self.method, self.job.captured)]

    def squares(self) -> Tensor:
        return self.totals[ESTIMATES.value].sum()

    def bytes_of(self, entries: int, square: int) -> int:
        """The most bytes that a matrix of so many entries needs, given those of its Gram matrix."""
        return 2 * max(2 * entries + square, entries + 4 * square)

    def batches(self) -> Sequence[range]:
        return self.job.batches(self.job.room // self._each)

    @property
    def held(self) -> int:
        return len(self.batches()[0]) * self._each

    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        # Clipping changes no polar factor.
        of_weight, *others = self.plans[OF_WEIGHT.value :, batch.start :].unbind()
        factors = of_weight if self.matrices.projects else None, *others
        moves = polar(self.mixed(batch, *factors), symmetric, sides=self.matrices.sides)
        return self.writer(batch, moves)

    def empty(self, batch: range, dtype: torch.dtype = torch.float16) -> Tensor:
        """A padded stack."""
        return torch.empty(len(batch), *self.padded, dtype=dtype, device=self.job.device)

    @functools.cached_property
    def _padded_lines(self) -> tuple[int, ...]:
        return self.lines(self.padded, self.padded[1])

    def _launch(self, kernel: Any, blocks: int, batch: range, *rest: Any, **flags: Any) -> None:
        layout, programs = (*self.layout, batch.start, *self._padded_lines), len(batch) * blocks
        constants = dict(self.constants(), WHOLE=self.matrices.whole, **flags)
        launch(kernel, programs, *layout, *rest, **constants)

    def mix(
        self,
        batch: range,
        factors: Sequence[Tensor | None],
        high: Tensor | None,
        low: Tensor | None = None,
        when: Tensor | None = None,
    ) -> Tensor | None:
        """A sum of the weights, the gradients, the residuals and one more stack.

        Args:
            batch: The matrices.
            factors: Those of the four, for each slice, and then that stack. Any may be None.
            high: Gets the sum in float16. Without it, the sum's squared norms are returned.
            low: Gets what that leaves out.
            when: A flag for each matrix, without which it is left out.
        """
        blocks, squares = self.blocks(self._padded_lines[0]), None
        if high is None:
            squares = self.totals.new_empty(len(batch), blocks)
        self._launch(_mix, blocks, batch, *(*factors, *[None] * 5)[:5], high, low, squares, when)
        return None if squares is None else squares.sum(1)

    def mixed(self, batch: range, *factors: Tensor | None) -> Tensor:
        """`mix`, into a new stack."""
        self.mix(batch, factors, high := self.empty(batch))
        return high

    def writer(self, batch: range, moves: Tensor, *finished: Tensor) -> Write:
        """Prepare to move against these directions.

        Args:
            batch: The matrices.
            moves: Contiguous.
            finished: The factors with which the moves are just added; and the gradients' normal
                parts, with their factors.
        """
        lines, blocks = self.layout[4], self.blocks()
        by_line = None if self.matrices.whole else self.totals.new_empty(len(batch), lines, 2)
        arguments = moves, by_line, self.totals.new_empty(len(batch), blocks, 2)
        self._launch(_overlap, blocks, batch, *arguments)
        rest = (self.plans, self.job.count, *self.lr, self.method.correction, self.sign)
        flags = dict(
            RESCALES=not isinstance(self.matrices.size, float), LEARNS=self.matrices.learns
        )

        def commit(good: Any) -> None:
            given = *arguments, *(finished or [None] * 3), *rest, self.scalar(good, torch.bool)
            self._launch(_commit, blocks, batch, *given, **flags)

        return commit
