"""A network's step: one-pass recursive momentum, its polar factor, and a move along that."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch._precision import half_dtype
from rsto_torch.kernels.jobs import LARGEST_OPTION, LARGEST_SQUARES, Job, Kernel, Muon, Write
from rsto_torch.kernels.reference.lists import size_error
from rsto_torch.kernels.reference.polar import LONGEST, MARGIN, fade, polar
from rsto_torch.kernels.reference.sizes import Sums, size_step
from rsto_torch.kernels.reference.stacks import Change, Stacks, stack, writer
from rsto_torch.manifolds._orthonormalize import SHORT_MOVES, orthonormalize, polish
from rsto_torch.manifolds._space import Route
from rsto_torch.manifolds._validate import SLACK
from rsto_torch.manifolds.grassmann import GrassmannSpace
from rsto_torch.manifolds.stiefel import MOSTLY_NORMAL, StiefelSpace, probe

#: Below this squared norm, the squares of an estimate may have underflowed.
SHORTEST = 1e-30
#: Found by Pythagoras's theorem, a tangent part's square below this share of the whole is rounding.
RESOLUTION = 2e-5
#: The longest step on orthonormal matrices that three rounds of `polish` can take.
LONGEST_TURN = 0.6
_BYTES = 36  # that a batch holds for each of its entries
_CACHED = 2**17  # entries in a batch on a CPU, where gathering more would cost more than it saves


def rounds(lr: float | Tensor) -> int:
    """Those of `polish` after such a step. One that is known only to the device may be long."""
    return 3 if isinstance(lr, Tensor) else 1 + sum(lr * LONGEST > each for each in SHORT_MOVES)


class _Estimate(NamedTuple):
    """A batch's estimate, and what follows from its gradients."""

    vector: Tensor
    squares: Tensor  # of each slice
    shares: Tensor  # of its move that each slice takes
    residual: tuple[Tensor, Tensor]  # an estimate, and the gradient that it is to lose a share of


def _part(values: Any, batch: range) -> Any:
    """That of a list or a stack which has a value for each matrix. A number serves for all."""
    return values[batch.start : batch.stop] if isinstance(values, list | Tensor) else values


