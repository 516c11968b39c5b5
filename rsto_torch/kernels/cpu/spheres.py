"""SGD or Adam on a sphere, in the span of each slice's point, gradient and momentum.

Every vector of such a step lies in that span. So one sweep finds a few sums for each slice, and
another writes a combination of the three in place. Its reference is the general step.
"""

import math
from typing import Any

import torch
from torch import Tensor

from rsto_torch.kernels.cpu import compiled, threads
from rsto_torch.kernels.cpu.descent import Descent, descent_of
from rsto_torch.kernels.jobs import LARGEST_SQUARES, Job, Kernel, Write
from rsto_torch.kernels.matrices import Matrices
from rsto_torch.kernels.reference.lists import copy_each

# Shorter slices do not fill the vectors, and smaller weights are faster in a batch.
_LEAST_LENGTH, _LEAST_ENTRIES = 32, 2**12


def supports(matrices: Matrices) -> bool:
    """Whether the sweeps pay, on parameters that are one such matrix each."""
    long = math.prod(matrices.slice_sides) >= _LEAST_LENGTH
    return long and math.prod(matrices.sides) >= _LEAST_ENTRIES and len(matrices.offsets) == 1


def start(job: Job) -> Kernel | None:
    """Find the sums. None unless they show that the step cannot fail."""
    if (numbers := descent_of(job)) is None or not job.weights[0].is_cpu:
        return None
    for weight, gradient in zip(job.weights, job.gradients, strict=True):
        plain = type(gradient) is Tensor and gradient.layout is torch.strided
        if not (plain and gradient.shape == weight.shape):
            return None
        if not (gradient.is_contiguous() and weight.is_contiguous()):
            return None
    kernel = _Spheres(job, numbers)
    return kernel if kernel.is_safe else None


class _Spheres(Kernel):
    surveys = False

    def __init__(self, job: Job, numbers: Descent) -> None:
        assert job.matrices is not None
        self.job, self._numbers, matrices = job, numbers, job.matrices
        self._by_columns, slices = matrices.constraint == "columns", max(matrices.slices)
        rows = 1 if matrices.whole else matrices.sides[0]
        shape = -1, 1, rows, math.prod(matrices.sides) // rows
        lists = job.weights, job.gradients, (job.state or [job.gradients])[0]
        views = ([v for t in each for v in Tensor.detach(t).view(shape).unbind()] for each in lists)
        self._tensors = list(zip(*views, strict=True))
        sums = torch.empty(len(job.weights), 1, 6, slices, dtype=torch.float64, device="cpu")
        totals = [
            compiled.span(*three, out, self._by_columns, threads())
            for three, out in zip(self._tensors, sums.unbind(), strict=True)
        ]
        self._sums = sums.squeeze(1).unbind(1)
        self._old = [torch.cat([t.reshape(-1, slices) for t in each]) for each in job.state[1:]]
        self.is_safe = None not in totals and sum(totals) < LARGEST_SQUARES
        bounded = [(self._sums[0], job.bounds()), *((v, (0, LARGEST_SQUARES)) for v in self._old)]
        for values, (least, most) in bounded if self.is_safe else ():
            low, high = map(float, values.aminmax())
            self.is_safe = self.is_safe and least <= low and high <= most

    def check(self) -> list[Any]:
        return []

    def _length(self, of_gradient: Any, of_momentum: Any) -> Tensor:
        """The squared length of a combination of the two tangent parts."""
        gg, gm, mm = self._sums[3:]
        return (
            of_gradient * (gg * of_gradient + gm * (2 * of_momentum)) + mm * of_momentum**2
        ).abs_()

    def _estimate(self) -> tuple[Any, float]:
        """Its multiples of the two tangent parts."""
        sign, decay, _, memory, weight, ahead, *_, noise = self._numbers
        if self._old:
            xx, normal, _, gg, *_ = self._sums
            whole = (normal * sign + decay).square_().mul_(xx).add_(gg)
            return (gg >= whole.mul_(noise**2)).double().mul_(sign), 0.0
        return (sign * (1 + memory * weight), memory**2) if ahead else (sign * weight, memory)

    def squares(self) -> Tensor:
        return self._length(*self._estimate()).sum().to(self.job.weights[0].dtype)

    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        job, n, (xx, normal_g, normal_m, gg, *_) = self.job, self._numbers, self._sums
        assert job.matrices is not None
        factor, new = 1.0 if clip is None else float(clip), []
        of_gradient, of_momentum = self._estimate()
        if self._old:  # Adam's moments are those of the clipped gradient
            of_gradient *= factor
            new = [self._old[0].double().lerp(gg * of_gradient.square(), 1 - n.second)]
            new += [largest.double().maximum(new[0]) for largest in self._old[1:]]
            kept, step = of_gradient * n.weight, -n.lr / new[-1].sqrt().mul_(n.scale).add_(n.floor)
            move: tuple[Any, Any] = step * kept, step * n.memory
        else:
            kept = torch.full_like(xx, n.sign * n.weight)
            move = -n.lr * factor * of_gradient, -n.lr * factor * of_momentum
        radius = job.matrices.size
        shrink = (
            (radius**2 if isinstance(radius, float) else xx) / (xx + self._length(*move))
        ).sqrt_()
        rows = normal_g, normal_m, shrink - 1, shrink * move[0], shrink * move[1], kept
        tables = torch.stack(rows, 1).to(job.weights[0].dtype).unsqueeze(1).unbind()
        targets = [tensor for entry in job.state[1:] for tensor in entry]
        values = torch.cat(new).view(-1).split([t.numel() for t in targets]) if new else ()
        values = tuple(map(Tensor.view_as, values, targets))
        numbers = self._by_columns, n.memory, bool(job.state), threads()

        def write(good: Any) -> None:
            for three, table in zip(self._tensors, tables, strict=True) if good else ():
                done = compiled.combine(*three, table, *numbers)
                assert done is not None
            if good and targets:
                copy_each(targets, values)

        return write
