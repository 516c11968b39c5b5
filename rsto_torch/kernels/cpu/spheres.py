"""SGD or Adam on a sphere, in the span of each slice's point, gradient and momentum.

Every vector of such a step lies in that span. So one sweep finds a few sums for each slice, and
another writes a combination of the three in place. Its reference is the general step.
"""

import math
from typing import Any

import numpy as np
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
    """The numbers of the slices are NumPy's, whose operations cost a fifth of torch's."""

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
        sums, total = np.empty((len(job.weights), 1, 6, slices)), 0.0
        for three, out in zip(self._tensors, sums, strict=True):
            found = compiled.span(*three, torch.from_numpy(out), self._by_columns, threads())
            total += math.inf if found is None else found
        self._sums = sums[:, 0].swapaxes(0, 1)
        self._old = [_joined(entry).reshape(-1, slices) for entry in job.state[1:]]
        bounded = [(self._sums[0], job.bounds()), *((v, (0, LARGEST_SQUARES)) for v in self._old)]
        inside = (least <= each.min() and each.max() <= most for each, (least, most) in bounded)
        self.is_safe = total < LARGEST_SQUARES and all(inside)

    def check(self) -> list[Any]:
        return []

    def _length(self, of_gradient: Any, of_momentum: Any) -> Any:
        """The squared length of a combination of the two tangent parts."""
        gg, gm, mm = self._sums[3:]
        return abs(of_gradient * (gg * of_gradient + gm * (2 * of_momentum)) + mm * of_momentum**2)

    def _estimate(self) -> tuple[Any, float]:
        """Its multiples of the two tangent parts."""
        sign, decay, _, memory, weight, ahead, *_, noise = self._numbers
        if self._old:
            xx, normal, _, gg, *_ = self._sums
            return sign * (gg >= noise**2 * (gg + (sign * normal + decay) ** 2 * xx)), 0.0
        return (sign * (1 + memory * weight), memory**2) if ahead else (sign * weight, memory)

    def squares(self) -> Tensor:
        squares = self._length(*self._estimate()).sum()
        return torch.tensor(squares, dtype=self.job.weights[0].dtype, device="cpu")

    def _move(self, clip: float) -> tuple[tuple[Any, Any], Any, list[Any]]:
        """Its multiples of the tangent parts, the gradient's in the mean, and Adam's squares."""
        n, (of_gradient, of_momentum) = self._numbers, self._estimate()
        if not self._old:
            return (-n.lr * clip * of_gradient, -n.lr * clip * of_momentum), n.sign * n.weight, []
        of_gradient = of_gradient * clip  # Adam's moments are those of the clipped gradient
        new = [n.second * self._old[0] + (1 - n.second) * self._sums[3] * of_gradient**2]
        new += [np.maximum(largest, new[0]) for largest in self._old[1:]]
        kept, step = of_gradient * n.weight, -n.lr / (np.sqrt(new[-1]) * n.scale + n.floor)
        return (step * kept, step * n.memory), kept, new

    @np.errstate(all="ignore")  # a clip that is NaN belongs to a step that is not written
    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        job, (xx, normal_g, normal_m, *_) = self.job, self._sums
        assert job.matrices is not None
        move, kept, new = self._move(1.0 if clip is None else float(clip))
        wanted = job.matrices.size**2 if isinstance(job.matrices.size, float) else xx
        shrink = np.sqrt(wanted / (xx + self._length(*move)))
        tables = np.empty((len(xx), 1, 6, xx.shape[1]), f"f{job.weights[0].itemsize}")
        for row, values in enumerate(
            (normal_g, normal_m, shrink - 1, shrink * move[0], shrink * move[1], kept)
        ):
            tables[:, 0, row] = values
        targets, sources = list[Tensor](), list[Tensor]()
        for entry, values in zip(job.state[1:], new, strict=True):
            targets += entry
            sources += map(torch.from_numpy, values.reshape(len(entry), *entry[0].shape))
        weights = list(map(torch.from_numpy, tables))
        numbers = self._by_columns, self._numbers.memory, bool(job.state), threads()

        def write(good: Any) -> None:
            for three, table in zip(self._tensors, weights, strict=True) if good else ():
                done = compiled.combine(*three, table, *numbers)
                assert done is not None
            if good and targets:
                copy_each(targets, sources)

        return write


def _joined(tensors: list[Tensor]) -> Any:
    return np.array([tensor.numpy() for tensor in tensors], np.float64)
