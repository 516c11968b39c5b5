"""A network's step on orthonormal matrices, with every product in float16.

Where float32's accuracy is needed, a matrix is the sum of a high and a low float16 part, and a
product the sum of theirs. Matrices are held in multiples of `_UNIT`, since the low part of a small
entry would underflow.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from rsto_torch.kernels.jobs import Write
from rsto_torch.kernels.reference.muon import LONGEST_TURN, SHORTEST, rounds
from rsto_torch.kernels.reference.polar import MARGIN, fade, polar
from rsto_torch.kernels.triton.access import COUNTING, locate, read_weight
from rsto_torch.kernels.triton.launch import launch
from rsto_torch.kernels.triton.products import product, square, symmetric
from rsto_torch.kernels.triton.spheres import SphereMuon
from rsto_torch.kernels.triton.survey import (
    ESTIMATES,
    GRADIENTS,
    MEMORY,
    SQUARES,
    lines_of,
    tile_of,
)
from rsto_torch.manifolds._validate import SLACK
from rsto_torch.manifolds.stiefel import MOSTLY_NORMAL

_UNIT = 256.0
_EXCESS = 1024.0  # the unit of XᵀX - I
_REST = 64.0  # that of a tangent part that is known to be small, over the gradient's


@triton.jit(do_not_specialize=COUNTING)
def _times_vector(
    table: tl.tensor,
    gradients: tl.tensor,
    width: tl.tensor,
    each: tl.tensor,
    lines: tl.tensor,
    length: tl.tensor,
    across: tl.tensor,
    along: tl.tensor,
    vectors: tl.tensor,
    out: tl.tensor,
    STORED: tl.constexpr,
    GIVEN: tl.constexpr,
    ALIGNED: tl.constexpr,
    LINES: tl.constexpr,
    PLACES: tl.constexpr,
) -> Any:
    """The product of each line of a weight with a vector, or with ones."""
    matrix, line = lines_of(lines, LINES)
    param, offset = locate(table, width, each, matrix)
    total = tl.zeros((LINES, PLACES), tl.float32)
    for start in range(0, length, PLACES):
        place = start + tl.arange(0, PLACES)
        at, mask = tile_of(line, place, lines, length, across, along)
        w = read_weight(table + param, width, offset, at, mask, STORED, ALIGNED)
        if vectors is not None:
            w *= tl.load(vectors + matrix.to(tl.int64) * length + place, place < length, 0)[None, :]
        total += w
    tl.store(out + matrix.to(tl.int64) * lines + line, tl.sum(total, 1), line < lines)


class _Numbers(NamedTuple):
    """One for each matrix. They are found for all at once, since each launch costs alike."""

    one: Tensor
    of_weight: Tensor  # the factor that brings it to `_UNIT`
    of_gradient: Tensor
    weight_unit: Tensor  # and the inverses of those
    gradient_unit: Tensor
    of_rest: Tensor  # the factors of the gradient and of its normal part, for the tangent part
    less_rest: Tensor
    blend: Tensor  # those of the gradient, the residual and that normal part, for the estimate
    remembered: Tensor  # the length of the residual's term
    noise: Tensor  # the tangent gradient's square that is only rounding


def _norms(stack: Tensor) -> Tensor:
    return torch.linalg.vector_norm(stack, dim=(1, 2), dtype=torch.float32)


class OrthonormalMuon(SphereMuon):
    """The twin of `reference.muon.OrthonormalMuon`."""

    def bytes_of(self, entries: int, square: int) -> int:
        return max(12 * entries + 4 * square, 8 * entries + 8 * square)

    def check(self) -> list[Any]:
        job, method, (rows, columns) = self.job, self.method, self.matrices.sides
        # With these weights, the survey's estimate is the old residual.
        errors = self.survey(method._replace(memory=1.0, correction=0.0), job.captured)
        memory = self.plans[MEMORY.value, :, 0].mul_(method.memory)
        weight = (memory * (self.sign * (method.correction - 1))).add_(self.sign)
        squares = self.plans[SQUARES.value, :, 0] / min(rows, columns)
        if isinstance(self.matrices.size, float):
            squares.fill_(self.matrices.size**2)
        whole = self.totals[GRADIENTS.value]
        of_weight = squares.rsqrt().mul_(_UNIT)
        of_gradient = whole.clamp_min(SHORTEST).rsqrt_().mul_(_UNIT)
        one, gradient_unit = torch.ones_like(weight), of_gradient.reciprocal()
        self._numbers = _Numbers(
            *(one, of_weight, of_gradient, of_weight.reciprocal(), gradient_unit),
            *(of_gradient * _REST, one * -_REST),
            torch.stack([weight, memory, weight * gradient_unit.neg()], 1),
            self.totals[ESTIMATES.value].sqrt().mul_(memory).clamp_min_(SHORTEST**0.5),
            whole * job.noise**2,
        )
        # As `stiefel.probe`.
        image = self._times(self._times(None, rows < columns), rows >= columns)
        error = torch.linalg.vector_norm(image.div_(squares[:, None]).sub_(1), dim=1)
        return [errors, error.div_(SLACK * min(rows, columns) ** 0.5)]

    def _of(self, batch: range) -> _Numbers:
        return _Numbers(*(each[batch.start : batch.stop] for each in self._numbers))

    def _times(self, vectors: Tensor | None, turned: bool) -> Tensor:
        lines = self.lines(self.matrices.sides, self.matrices.pitch, turned)
        out, constants = self.totals.new_empty(self.job.count, lines[0]), self.constants(turned)
        programs = self.job.count * triton.cdiv(lines[0], constants["LINES"])
        launch(_times_vector, programs, *self.layout[:4], *lines, vectors, out, **constants)
        return out

    def _tall(self, stack: Tensor) -> Tensor:
        return stack.mT if self.matrices.sides[0] < self.matrices.sides[1] else stack

    def _normal(self, high: Tensor, vector: Tensor, when: Tensor | None = None) -> Tensor:
        """S, where the normal part of a vector is the orthonormal matrix times S."""
        x, v = self._tall(high), self._tall(vector)
        if self.matrices.constraint == "grassmann":
            return product(square(x), x.mT, v, 1 / _UNIT, when=when)
        both = dict(rests=(v.mT, v), leading=False, diagonal=0.0)
        return product(square(x), x.mT, x, 0.5 / _UNIT, when=when, **both)  # type: ignore[arg-type]

    def _project(self, high: Tensor, vector: Tensor) -> Tensor:
        """In place, and to float16's precision."""
        tall = self._tall(vector)
        product(tall, self._tall(high), self._normal(high, vector), -1 / _UNIT, tall)
        return vector

    def _split_gradient(self, batch: range, own: _Numbers) -> tuple[Tensor, Tensor]:
        """The weights' high parts, and the gradients' normal parts in their own unit.

        Where those dominate, their error would swamp the tangent parts. So there they get the
        weights' low parts too, and what is left of the gradient is projected once more.
        """
        high, low, normal = self.empty(batch), self.empty(batch), self.empty(batch, torch.float32)
        self.mix(batch, [own.of_weight], high, low)
        small = self._normal(high, gradient := self.mixed(batch, None, own.of_gradient))
        product(tall := self._tall(normal), self._tall(high), small, 1 / _UNIT)
        when = _norms(small) > _UNIT * MOSTLY_NORMAL / (1 + MOSTLY_NORMAL**2) ** 0.5
        product(tall, self._tall(low), small, 1 / _UNIT, tall, when=when)
        self.mix(batch, (None, own.of_rest, None, own.less_rest, normal), gradient, when=when)
        small = self._normal(high, gradient, when)
        product(tall, self._tall(high), small, 1 / _UNIT / _REST, tall, when=when)
        return high, normal

    def _estimate(
        self, batch: range, own: _Numbers, high: Tensor, normal: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A multiple of each estimate, its factor, and the squares of the tangent gradient."""
        tangent: Any = self.mix(batch, (None, own.of_rest, None, own.less_rest, normal), None)
        tangent = tangent.sqrt_().div_(own.of_rest)
        # The estimate is no longer than its two terms together.
        unit = _UNIT / torch.addcmul(own.remembered, tangent, own.blend[:, 0].abs())
        factors = torch.mul(own.blend.T, unit, out=unit.new_empty(3, len(unit)))
        return (
            self._project(high, self.mixed(batch, None, *factors, normal)),
            unit,
            tangent.square_(),
        )

    def squares(self) -> Tensor:
        found = []
        for batch, own in ((batch, self._of(batch)) for batch in self.batches()):
            vector, unit, _ = self._estimate(batch, own, *self._split_gradient(batch, own))
            found.append(_norms(vector).div_(unit))
            del vector
        return torch.cat(found).square_().sum()

    def _direction(self, batch: range, own: _Numbers, high: Tensor, normal: Tensor) -> Tensor:
        """The tangent moves."""
        vectors, unit, tangent = self._estimate(batch, own, high, normal)
        lengths = _norms(vectors)
        shares = fade(tangent, (lengths / unit).square_(), self.method.eps)
        angles = shares.mul_(tangent >= own.noise).mul_(self.job.lr).clamp_max_(LONGEST_TURN)
        # The list lets `polar` free the stack.
        scaled = [vectors.div_(lengths.clamp_min_(1e-3).mul_(MARGIN).view(-1, 1, 1))]
        del vectors
        moves = self._project(high, polar(scaled.pop(), symmetric, sides=self.matrices.sides))
        return moves.mul_(angles.mul_(-_UNIT).view(-1, 1, 1))

    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        high, normal = self._split_gradient(batch, own := self._of(batch))
        moves, tall = self._direction(batch, own, high, normal), self._tall(high)
        # The rounds of `polish`. Only the last needs float32's accuracy, in its Gram matrix.
        for left in reversed(range(rounds(self.job.lr))):
            low = None if left else self.empty(batch)
            self.mix(batch, (own.of_weight, None, None, own.one, moves), high, low)
            rests: Any = (None, None) if low is None else (self._tall(low).mT, self._tall(low))
            alpha = _EXCESS / _UNIT**2
            excess = product(square(tall), tall.mT, tall, alpha, diagonal=-_EXCESS, rests=rests)
            del low, rests
            series = symmetric(excess, excess, 3 / 8 / _EXCESS, -1 / 2)
            ends = moves if left else self.empty(batch, torch.float32)
            product(self._tall(ends), tall, series, 1 / _EXCESS, self._tall(moves))
        return self.writer(batch, ends, own.weight_unit, normal, own.gradient_unit)
