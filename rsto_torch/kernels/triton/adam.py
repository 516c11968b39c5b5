"""Adam on plain weights of any shapes, and on rows or columns of a fixed norm."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from rsto_torch.kernels import jobs
from rsto_torch.kernels.jobs import Adam, Muon, Write
from rsto_torch.kernels.reference.lists import sign_error, size_error
from rsto_torch.kernels.triton.access import (
    COUNTING,
    address,
    expm1,
    locate,
    read,
    read_weight,
    shrinking,
    step_number,
    write,
    write_weight,
)
from rsto_torch.kernels.triton.launch import COUNTS, SHAPES, STATE, Twin, launch, logarithm
from rsto_torch.kernels.triton.survey import GRADIENTS, SUMS, Surveyed, lines_of, sums_of, tile_of

_BLOCK = tl.constexpr(4096)
_LARGEST_SQUARES, _LARGEST_OPTION = map(tl.constexpr, (jobs.LARGEST_SQUARES, jobs.LARGEST_OPTION))
_WORTH_TRUSTING = tl.constexpr(jobs.WORTH_TRUSTING)


@triton.jit
def _block(table: tl.tensor, gradients: tl.tensor, width: tl.tensor, depth: tl.tensor) -> Any:
    """This program's parameter, its entries before the block and in all, and whether the block is
    whole and aligned. The table ends with the sizes, and each parameter's first program."""
    firsts, param = table + (SHAPES + 1) * width, tl.program_id(0) * 0
    for level in range(depth):
        further = tl.minimum(param + (1 << (depth - 1 - level)), width - 1)
        param = tl.where(tl.load(firsts + further) <= tl.program_id(0), further, param)
    offset = (tl.program_id(0) - tl.load(firsts + param)) * _BLOCK
    size, bits = tl.load(table + SHAPES * width + param), tl.load(gradients + param)
    for row in tl.static_range(SHAPES):
        if row != COUNTS:
            bits |= tl.load(table + row * width + param)
    return param, offset, size, (bits % 16 == 0) & (offset + _BLOCK <= size)


@triton.jit
def _check_block(
    column: tl.tensor,
    gradient: tl.tensor,
    width: tl.tensor,
    offset: tl.tensor,
    count: tl.tensor,
    weights: tl.tensor,
    state: tl.tensor,
    decay: tl.tensor,
    ENTRIES: tl.constexpr,
    STORED: tl.constexpr,
    GIVEN: tl.constexpr,
    ALIGNED: tl.constexpr,
) -> Any:
    at = tl.arange(0, _BLOCK)
    g = read(gradient, offset, at, at < count, GIVEN, ALIGNED)
    total = g * g
    if weights:
        w = read_weight(column, width, offset, at, at < count, STORED, ALIGNED)
        g += decay * w
        total += w * w
    if state:
        for entry in tl.static_range(ENTRIES):
            x = read(column + (STATE + entry) * width, offset, at, at < count, tl.float32, ALIGNED)
            total += x * x if entry == 0 else tl.where(x < 0, _LARGEST_SQUARES, x)
    return tl.sum(total), tl.sum(g * g)


@triton.jit(do_not_specialize=COUNTING)
def _check_plain(
    table: tl.tensor,
    gradients: tl.tensor,
    width: tl.tensor,
    depth: tl.tensor,
    out: tl.tensor,
    thorough: tl.tensor,
    decay: tl.tensor,
    lr: tl.tensor,
    ENTRIES: tl.constexpr,
    STORED: tl.constexpr,
    GIVEN: tl.constexpr,
) -> Any:
    """Each block's error, and the squares of its decayed gradient. The bits of ``thorough`` say
    whether to read large weights, and the state."""
    param, offset, size, quick = _block(table, gradients, width, depth)
    column, gradient = table + param, gradients + param
    weights, state = (thorough % 2 == 1) | (size < _WORTH_TRUSTING), thorough >= 2
    if quick:
        total, squares = _check_block(
            column, gradient, width, offset, _BLOCK, weights, state, decay,
            ENTRIES, STORED, GIVEN, True,
        )  # fmt: skip
    else:
        total, squares = _check_block(
            column, gradient, width, offset, size - offset, weights, state, decay,
            ENTRIES, STORED, GIVEN, False,
        )  # fmt: skip
    good = (total < _LARGEST_SQUARES) & (tl.load(lr) < _LARGEST_OPTION)
    tl.store(out + tl.program_id(0), tl.where(good, 0.0, 1.0))
    tl.store(out + tl.num_programs(0) + tl.program_id(0), squares)


