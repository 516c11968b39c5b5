"""A whole step of narrow orthonormal matrices, in place: one launch checks, and one writes.

The passes are: the overlaps; the lengths, and the errors; the state and the move; Cholesky-QR; and
after a long move, Cholesky-QR again. If a matrix is cut into pieces, each pass is a launch.
"""

import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from rsto_torch.kernels.jobs import LARGEST_OPTION, LARGEST_SQUARES, Job, Recurrence, Write
from rsto_torch.kernels.reference.narrow import LONGEST_MOVE
from rsto_torch.kernels.reference.polar import LONGEST, STALE
from rsto_torch.kernels.triton.access import (
    COUNTING,
    address,
    expm1,
    read,
    step_number,
    write,
    write_weight,
)
from rsto_torch.kernels.triton.launch import (
    MASTERS,
    STATE,
    WEIGHTS,
    Constants,
    Twin,
    launch,
    logarithm,
)
from rsto_torch.kernels.triton.recurrence import (
    EE,
    XE,
    XR,
    XX,
    Kind,
    find_overlaps,
    keep,
    normal,
    normals_of,
    piece_of,
    tangents,
    total,
)
from rsto_torch.kernels.triton.small import (
    EPS,
    identity,
    inverse_factor,
    norm,
    overlap,
    polar_factor,
    tile_at,
    tiling_of,
    times,
    zeros,
)
from rsto_torch.manifolds._orthonormalize import LEAST_PIVOT, LENGTHS, LONGEST_COLUMN
from rsto_torch.manifolds._validate import SLACK

_COUNTING = [*COUNTING, "pieces"]
#: A matrix is cut while there are fewer programs, and each piece keeps so many rows.
_PROGRAMS, _LEAST_ROWS, _MOST_PIECES = 256, 1024, 64

#: A piece's numbers. The first five are `Kernel.measured`. Then come |t|², and what the later
#: passes need as it was before any piece wrote.
_ESTIMATE, _GRADIENT, _RISE, _BEND, _RUN, _TANGENT = map(tl.constexpr, range(6))
_WEIGHT, _MEMORY, _NUMBER, _MEAN, _MOST, _AGAIN, _NUMBERS = map(tl.constexpr, range(6, 13))
#: The slots of the Gram matrices of the two passes of Cholesky-QR, counted from the last.
_FIRST_GRAM, _SECOND_GRAM = tl.constexpr(1), tl.constexpr(2)

_LARGEST_SQUARES, _LARGEST_OPTION = tl.constexpr(LARGEST_SQUARES), tl.constexpr(LARGEST_OPTION)
_SLACK, _STALE = tl.constexpr(SLACK), tl.constexpr(STALE)
_LEAST_PIVOT, _LONGEST_COLUMN = tl.constexpr(LEAST_PIVOT), tl.constexpr(LONGEST_COLUMN)
_LEAST_LENGTH, _MOST_LENGTH = map(tl.constexpr, LENGTHS[True])
_LONGEST_MOVE, _LONGEST_POLAR = tl.constexpr(LONGEST_MOVE), tl.constexpr(LONGEST)


@triton.jit
def _own(sums: tl.tensor) -> Any:
    return sums + tl.program_id(0).to(tl.int64) * _NUMBERS


