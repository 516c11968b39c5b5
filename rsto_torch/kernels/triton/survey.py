"""The check before a step on constrained matrices, and the numbers that follow from its sums.

A program takes some rows; or some columns, if those are the slices. Both are *lines* here.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from rsto_torch.kernels import jobs
from rsto_torch.kernels.reference import muon, polar, sizes
from rsto_torch.kernels.triton.access import (
    COUNTING,
    address,
    expm1,
    locate,
    read,
    read_weight,
    step_number,
)
from rsto_torch.kernels.triton.launch import STATE, Twin, launch

#: The sums of each line. Where a step projects, the last two are of the tangent parts.
WEIGHT, SLOPE, RADIAL, GRADIENT, ESTIMATE, SUMS = map(tl.constexpr, range(6))
#: The plan of each slice: its squared norm, the share of the move that it takes, its growth, the
#: two entries of its size, and the factors of the old residual and of the weight in the new one.
SQUARES, SHARE, GROWTH, SIZE, _, MEMORY, NORMAL = map(tl.constexpr, range(7))
#: And the factors of the weight, the gradient and the residual in the scaled estimate.
OF_WEIGHT, OF_GRADIENT, OF_RESIDUAL, PLANS = map(tl.constexpr, range(7, 11))
#: The totals of each matrix: its error, and the squares of its gradient and of its estimate.
ERROR, GRADIENTS, ESTIMATES, TOTALS = map(tl.constexpr, range(4))

TINY, SHORTEST = tl.constexpr(1e-37), tl.constexpr(muon.SHORTEST)
RESOLUTION, _MARGIN, _STALE = map(tl.constexpr, (muon.RESOLUTION, polar.MARGIN, polar.STALE))
_LARGEST_SQUARES, _LARGEST_OPTION = map(tl.constexpr, (jobs.LARGEST_SQUARES, jobs.LARGEST_OPTION))
_FIRST, _SECOND = map(tl.constexpr, sizes.DECAYS)
_LOG_FIRST, _LOG_SECOND = (tl.constexpr(math.log(decay)) for decay in sizes.DECAYS)
_RATE, _FREE, _FASTEST = map(tl.constexpr, (sizes.SHARE, sizes.FREE_STEP, sizes.FASTEST_GROWTH))
_LARGE, _FLAT, _EPS = map(tl.constexpr, (sizes.LARGE, sizes.FLAT, sizes.EPS))
_LEAST_SHARE = tl.constexpr(sizes.LEAST_SHARE)
_TILE = 2048  # entries


@triton.jit
def lines_of(lines: tl.tensor, LINES: tl.constexpr) -> Any:
    """This program's matrix, counted from the launch's first, and its lines."""
    blocks = tl.cdiv(lines, LINES)
    return tl.program_id(0) // blocks, tl.program_id(0) % blocks * LINES + tl.arange(0, LINES)


@triton.jit
def tile_of(
    line: tl.tensor,
    place: tl.tensor,
    lines: tl.tensor,
    length: tl.tensor,
    across: tl.tensor,
    along: tl.tensor,
) -> Any:
    """The offsets of these places in these lines, and which of them exist."""
    at = line[:, None] * across + place[None, :] * along
    return at, (line[:, None] < lines) & (place[None, :] < length)


@triton.jit
def _memory(column: tl.tensor, width: tl.tensor, memory: tl.tensor, RESTARTS: tl.constexpr) -> Any:
    """In a captured step the residual is there before the first good step."""
    return tl.where(step_number(column, width, 1.0 - RESTARTS, RESTARTS) > 1, memory, 0.0)


@triton.jit(do_not_specialize=COUNTING)
def _survey(
    table: tl.tensor,
    gradients: tl.tensor,
    width: tl.tensor,
    each: tl.tensor,
    lines: tl.tensor,
    length: tl.tensor,
    across: tl.tensor,
    along: tl.tensor,
    sums: tl.tensor,
    memory: tl.tensor,
    correction: tl.tensor,
    sign: tl.tensor,
    PROJECTS: tl.constexpr,
    RESTARTS: tl.constexpr,
    STORED: tl.constexpr,
    GIVEN: tl.constexpr,
    ALIGNED: tl.constexpr,
    LINES: tl.constexpr,
    PLACES: tl.constexpr,
) -> Any:
    matrix, line = lines_of(lines, LINES)
    param, offset = locate(table, width, each, matrix)
    column = table + param
    memory = _memory(column, width, memory, RESTARTS)
    weight = sign * (1 - memory * (1 - correction))
    out = sums + matrix.to(tl.int64) * SUMS * lines + line
    slopes = tl.zeros((LINES,), tl.float32)
    radials = tl.zeros((LINES,), tl.float32)
    # A tangent part's norm is taken in a second pass, since Pythagoras's theorem would cancel.
    for second in tl.static_range(1 + PROJECTS):
        ww = tl.zeros((LINES, PLACES), tl.float32)
        wg, we, gg, ee = ww, ww, ww, ww
        for start in range(0, length, PLACES):
            at, mask = tile_of(line, start + tl.arange(0, PLACES), lines, length, across, along)
            w = read_weight(column, width, offset, at, mask, STORED, ALIGNED)
            g = read(gradients + param, offset, at, mask, GIVEN, ALIGNED)
            e = memory * read(column + STATE * width, offset, at, mask, tl.float32, ALIGNED)
            e += weight * g
            if second:
                g -= slopes[:, None] * w
                e -= radials[:, None] * w
            ww, wg, we, gg, ee = ww + w * w, wg + w * g, we + w * e, gg + g * g, ee + e * e
        if second == 0:
            squares, slopes, radials = tl.sum(ww, 1), tl.sum(wg, 1), tl.sum(we, 1)
            tl.store(out + WEIGHT * lines, squares, line < lines)
            tl.store(out + SLOPE * lines, slopes, line < lines)
            tl.store(out + RADIAL * lines, radials, line < lines)
            slopes /= tl.maximum(squares, TINY)
            radials /= tl.maximum(squares, TINY)
        if second == PROJECTS:
            tl.store(out + GRADIENT * lines, tl.sum(gg, 1), line < lines)
            tl.store(out + ESTIMATE * lines, tl.sum(ee, 1), line < lines)


@triton.jit
def sums_of(sums: tl.tensor, line: tl.tensor, lines: tl.tensor) -> Any:
    """Those of some lines of a matrix."""
    return (
        tl.load(sums + WEIGHT * lines + line, line < lines, 0),
        tl.load(sums + SLOPE * lines + line, line < lines, 0),
        tl.load(sums + RADIAL * lines + line, line < lines, 0),
        tl.load(sums + GRADIENT * lines + line, line < lines, 0),
        tl.load(sums + ESTIMATE * lines + line, line < lines, 0),
    )


@triton.jit
def _totals(sums: tl.tensor, lines: tl.tensor, JOINS: tl.constexpr, BLOCK: tl.constexpr) -> Any:
    """Over a matrix. If its lines make one slice, their unequal normal parts are tangent too."""
    ww = tl.zeros((BLOCK,), tl.float32)
    wg, we, gg, ee = ww, ww, ww, ww
    for start in range(0, lines, BLOCK):
        a, b, c, d, e = sums_of(sums, start + tl.arange(0, BLOCK), lines)
        ww, wg, we, gg, ee = ww + a, wg + b, we + c, gg + d, ee + e
    squares, slope, radial = tl.sum(ww), tl.sum(wg), tl.sum(we)
    if JOINS:
        for start in range(0, lines, BLOCK):
            a, b, c, d, e = sums_of(sums, start + tl.arange(0, BLOCK), lines)
            b = b / tl.maximum(a, TINY) - slope / squares
            c = c / tl.maximum(a, TINY) - radial / squares
            gg, ee = gg + a * b * b, ee + a * c * c
    return squares, slope, radial, tl.sum(gg), tl.sum(ee)


@triton.jit
def _size_step(
    ww: tl.tensor,
    slope: tl.tensor,
    gg: tl.tensor,
    mean: tl.tensor,
    squares: tl.tensor,
    entries: tl.tensor,
    rank: tl.tensor,
    number: tl.tensor,
    angle: tl.tensor,
) -> Any:
    """The twin of `reference.sizes.size_step`, for slices of several entries."""
    norm, gains, active = tl.sqrt(ww), ww / rank, gg > _EPS * _EPS
    steepest, reach = tl.sqrt(gg) * norm, tl.maximum(1 / norm, 1.0)
    counts = active & (tl.abs(slope) > steepest * _FLAT / tl.sqrt(entries))
    slope = tl.where(counts, slope * reach, 0.0)
    mean += (1 - _FIRST) * (slope - mean)
    squares += (1 - _SECOND) * (tl.minimum(slope * slope, 1e36) - squares)
    usual = tl.sqrt(squares / -expm1(number * _LOG_SECOND)) + _EPS
    free = tl.minimum(usual / tl.maximum(steepest, _EPS * _EPS), 1.0) * _FREE / tl.sqrt(gains)
    middling = tl.minimum(_LARGE / gains, 1.0)
    rate = tl.minimum(free + middling * middling * _RATE, _RATE)
    change = tl.where(active, mean / usual * rate * angle / expm1(number * _LOG_FIRST), 0.0)
    growth = tl.where(slope < 0, tl.minimum(_FREE * _FREE * angle / gains, _FASTEST), 0.0)
    share = expm1(tl.minimum(tl.maximum(growth * angle + change, -1.0), 1.0))
    least = tl.minimum(tl.maximum(_EPS / norm, _LEAST_SHARE), 1.0) - 1
    return tl.maximum(share + change * (reach - 1), least), mean, squares


@triton.jit(do_not_specialize=COUNTING)
def _plan(
    table: tl.tensor,
    width: tl.tensor,
    each: tl.tensor,
    matrices: tl.tensor,
    lines: tl.tensor,
    sums: tl.tensor,
    plans: tl.tensor,
    totals: tl.tensor,
    lr: tl.tensor,
    lr_factor: tl.tensor,
    count: tl.tensor,
    memory: tl.tensor,
    correction: tl.tensor,
    sign: tl.tensor,
    eps: tl.tensor,
    decay: tl.tensor,
    noise: tl.tensor,
    radius: tl.tensor,
    least: tl.tensor,
    most: tl.tensor,
    entries: tl.tensor,
    rank: tl.tensor,
    WHOLE: tl.constexpr,
    PROJECTS: tl.constexpr,
    LEARNS: tl.constexpr,
    CROWDED: tl.constexpr,
    RESTARTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> Any:
    matrix = tl.program_id(0)
    column, angle = table + matrix // each, tl.load(lr) * lr_factor
    sums += matrix.to(tl.int64) * SUMS * lines
    all_ww, all_wg, all_we, all_gg, all_ee = _totals(sums, lines, WHOLE and PROJECTS, BLOCK)
    memory = _memory(column, width, memory, RESTARTS)
    scale = 1 / tl.sqrt(tl.maximum(all_ee, SHORTEST)) / _MARGIN
    slices = 1 if WHOLE else lines
    # Each test is written so that NaN fails it.
    moderate = (all_ww + all_gg + all_ee < _LARGEST_SQUARES) & (angle < _LARGEST_OPTION)
    faults = tl.zeros((BLOCK,), tl.float32) + tl.where(moderate, 0.0, 1.0)
    for start in range(0, slices, BLOCK):
        index = start + tl.arange(0, BLOCK)
        mask, zero = index < slices, tl.zeros((BLOCK,), tl.float32)
        if WHOLE:
            ww, wg, we, tt, ee = zero + all_ww, zero + all_wg, zero + all_we, zero + all_gg, all_ee
        else:
            ww, wg, we, tt, ee = sums_of(sums, index, lines)
        normal = wg / ww * wg
        good = (ww > least) & (ww < most) & (normal < _LARGEST_SQUARES)
        out = plans + matrix.to(tl.int64) * slices + index
        stride = matrices.to(tl.int64) * slices
        if PROJECTS:
            kept, slope, radial = tt >= noise * noise * (tt + normal), sign * wg / ww, we / ww
        else:
            kept, slope, radial = normal <= (1 - RESOLUTION) * tt, zero, zero
        growth = tl.where(radius > 0, radius / tl.sqrt(ww) - 1, 0.0)
        if LEARNS:
            at = matrix % each * slices + index
            mean = tl.load(address(column + (STATE + 1) * width, 0, tl.float32, False) + at, mask)
            old = tl.load(address(column + (STATE + 2) * width, 0, tl.float32, False) + at, mask)
            good &= (tl.abs(mean) < 1e30) & (old >= 0) & (old < 1e37)
            decayed = tl.abs(tt + decay * (2 * sign * wg + decay * ww))
            number = step_number(column, width, count, RESTARTS)
            growth, mean, old = _size_step(
                ww, sign * wg + decay * ww, decayed, mean, old, entries, rank, number, angle
            )
            tl.store(out + SIZE * stride, mean, mask)
            tl.store(out + (SIZE + 1) * stride, old, mask)
        if CROWDED:
            tt, ee = zero + all_gg, zero + all_ee
        enough = tl.maximum(ee / (_STALE * _STALE), eps * eps)
        share = tl.where(kept, tl.where(tt < enough, tt / enough, 1.0), 0.0)
        weight = sign * (1 - memory * (1 - correction))
        tl.store(out + SQUARES * stride, ww, mask)
        tl.store(out + SHARE * stride, share, mask)
        tl.store(out + GROWTH * stride, growth, mask)
        tl.store(out + MEMORY * stride, zero + memory, mask)
        tl.store(out + NORMAL * stride, correction * slope - radial, mask)
        tl.store(out + OF_WEIGHT * stride, -radial * scale, mask)
        tl.store(out + OF_GRADIENT * stride, zero + weight * scale, mask)
        tl.store(out + OF_RESIDUAL * stride, zero + memory * scale, mask)
        faults += tl.where(mask, tl.where(good, 0.0, 1.0), 0.0)
    tl.store(totals + ERROR * matrices + matrix, tl.sum(faults))
    tl.store(totals + GRADIENTS * matrices + matrix, all_gg)
    tl.store(totals + ESTIMATES * matrices + matrix, all_ee)


class Surveyed(Twin):
    """A kernel on constrained matrices. `survey` leaves their `sums`, `plans` and `totals`."""

    sums: Tensor
    plans: Tensor
    totals: Tensor

    def __init__(self, job: jobs.Job) -> None:
        super().__init__(job)
        assert job.matrices is not None
        self.matrices = job.matrices
        entries = job.weights[0].numel()
        full = [
            row for row, t in zip(self._rows[3:], job.state, strict=True) if t[0].numel() == entries
        ]
        places = (*self._rows[:2], *full, self._gradients, [2 * n for n in self.shapes()])
        self.aligned = not any(place % 16 for row in places for place in row)

    def shapes(self) -> Sequence[int]:
        return self.matrices.offsets

    def lines(self, sides: Sequence[int], pitch: int, turned: bool = False) -> tuple[int, ...]:
        """The lines of such a matrix, their length, and the strides across them and along."""
        if turned != (self.matrices.constraint == "columns"):
            return sides[1], sides[0], 1, pitch
        return sides[0], sides[1], pitch, 1

    def constants(self, turned: bool = False) -> dict[str, Any]:
        """Those of a pass over the lines. A tile is long where its entries are neighbours."""
        _, length, _, along = self.lines(self.matrices.sides, self.matrices.pitch, turned)
        places = min(max(16, triton.next_power_of_2(length)), 256 if along == 1 else 32)
        tile = dict(LINES=_TILE // places, PLACES=places, num_warps=8)
        return dict(self.types, ALIGNED=self.aligned, **tile)

    @functools.cached_property
    def layout(self) -> tuple[Any, ...]:
        """The first arguments of a pass over the lines."""
        lines = self.lines(self.matrices.sides, self.matrices.pitch)
        return *self.tables, len(self.matrices.offsets), *lines

    def blocks(self, lines: int | None = None) -> int:
        """The programs of each matrix in such a pass."""
        return triton.cdiv(lines or self.layout[4], self.constants()["LINES"])

    def survey(self, method: jobs.Muon, restarts: bool) -> Tensor:
        """Returns the errors."""
        job, matrices = self.job, self.matrices
        table, _, width, each, lines, *_ = self.layout
        new = functools.partial(torch.empty, dtype=torch.float32, device=job.device)
        self.sums, self.totals = new(job.count, SUMS.value, lines), new(TOTALS.value, job.count)
        self.plans = new(PLANS.value, job.count, math.prod(matrices.slices))
        blend = method.memory, method.correction, self.sign
        flags = dict(PROJECTS=matrices.projects, RESTARTS=restarts)
        programs = job.count * self.blocks()
        launch(_survey, programs, *self.layout, self.sums, *blend, **flags, **self.constants())
        radius = matrices.size if matrices.projects else None
        launch(
            _plan,
            job.count,
            *(table, width, each, job.count, lines, self.sums, self.plans, self.totals, *self.lr),
            *(self.count, *blend, method.eps, method.decay, job.noise, radius or 0.0),
            *(*job.bounds(), float(math.prod(sides := matrices.slice_sides)), float(min(sides))),
            WHOLE=matrices.whole,
            LEARNS=matrices.learns,
            CROWDED=matrices.crowded,
            BLOCK=256,
            num_warps=8,
            **flags,
        )
        return self.totals[ERROR.value]