class _Muon(Kernel):
    """What does not depend on the constraint."""

    def __init__(self, job: Job, twin: bool) -> None:
        super().__init__(job)
        assert isinstance(job.method, Muon) and job.matrices is not None
        self._method, self._matrices = job.method, job.matrices
        self._half = torch.float16 if twin else half_dtype(job.device)
        # A captured step cannot reproject, so its retraction had better take points from afar.
        self._factors = job.captured and not twin
        self._sign = -1 if job.method.maximize else 1
        # A CPU can look at no cost whether a gradient's normal part is small. Then it projects only
        # the estimate. The next step removes what the residual keeps of that part.
        self._reads = self._half is torch.bfloat16 and not job.captured

    def batches(self) -> Sequence[range]:
        entries = _CACHED if self.job.device.type == "cpu" else self.job.room // _BYTES
        return self.job.batches(entries // math.prod(self._matrices.sides))

    @property
    def held(self) -> int:
        return len(self.batches()[0]) * math.prod(self._matrices.sides) * _BYTES

    def check(self) -> list[Any]:
        job, stacks = self.job, Stacks(self.job)
        self._stacks, self._memory = stacks, self._method.memory
        if job.captured:  # the state is there before the first good step
            self._memory = (stacks.numbers() > 1) * self._memory
        found, errors = [], []
        for batch in self.batches():
            point, gradient = stacks.points(batch), stack(_part(stacks.gradients, batch))
            pairs = (point, point), (point, gradient), (gradient, gradient)
            found.append(Sums(*(stacks.dots(*pair) for pair in pairs)))
            errors += self._faults(point, found[-1].weight)
        self._sums = Sums(*map(torch.cat, zip(*found, strict=True))) if found[1:] else found[0]
        errors += [stacks.range_error(self._sums.weight), self._sums.gradient / LARGEST_SQUARES]
        if not job.trusts_state:
            errors.append(size_error(job.state[0], on_host=not job.captured))
        if isinstance(job.lr, Tensor):
            errors.append(job.lr / LARGEST_OPTION)
        return errors + self._learn() if self._matrices.learns else errors

    def _learn(self) -> list[Tensor]:
        """Step the sizes of all matrices at once. Returns the errors of their state."""
        (weight, slope, gradient), decay = self._sums, self._method.decay
        slope = -slope if self._method.maximize else slope
        if decay:
            gradient = (gradient + decay * (2 * slope + decay * weight)).abs()
            slope = slope + decay * weight
        self._sizes = old = list(map(stack, self._stacks.state[1:]))
        rest = self._matrices.slice_sides, old, self._stacks.numbers(), self.job.lr
        self._growth, self._new_sizes = size_step(Sums(weight, slope, gradient), *rest)
        return [old[0].abs().add_(old[1].sqrt()).mul_(1e-30)]

    def squares(self) -> Tensor:
        found = (self._estimate(b, self._stacks.points(b)).squares.sum() for b in self.batches())
        return torch.stack(list(found)).sum()

    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        # Clipping changes no polar factor.
        stacks, point = self._stacks, self._stacks.points(batch)
        vector, squares, shares, (kept, gradient) = self._estimate(batch, point)
        total = squares if self._matrices.whole else squares.sum((1, 2), keepdim=True)
        scales = total.clamp_min(SHORTEST).rsqrt_().div_(MARGIN)
        vector = torch.mul(vector, scales, out=torch.empty_like(vector, dtype=self._half))
        targets, alpha = _part(stacks.state[0], batch), -self._sign * self._method.correction
        if self._reads:  # a pass is dearer there than a copy
            changes = [Change(targets, None, kept, gradient, alpha)]
        else:
            changes = [Change(targets, stack(targets), kept.add_(gradient, alpha=alpha))]
        del gradient
        vector = polar(vector)
        end = self._end(batch, point, vector, shares)
        changes.append(Change(stacks.targets(batch), point, *end))
        if self._matrices.learns:
            sizes = zip(stacks.state[1:], self._sizes, self._new_sizes, strict=True)
            changes += [Change(*(_part(each, batch) for each in change)) for change in sizes]
        return writer(changes)

    def _blend(self, batch: range, gradient: Tensor) -> Tensor:
        """The estimate, before any projection."""
        residual, memory = stack(_part(self._stacks.state[0], batch)), _part(self._memory, batch)
        weight = self._sign * (1 - memory * (1 - self._method.correction))
        if isinstance(memory, Tensor):
            return (residual * memory).addcmul_(gradient, weight)
        terms = residual.reshape(1, -1), gradient.new_full((1,), weight), gradient.reshape(-1)
        return torch.addr(*terms, beta=memory).view_as(gradient)  # in one pass

    def _rough_squares(self, batch: range) -> Tensor | None:
        """Those of the gradients less their weights' multiples, if that is seen to leave much."""
        weight, slope, whole = (_part(each, batch) for each in self._sums)
        left = torch.addcmul(whole, slope / weight, slope, value=-1)
        return None if any((whole > (1 + MOSTLY_NORMAL**2) * left).flatten().tolist()) else left

    def _faults(self, point: Tensor, squares: Tensor) -> list[Tensor]:
        """Errors that are below 1 unless a matrix is off its manifold in more than its norm."""
        return []

    def _estimate(self, batch: range, point: Tensor) -> _Estimate:
        raise NotImplementedError

    def _end(self, batch: range, point: Tensor, factor: Tensor, shares: Tensor) -> Any:
        """Two terms of the new points, after a move against these polar factors."""
        raise NotImplementedError


class SphereMuon(_Muon):
    """Each matrix, row or column keeps its norm, or learns it."""

    def _estimate(self, batch: range, point: Tensor) -> _Estimate:
        dots, gradient = self._stacks.dots, stack(_part(self._stacks.gradients, batch))
        weight, slope, whole = (_part(each, batch) for each in self._sums)
        if self._matrices.learns:  # the normal parts stay: see `FixedNormSpace`
            vector, tangent = self._blend(batch, gradient), whole
            kept = (slope / weight).mul_(slope) <= (1 - RESOLUTION) * whole
        else:
            if not self._reads or (tangent := self._rough_squares(batch)) is None:
                gradient = torch.addcmul(gradient, point, slope / weight, value=-1)
                tangent = dots(gradient, gradient)
            vector = self._blend(batch, gradient)
            vector.addcmul_(point, dots(point, vector).div_(weight), value=-1)
            kept = tangent >= self.job.noise**2 * whole
        squares = dots(vector, vector)
        if self._matrices.crowded:
            shares = fade(tangent.sum((1, 2), True), squares.sum((1, 2), True), self._method.eps)
        else:
            shares = fade(tangent, squares, self._method.eps)
        shares = shares * kept
        return _Estimate(vector, squares, shares, (vector, gradient))

    def _end(self, batch: range, point: Tensor, factor: Tensor, shares: Tensor) -> Any:
        dots, weight, size = self._stacks.dots, _part(self._sums.weight, batch), self._matrices.size
        factor = factor.float()
        radial, whole = dots(point, factor).div_(weight), dots(factor, factor)
        tangent = (whole - radial.square().mul_(weight)).clamp_min_(0)
        usual = tangent.maximum(whole.mul_(RESOLUTION)).mean((1, 2), keepdim=True)
        usual.clamp_min_(SHORTEST)
        angles = shares * self.job.lr
        # Nothing may remember the radius, and a factor rounded near 1 would make it creep. So the
        # change is found to its own precision, and each entry is rounded once.
        change = tangent.div_(usual).mul_(angles.square()).log1p_().mul_(-0.5).expm1_()
        if size is not None:
            learns = self._matrices.learns
            growth = _part(self._growth, batch) if learns else (weight.rsqrt() * size).sub_(1)
            change.addcmul_(change, growth).add_(growth)
        along = (weight.sqrt() / usual.sqrt_()).mul_(angles).mul_(change + 1)
        factor.mul_(-along).addcmul_(point, change.addcmul_(along, radial))
        return factor, point


class OrthonormalMuon(_Muon):
    """Each matrix keeps orthonormal columns or rows, times a scale."""

    def _tall(self, stacked: Tensor) -> Tensor:
        return stacked.mT if stacked.shape[1] < stacked.shape[2] else stacked

    def _like(self, tall: Tensor) -> Tensor:
        return tall.mT if self._matrices.sides[0] < self._matrices.sides[1] else tall

    def _scales(self, squares: Tensor) -> Any:
        size = self._matrices.size
        return size if isinstance(size, float) else (squares / min(self._matrices.sides)).sqrt_()

    def _unit(self, point: Tensor, squares: Tensor) -> Tensor:
        return self._tall(point if self._matrices.size == 1 else point / self._scales(squares))

    def _faults(self, point: Tensor, squares: Tensor) -> list[Tensor]:
        unit = self._unit(point, squares)
        if not self._factors:
            return [probe(unit) / SLACK]
        (least, most), lengths = self.job.lengths, StiefelSpace(unit).lengths()
        return [(least / lengths).maximum(lengths / most)]

    def _estimate(self, batch: range, point: Tensor) -> _Estimate:
        dots, gradient = self._stacks.dots, stack(_part(self._stacks.gradients, batch))
        kind = GrassmannSpace if self._matrices.constraint == "grassmann" else StiefelSpace
        space = kind(self._unit(point, _part(self._sums.weight, batch)))
        self._space, whole, vector = space, _part(self._sums.gradient, batch), None
        tangent: Any = None
        if self._reads and (tangent := self._rough_squares(batch)) is not None:
            vector = space.rough_tangent(self._tall(self._blend(batch, gradient)))
        if vector is not None:
            kept = vector = self._like(vector)
        else:
            gradient = self._like(space.project(self._tall(gradient)))
            kept, tangent = self._blend(batch, gradient), dots(gradient, gradient)
            vector = self._like(space.project(self._tall(kept)))
        squares = dots(vector, vector)
        shares = fade(tangent, squares, self._method.eps).mul_(tangent >= self.job.noise**2 * whole)
        return _Estimate(vector, squares, shares, (kept, gradient))

    def _end(self, batch: range, point: Tensor, factor: Tensor, shares: Tensor) -> Any:
        space, lr, weight = self._space, self.job.lr, _part(self._sums.weight, batch)
        del self._space
        factor = space.rounded.project(self._tall(factor).bfloat16())
        angles = (shares * lr).clamp_max_(LONGEST_TURN)
        end = torch.addcmul(space.point, factor, angles, value=-1)
        unit, size = space.point, self._matrices.size
        del space, factor
        if self._factors:
            end = orthonormalize(end, Route.NO_READ).point
            finite = end.sum((1, 2), keepdim=True).isfinite()  # unless the matrix was singular
            end = self._like(torch.where(finite, end, unit, out=end))
        else:
            for _ in range(rounds(lr) - 1):
                end.add_(polish(end, 0)[0])
            end, change = self._like(end), self._like(polish(end, 0)[0])
            if size == 1:
                return end, change
            end.add_(change)
        if isinstance(size, float):
            return end.mul_(size), None
        # Nothing remembers the scale, so any bias in the retraction's rounding would add up.
        scales = (weight / self._stacks.dots(end, end)).sqrt_()
        return end.mul_(scales * (1 + _part(self._growth, batch)) if size else scales), None