@triton.jit
def _biases(number: tl.tensor, log_first: tl.tensor, log_second: tl.tensor) -> Any:
    """The factors that correct the mean, and the root of the squares, for their start at zero."""
    return -1 / expm1(number * log_first), 1 / tl.sqrt(-expm1(number * log_second))


@triton.jit
def _step_block(
    column: tl.tensor,
    gradient: tl.tensor,
    width: tl.tensor,
    offset: tl.tensor,
    count: tl.tensor,
    of_gradient: tl.tensor,
    of_weight: tl.tensor,
    shrink: tl.tensor,
    step: tl.tensor,
    bias: tl.tensor,
    first_rate: tl.tensor,
    second_rate: tl.tensor,
    eps: tl.tensor,
    ENTRIES: tl.constexpr,
    STORED: tl.constexpr,
    GIVEN: tl.constexpr,
    ALIGNED: tl.constexpr,
) -> Any:
    at, state = tl.arange(0, _BLOCK), column + STATE * width
    mask = at < count
    w = read_weight(column, width, offset, at, mask, STORED, ALIGNED)
    g = of_gradient * read(gradient, offset, at, mask, GIVEN, ALIGNED) + of_weight * w
    mean = read(state, offset, at, mask, tl.float32, ALIGNED)
    squares = read(state + width, offset, at, mask, tl.float32, ALIGNED)
    mean += first_rate * (g - mean)
    squares += second_rate * (g * g - squares)
    largest = squares
    if ENTRIES == 3:
        largest = tl.maximum(
            read(state + 2 * width, offset, at, mask, tl.float32, ALIGNED), squares
        )
    w = w * shrink - step * mean / (tl.sqrt(largest) * bias + eps)
    tl.debug_barrier()  # another thread may still be reading these entries
    write_weight(column, width, offset, at, mask, w, STORED, ALIGNED)
    write(state, offset, at, mask, mean, ALIGNED)
    write(state + width, offset, at, mask, squares, ALIGNED)
    if ENTRIES == 3:
        write(state + 2 * width, offset, at, mask, largest, ALIGNED)


@triton.jit(do_not_specialize=COUNTING)
def _step_plain(
    table: tl.tensor,
    gradients: tl.tensor,
    width: tl.tensor,
    depth: tl.tensor,
    coupled: tl.tensor,
    decoupled: tl.tensor,
    good: tl.tensor,
    clip: tl.tensor,
    lr: tl.tensor,
    lr_factor: tl.tensor,
    count: tl.tensor,
    sign: tl.tensor,
    first_rate: tl.tensor,
    second_rate: tl.tensor,
    log_first: tl.tensor,
    log_second: tl.tensor,
    eps: tl.tensor,
    ENTRIES: tl.constexpr,
    CAPTURED: tl.constexpr,
    STORED: tl.constexpr,
    GIVEN: tl.constexpr,
) -> Any:
    if tl.load(good) == 0:
        return
    param, offset, size, quick = _block(table, gradients, width, depth)
    column, gradient, step = table + param, gradients + param, tl.load(lr) * lr_factor
    first, second = _biases(step_number(column, width, count, CAPTURED), log_first, log_second)
    of_gradient, of_weight = tl.load(clip) * sign, tl.load(clip) * coupled
    shrink, step = 1 - step * decoupled, step * first
    if quick:
        _step_block(
            column, gradient, width, offset, _BLOCK, of_gradient, of_weight, shrink, step,
            second, first_rate, second_rate, eps, ENTRIES, STORED, GIVEN, True,
        )  # fmt: skip
    else:
        _step_block(
            column, gradient, width, offset, size - offset, of_gradient, of_weight, shrink, step,
            second, first_rate, second_rate, eps, ENTRIES, STORED, GIVEN, False,
        )  # fmt: skip


