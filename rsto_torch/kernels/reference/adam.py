"""Adam on plain weights and on spheres, for the Triton kernels to be compared with.

These hold several copies of what they step. So where there is no Triton, torch's fused kernel or
the general step runs instead.
"""

import math
from typing import Any

import torch
from torch import Tensor

from rsto_torch._precision import refined
from rsto_torch.kernels.jobs import Adam, Job, Kernel, Write
from rsto_torch.kernels.reference.lists import sign_error, size_error
from rsto_torch.kernels.reference.stacks import Change, Stacks, stack, writer


def _moments(
    method: Adam, state: list[Tensor], gradient: Tensor, squares: Tensor, number: Any
) -> tuple[Tensor, list[Tensor]]:
    """The scaled mean, and the new state."""
    first, second = method.betas
    new = [state[0].lerp(gradient, 1 - first), state[1].lerp(squares, 1 - second)]
    new += [largest.maximum(new[1]) for largest in state[2:]]
    divisor = (new[-1] / (1 - second**number)).sqrt() + method.eps
    return new[0] / (1 - first**number) / divisor, new


def _errors(job: Job) -> list[Any]:
    tensors = [*job.weights, *job.gradients, *(t for entry in job.state for t in entry)]
    return [size_error([t.detach().float() for t in tensors], False), sign_error(job.state[1])]


class PlainAdam(Kernel):
    """torch's Adam and AdamW, with float32 masters."""

    def check(self) -> list[Any]:
        return _errors(self.job)

    def _inputs(self, index: int) -> tuple[Tensor, Tensor]:
        job, method = self.job, self.job.method
        assert isinstance(method, Adam)
        weight, gradient = job.weights[index].detach(), job.gradients[index].float()
        point = refined(weight, job.masters[index], weight.dtype) if job.masters else weight
        gradient = -gradient if method.maximize else gradient
        return point, gradient if method.decoupled else gradient + method.decay * point

    def squares(self) -> Tensor:
        return torch.stack([self._inputs(i)[1].square().sum() for i in range(self.job.count)]).sum()

    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        job, method, changes = self.job, self.job.method, list[Change]()
        assert isinstance(method, Adam)
        for index in batch:
            (point, gradient), old = self._inputs(index), [entry[index] for entry in job.state]
            gradient = gradient if clip is None else gradient * clip
            number = 1 + (job.counts if isinstance(job.counts, int) else job.counts[index])
            direction, new = _moments(method, old, gradient, gradient.square(), number)
            end = point * (1 - job.lr * method.decay * method.decoupled) - job.lr * direction
            targets = [job.weights[index].detach(), *job.masters[index : index + 1]]
            changes.append(Change(targets, point[None], end[None]))
            changes += [Change([a], a[None], b[None]) for a, b in zip(old, new, strict=True)]
        return writer(changes)


class SphereAdam(Kernel):
    """Rows or columns of a fixed norm."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._stacks = Stacks(job)
        self._point = self._stacks.points(range(job.count))
        self._squares = self._stacks.dots(self._point, self._point)

    def check(self) -> list[Any]:
        return [*_errors(self.job), self._stacks.range_error(self._squares)]

    def _project(self, vector: Tensor) -> Tensor:
        return vector - self._point * (self._stacks.dots(self._point, vector) / self._squares)

    def _gradient(self) -> Tensor:
        dots, gradient = self._stacks.dots, stack(self._stacks.gradients)
        tangent = self._project(-gradient if self.job.method.maximize else gradient)
        return tangent * (dots(tangent, tangent) >= self.job.noise**2 * dots(gradient, gradient))

    def squares(self) -> Tensor:
        return self._gradient().square().sum()

    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        job, method, stacks, point = self.job, self.job.method, self._stacks, self._point
        assert isinstance(method, Adam) and job.matrices is not None
        gradient = self._gradient() * (1 if clip is None else clip)
        squares = gradient.square() if method.angular else stacks.dots(gradient, gradient)
        old = list(map(stack, stacks.state))
        moved = [self._project(old[0]), *old[1:]]
        direction, new = _moments(method, moved, gradient, squares, stacks.numbers())
        if method.angular:
            sizes = (self._squares / math.prod(job.matrices.slice_sides)).sqrt()
            direction = self._project(direction * (sizes / method.angular))
        end = point - job.lr * direction
        wanted = job.matrices.size**2 if isinstance(job.matrices.size, float) else self._squares
        end *= (wanted / stacks.dots(end, end)).sqrt()
        return writer(
            [Change(stacks.targets(batch), point, end), *map(Change, stacks.state, old, new)]
        )