@triton.jit
def _sum(sums: tl.tensor, which: tl.constexpr, pieces: tl.tensor) -> Any:
    """That of one number over all pieces of this matrix."""
    first, piece = (tl.program_id(0) // pieces * pieces).to(tl.int64), tl.arange(0, 64)
    return tl.sum(tl.load(sums + (first + piece) * _NUMBERS + which, piece < pieces, 0))


@triton.jit
def _square(place: tl.tensor, entry: tl.constexpr, K: tl.constexpr) -> Any:
    """The address of one of Adam's two numbers for this matrix."""
    column, _, width, offset, n = place
    return address(column + (STATE + entry) * width, offset // n // K.p, tl.float32, False)


@triton.jit
def _estimate(t: tl.tensor, e: tl.tensor, ahead: tl.tensor) -> Any:
    return tl.where(ahead > 0, t + ahead * e, e)


@triton.jit(do_not_specialize=_COUNTING)
def _check_narrow(
    table: tl.tensor,
    gradients: tl.tensor,
    width: tl.tensor,
    each: tl.tensor,
    n: tl.tensor,
    pieces: tl.tensor,
    earlier: tl.tensor,
    squares: tl.tensor,
    sums: tl.tensor,
    sign: tl.tensor,
    decay: tl.tensor,
    correction: tl.tensor,
    ahead: tl.tensor,
    errors: tl.tensor,
    lr: tl.tensor,
    count: tl.tensor,
    memory: tl.tensor,
    rho: tl.tensor,
    rho_power: tl.tensor,
    dampening: tl.tensor,
    K: tl.constexpr,
    FROM: tl.constexpr,
    TO: tl.constexpr,
) -> Any:
    place, before, first, last = piece_of(table, gradients, width, each, n, pieces, K)
    numbers = sign, decay, correction
    if FROM == 0:
        find_overlaps(place, earlier + before, numbers, first, last, squares, K)
        tl.debug_barrier()
    if TO == 1:
        number = step_number(place[0], width, count, K.captured)
        memory -= rho * tl.exp(-rho_power * tl.log(number))
        weight = 1 - dampening - memory * (1 - correction)
        if K.captured and K.rule != "adam":  # the state is there before the first good step
            weight, memory = tl.where(number == 1, 1.0, weight), tl.where(number == 1, 0.0, memory)
        normals = normals_of(squares, pieces, numbers, K)
        if K.measures:
            of_back = normal(total(squares, XR, pieces, K), K)
        ee, xe = zeros(K), zeros(K)
        nothing = tl.zeros((K.rows, K.padded), tl.float32)
        tangent, estimate, gradient = nothing, nothing, nothing
        rise, bend, run = nothing, nothing, nothing
        for tile in range(first, last):
            x, g, t, e, r, k = tangents(place, earlier + before, numbers, normals, tile, K)
            if K.rule != "adam":  # whose estimate is t, and which needs the other term's length
                e = _estimate(t, weight * t + memory * e, ahead)
            tangent += t * t
            estimate += e * e
            gradient += g * g
            if K.rule == "polar":
                ee += overlap(e, e)
                xe += overlap(x, e)
            if K.measures:
                change, back = t - k + times(x, normals[3]), r - x - times(x, of_back)
                rise += change * change
                bend -= change * back
                run += back * back
        if K.rule == "polar":
            keep(squares, EE, ee, K)
            keep(squares, XE, xe, K)
        own, size = _own(sums), tl.sum(tangent + estimate + gradient + rise + run)
        tl.store(own + _ESTIMATE, tl.sum(estimate))
        tl.store(own + _GRADIENT, tl.sum(gradient))
        tl.store(own + _RISE, tl.sum(rise))
        tl.store(own + _BEND, tl.sum(bend))
        tl.store(own + _RUN, tl.sum(run))
        tl.store(own + _TANGENT, tl.sum(tangent))
        tl.store(own + _WEIGHT, weight)
        tl.store(own + _MEMORY, memory)
        tl.store(own + _NUMBER, number)
        if K.rule == "adam":
            for entry in tl.static_range(1, K.entries):
                old = tl.load(_square(place, entry, K))
                tl.store(own + _MEAN + entry - 1, old)
                size += tl.sqrt(old)
        gram, one = total(squares, XX, pieces, K), identity(K)
        if K.captured:  # it cannot be tried again, and takes all that it can bring back
            near = (one == 0) | ((gram > _LEAST_LENGTH) & (gram < _MOST_LENGTH))
            off = 1 - tl.min(near.to(tl.float32))
        else:
            off = norm(gram - one) / _SLACK
        error = size / _LARGEST_SQUARES + tl.abs(tl.load(lr)) / _LARGEST_OPTION
        tl.store(errors + tl.program_id(0), error + tl.where(off < 1, 0.0, 1.0))


@triton.jit(do_not_specialize=_COUNTING)
def _list_narrow(
    table: tl.tensor,
    gradients: tl.tensor,
    width: tl.tensor,
    each: tl.tensor,
    n: tl.tensor,
    pieces: tl.tensor,
    earlier: tl.tensor,
    squares: tl.tensor,
    sums: tl.tensor,
    sign: tl.tensor,
    decay: tl.tensor,
    correction: tl.tensor,
    ahead: tl.tensor,
    points: tl.tensor,
    estimates: tl.tensor,
    K: tl.constexpr,
) -> Any:
    place, before, first, last = piece_of(table, gradients, width, each, n, pieces, K)
    numbers = sign, decay, correction
    normals = normals_of(squares, pieces, numbers, K)
    weight, memory = tl.load(_own(sums) + _WEIGHT), tl.load(_own(sums) + _MEMORY)
    for tile in range(first, last):
        x, _, t, e, _, _ = tangents(place, earlier + before, numbers, normals, tile, K)
        at, mask = tile_at(tile, n, K)
        tl.store(points + before + at, x, mask)
        tl.store(estimates + before + at, _estimate(t, weight * t + memory * e, ahead), mask)


@triton.jit
def _divide(
    place: tl.tensor,
    first: tl.tensor,
    last: tl.tensor,
    inverse: tl.tensor,
    again: tl.tensor,
    K: tl.constexpr,
) -> Any:
    """Multiply a piece by a small matrix. If it is to be done ``again``, find the Gram matrix."""
    column, _, width, offset, n = place
    cell, gram = column + (WEIGHTS if tl.float32 == K.stored else MASTERS) * width, zeros(K)
    for tile in range(first, last):
        at, mask = tile_at(tile, n, K)
        q = times(read(cell, offset, at, mask, tl.float32, K.aligned), inverse)
        tl.debug_barrier()  # another thread may still have to read what this one replaces
        write_weight(column, width, offset, at, mask, q, K.stored, K.aligned)
        if again:
            gram += overlap(q, q)
    return gram


@triton.jit(do_not_specialize=_COUNTING)
def _move_narrow(
    table: tl.tensor,
    gradients: tl.tensor,
    width: tl.tensor,
    each: tl.tensor,
    n: tl.tensor,
    pieces: tl.tensor,
    earlier: tl.tensor,
    squares: tl.tensor,
    sums: tl.tensor,
    sign: tl.tensor,
    decay: tl.tensor,
    correction: tl.tensor,
    ahead: tl.tensor,
    good: tl.tensor,
    clip: tl.tensor,
    lr: tl.tensor,
    rate: tl.tensor,
    lr_power: tl.tensor,
    moves: tl.tensor,
    lengths: tl.tensor,
    spent: tl.tensor,
    noise: tl.tensor,
    eps: tl.tensor,
    gain: tl.tensor,
    first_log: tl.tensor,
    second_log: tl.tensor,
    K: tl.constexpr,
    FROM: tl.constexpr,
    TO: tl.constexpr,
) -> Any:
    if tl.load(good) == 0:
        return
    place, before, first, last = piece_of(table, gradients, width, each, n, pieces, K)
    column, offset, own = place[0], place[3], _own(sums)
    if FROM == 0:
        numbers = sign, decay, correction
        weight, memory = tl.load(own + _WEIGHT), tl.load(own + _MEMORY)
        number, factor = tl.load(own + _NUMBER), tl.load(clip)
        size = tl.load(lr) * rate * tl.exp(-lr_power * tl.log(number))
        tangent, estimate = _sum(sums, _TANGENT, pieces), _sum(sums, _ESTIMATE, pieces)
        kept = (tangent >= noise * noise * _sum(sums, _GRADIENT, pieces)).to(tl.float32)
        weight, spent, tangent = weight * kept, spent * kept, tangent * kept * factor * factor
        # The rule: the move is -size times a direction, which is no longer than this length.
        if moves is not None:
            size, length = -size, tl.load(lengths + tl.program_id(0) // pieces)
        elif K.rule == "adam":
            mean = tl.load(own + _MEAN)
            mean -= expm1(second_log) * (tangent - mean)
            most = tl.maximum(mean, tl.load(own + _MOST)) if K.entries == 3 else mean
            if first == 0:
                tl.store(_square(place, 1, K), mean)
                if K.entries == 3:
                    tl.store(_square(place, 2, K), most)
            size /= -expm1(number * first_log) * (tl.sqrt(most / -expm1(number * second_log)) + eps)
            length = weight * tl.sqrt(tangent) + memory * tl.sqrt(estimate)
            weight *= factor
        elif K.rule == "polar":
            enough = tl.maximum(estimate * factor * factor / (_STALE * _STALE), eps * eps)
            size *= tl.minimum(tangent * gain * gain / enough, 1.0)
            length = _LONGEST_POLAR * K.p**0.5
            polar = polar_factor(total(squares, EE, pieces, K), K)
            of_polar = normal(times(total(squares, XE, pieces, K), polar), K)
        else:
            size, length = size * factor, tl.sqrt(estimate)
        longest = _LONGEST_MOVE / (length + 1e-18)
        size = tl.maximum(tl.minimum(size, longest), -longest)
        normals, gram = normals_of(squares, pieces, numbers, K), zeros(K)
        for tile in range(first, last):
            x, _, t, e, _, _ = tangents(place, earlier + before, numbers, normals, tile, K)
            at, mask = tile_at(tile, n, K)
            e = weight * t + memory * e
            direction = _estimate(t, e, ahead)
            if moves is not None:
                direction = tl.load(moves + before + at, mask, 0)
            elif K.rule == "polar":
                direction = times(direction, polar) - times(x, of_polar)
            if K.square:  # rounding leaves a normal part, which could turn the determinant round
                direction -= times(x, normal(overlap(x, direction), K))
            y = x - size * direction
            gram += overlap(y, y)
            tl.debug_barrier()
            cell = column + (WEIGHTS if tl.float32 == K.stored else MASTERS) * width
            write(cell, offset, at, mask, y, K.aligned)
            if K.advances:
                write(column + STATE * width, offset, at, mask, e - spent * t, K.aligned)
                if K.paired:
                    write(column + (STATE + 1) * width, offset, at, mask, x, K.aligned)
        keep(squares, K.slots - _FIRST_GRAM, gram, K)
        tl.debug_barrier()
    if FROM <= 1 and TO >= 1:
        gram = total(squares, K.slots - _FIRST_GRAM, pieces, K)
        inverse, least = inverse_factor(gram, 0.0, K)
        again = (least < _LEAST_PIVOT) | (tl.max(gram) > _LONGEST_COLUMN)
        if again:  # a shifted pass cannot break down, and leaves Q as it is
            inverse, least = inverse_factor(gram, 8 * K.p * EPS, K)
        keep(squares, K.slots - _SECOND_GRAM, _divide(place, first, last, inverse, again, K), K)
        tl.store(own + _AGAIN, again.to(tl.float32))
        tl.debug_barrier()
    if TO == 2:  # noqa: SIM102  (the compiler decides the first, the device the second)
        if tl.load(own + _AGAIN) > 0:
            gram = total(squares, K.slots - _SECOND_GRAM, pieces, K)
            inverse, least = inverse_factor(gram, 0.0, K)
            if least > 8 * K.p * EPS:  # or else the weight was singular, and stays finite
                _divide(place, first, last, inverse, False, K)


class Narrow(Twin):
    """The twin of `reference.narrow.Narrow`."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        method, matrices = job.method, job.matrices
        assert isinstance(method, Recurrence) and matrices is not None
        self.method, self.sides, n = method, matrices.sides, max(matrices.sides)
        wanted = _PROGRAMS // (job.alike or job.count)
        self.pieces = max(1, min(wanted, n // _LEAST_ROWS, _MOST_PIECES))
        # Adam's numbers, and the counts, are read one at a time.
        vectors = *self._rows[:2], *self._rows[3 : 4 + method.paired], self._gradients
        odd = functools.reduce(int.__or__, sum(vectors, ()), 2 * n * min(self.sides)) % 16
        self.aligned, paired, polar = not odd, method.paired, method.rule == "polar"
        self.kind = Kind(
            **vars(tiling_of(*self.sides)),
            stored=self.types["STORED"],
            given=self.types["GIVEN"],
            aligned=self.aligned,
            captured=job.captured,
            grassmann=matrices.constraint == "grassmann",
            square=n == min(self.sides),
            rule=method.rule,
            entries=len(job.state),
            paired=paired,
            advances=bool(job.state) and not method.fixed,
            measures=method.measures,
            slots=2 + (8 if paired else 5 if polar else 3),
        )

    @property
    def variant(self) -> tuple[Any, ...]:
        return *super().variant, self.kind, self.pieces > 1, self.method.given

    def shapes(self) -> tuple[int, ...]:
        return ()

    @property
    def held(self) -> int:
        each = self.kind.slots * self.kind.p**2 + _NUMBERS.value + 1
        return 4 * self.job.count * self.pieces * each

    def _launch(self, kernel: Any, passes: int, *more: Any) -> None:
        job, method, (table, gradients, width) = self.job, self.method, self.tables
        layout = table, gradients, width, job.count // width, max(self.sides), self.pieces
        memory = self._sums if job.earlier is None else job.earlier, self._squares, self._sums
        numbers = self.sign, method.decay, method.correction, method.ahead
        runs = [(0, passes - 1)] if self.pieces == 1 else [(i, i) for i in range(passes)]
        for run in runs if passes else [()]:
            launch(
                kernel,
                job.count * self.pieces,
                *(*layout, *memory, *numbers, *more, Constants(self.kind), *run),
                **self.kind.options,
            )

    def check(self) -> list[Any]:
        job, method, kind = self.job, self.method, self.kind
        empty = functools.partial(torch.empty, dtype=torch.float32, device=job.device)
        programs = job.count * self.pieces
        self._squares = empty(programs, kind.slots * kind.p**2)
        self._sums, errors = empty(programs, _NUMBERS.value), empty(programs)
        numbers = method.memory, method.rho, method.rho_power, method.dampening
        self._launch(_check_narrow, 2, errors, self.lr[0], self.count, *numbers)
        return [errors]

    def squares(self) -> Tensor:
        return self._sums[:, (_TANGENT if self.method.rule == "adam" else _ESTIMATE).value].sum()

    def measured(self) -> Tensor:
        return self._sums[:, : _TANGENT.value].sum(0)

    def estimates(self) -> tuple[Tensor, Tensor]:
        points, estimates = (self._sums.new_empty(self.job.count, *self.sides) for _ in range(2))
        self._launch(_list_narrow, 0, points, estimates)
        return points, estimates

    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        job, method = self.job, self.method
        lr = self.scalar(job.lr), 1.0 if isinstance(job.lr, Tensor) else job.lr, method.lr_power
        noise = 0.0 if method.rule == "plain" else job.noise
        rule = method.spent, noise, method.eps, method.gain
        logarithms = logarithm(method.memory), logarithm(method.second)
        given = self.scalar(clip), *lr, *(job.moves or (None, None)), *rule, *logarithms
        return lambda good: self._launch(_move_narrow, 3, self.scalar(good, torch.bool), *given)