@triton.jit(do_not_specialize=COUNTING)
def _step_slices(
    table: tl.tensor,
    gradients: tl.tensor,
    width: tl.tensor,
    each: tl.tensor,
    lines: tl.tensor,
    length: tl.tensor,
    across: tl.tensor,
    along: tl.tensor,
    sums: tl.tensor,
    noise: tl.tensor,
    radius: tl.tensor,
    angular: tl.tensor,
    good: tl.tensor,
    clip: tl.tensor,
    lr: tl.tensor,
    lr_factor: tl.tensor,
    count: tl.tensor,
    sign: tl.tensor,
    first_rate: tl.tensor,
    second_rate: tl.tensor,
    log_first: tl.tensor,
    log_second: tl.tensor,
    eps: tl.tensor,
    ENTRIES: tl.constexpr,
    CAPTURED: tl.constexpr,
    ANGULAR: tl.constexpr,
    STORED: tl.constexpr,
    GIVEN: tl.constexpr,
    ALIGNED: tl.constexpr,
    LINES: tl.constexpr,
    PLACES: tl.constexpr,
) -> Any:
    """One pass finds the length of each slice's move, and a second, from the cache, writes it."""
    if tl.load(good) == 0:
        return
    matrix, line = lines_of(lines, LINES)
    param, offset = locate(table, width, each, matrix)
    column, state = table + param, table + param + STATE * width
    ww, wg, wm, tt, _ = sums_of(sums + matrix.to(tl.int64) * SUMS * lines, line, lines)
    ww = tl.where(line < lines, ww, 1.0)
    slope, radial = wg / ww, wm / ww
    of_gradient = tl.where(tt >= noise * noise * (tt + slope * wg), tl.load(clip) * sign, 0.0)
    first, second = _biases(step_number(column, width, count, CAPTURED), log_first, log_second)
    step = tl.load(lr) * lr_factor * first + 0 * ww
    if ANGULAR:
        step *= tl.sqrt(ww / length) / angular
    else:
        kept = address(state + width, 0, tl.float32, False) + matrix % each * lines + line
        squares = tl.load(kept, line < lines, 0)
        squares += second_rate * (of_gradient * of_gradient * tt - squares)
        largest = squares
        if ENTRIES == 3:
            most = address(state + 2 * width, 0, tl.float32, False) + matrix % each * lines + line
            largest = tl.maximum(tl.load(most, line < lines, 0), squares)
        tl.debug_barrier()
        tl.store(kept, squares, line < lines)
        if ENTRIES == 3:
            tl.store(most, largest, line < lines)
        step /= tl.sqrt(largest) * second + eps
    of_weight, of_move = 0 * ww, 0 * ww
    for writes in tl.static_range(2):
        wd = tl.zeros((LINES, PLACES), tl.float32)
        dd = wd
        for start in range(0, length, PLACES):
            at, mask = tile_of(line, start + tl.arange(0, PLACES), lines, length, across, along)
            w = read_weight(column, width, offset, at, mask, STORED, ALIGNED)
            g = read(gradients + param, offset, at, mask, GIVEN, ALIGNED) - slope[:, None] * w
            g *= of_gradient[:, None]
            mean = read(state, offset, at, mask, tl.float32, ALIGNED) - radial[:, None] * w
            mean += first_rate * (g - mean)
            move = step[:, None] * mean
            if ANGULAR:
                each_square = read(state + width, offset, at, mask, tl.float32, ALIGNED)
                each_square += second_rate * (g * g - each_square)
                move /= tl.sqrt(each_square) * second + eps
            if writes:
                w += of_weight[:, None] * w - of_move[:, None] * move
                tl.debug_barrier()  # another thread may still be reading these entries
                write_weight(column, width, offset, at, mask, w, STORED, ALIGNED)
                write(state, offset, at, mask, mean, ALIGNED)
                if ANGULAR:
                    write(state + width, offset, at, mask, each_square, ALIGNED)
            else:
                wd, dd = wd + w * move, dd + move * move
        if writes == 0:
            normal = tl.sum(wd, 1) / ww
            change = shrinking(tl.maximum(tl.sum(dd, 1) / ww - normal * normal, 0.0))
            growth = tl.where(radius > 0, radius / tl.sqrt(ww) - 1, 0.0)
            change += growth + change * growth
            of_weight, of_move = change + (1 + change) * normal, 1 + change


def _options(twin: Twin, clip: Tensor | None, good: Any) -> tuple[Any, ...]:
    """The arguments with which both kernels end."""
    method = twin.job.method
    assert isinstance(method, Adam)
    given = twin.scalar(good, torch.bool), twin.scalar(clip), *twin.lr, twin.count, twin.sign
    return *given, *(1 - beta for beta in method.betas), *map(logarithm, method.betas), method.eps


class PlainAdam(Twin):
    """The twin of `reference.adam.PlainAdam`. One launch takes all parameters."""

    @functools.cached_property
    def _firsts(self) -> list[int]:
        blocks = (triton.cdiv(weight.numel(), _BLOCK.value) for weight in self.job.weights)
        return list(itertools.accumulate(blocks, initial=0))

    def shapes(self) -> Sequence[int]:
        return *map(Tensor.numel, self.job.weights), *self._firsts

    def _launch(self, kernel: Any, *arguments: Any, **flags: Any) -> None:
        given = *self.tables, (len(self.job.weights) - 1).bit_length(), *arguments
        flags.update(self.types, ENTRIES=len(self.job.state), num_warps=8)
        launch(kernel, self._firsts[-1], *given, **flags)

    def _decays(self) -> tuple[float, float]:
        """The coupled one and the decoupled one."""
        method = self.job.method
        assert isinstance(method, Adam)
        return (0.0, method.decay) if method.decoupled else (method.decay, 0.0)

    def check(self) -> list[Any]:
        job, decay = self.job, self._decays()[0]
        self._found = torch.empty(2, self._firsts[-1], dtype=torch.float32, device=job.device)
        thorough = bool(decay or not job.trusts_weights) + 2 * (not job.trusts_state)
        self._launch(_check_plain, self._found, thorough, self.sign * decay, self.lr[0])
        return [self._found[0]]

    def squares(self) -> Tensor:
        return self._found[1].sum()

    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        def commit(good: Any) -> None:
            options = _options(self, clip, good)
            self._launch(_step_plain, *self._decays(), *options, CAPTURED=self.job.captured)

        return commit


class SphereAdam(Surveyed):
    """The twin of `reference.adam.SphereAdam`."""

    def check(self) -> list[Any]:
        # With these weights, the survey's estimate is the old mean.
        job, errors = self.job, [self.survey(Muon(1.0, 0.0, 0.0, 0.0, False), restarts=False)]
        if not job.trusts_state:
            squares = [tensor for entry in job.state[1:] for tensor in entry]
            errors += [size_error(squares, on_host=False), sign_error(squares)]
        return errors

    def squares(self) -> Tensor:
        return self.totals[GRADIENTS.value].sum()

    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        job, method = self.job, self.job.method
        assert isinstance(method, Adam)
        own = self.sums, job.noise, self.matrices.size or 0.0, method.angular
        flags = dict(ENTRIES=len(job.state), CAPTURED=job.captured, ANGULAR=bool(method.angular))

        def commit(good: Any) -> None:
            given = *self.layout, *own, *_options(self, clip, good)
            launch(_step_slices, job.count * self.blocks(), *given, **flags, **self.constants())

        return commit
