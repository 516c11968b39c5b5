"""A `Recurrence` in plain torch. Only trials run it: without Triton, the general step does."""

from typing import Any

import torch
from torch import Tensor

from rsto_torch.kernels.jobs import Job, Kernel, Recurrence, Write
from rsto_torch.kernels.reference.polar import fade, iterated
from rsto_torch.kernels.reference.stacks import Change, Stacks, stack, writer
from rsto_torch.manifolds._orthonormalize import orthonormalize
from rsto_torch.manifolds._space import Route

#: A longer move is shortened to this, since it would swamp the point in their Gram matrix.
LONGEST_MOVE = torch.finfo(torch.float32).eps ** -0.5


def _dots(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2), keepdim=True)


class Narrow(Kernel):
    """It holds all matrices of its job, as tall ones, and checks nothing."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        method, self._stacks = job.method, Stacks(job)
        assert isinstance(method, Recurrence) and job.matrices is not None
        self._method, self._matrices = method, job.matrices
        self._state = [self._tall(stack(entry)) for entry in self._stacks.state]
        x = self._x = self._tall(self._stacks.points(range(job.count))).clone()
        g = self._prepared(stack(self._stacks.gradients), x)
        t = self._project(x, g)
        if method.rule != "plain":
            t = t * (_dots(t, t) >= job.noise**2 * _dots(g, g))
        self._t, self._number = t, torch.as_tensor(self._stacks.numbers()).to(x)
        memory = method.memory - method.rho * self._number**-method.rho_power
        weight = 1 - method.dampening - memory * (1 - method.correction)
        if job.captured and method.rule != "adam":
            weight, memory = weight.where(self._number > 1, 1), memory * (self._number > 1)
        s = self._state[0] if self._state else torch.zeros_like(x)
        change = back = torch.zeros_like(x)
        if job.earlier is not None:
            k = self._project(r := self._state[1], self._prepared(job.earlier, r))
            s, change, back = s - method.correction * k, t - self._project(x, k), r - x
        self._weight, self._remembered = weight, memory * self._project(x, s)
        e, back = weight * t + self._remembered, self._project(x, back)
        self._estimate = t if method.rule == "adam" else t + method.ahead * e if method.ahead else e
        pairs = [self._estimate] * 2, (g, g), (change, change), (-change, back), (back, back)
        self._sums = torch.stack([_dots(*pair).sum() for pair in pairs])

    def _tall(self, matrices: Tensor) -> Tensor:
        return matrices.mT if self._matrices.sides[0] < self._matrices.sides[1] else matrices

    def _prepared(self, gradient: Tensor, point: Tensor) -> Tensor:
        sign = -1 if self._method.maximize else 1
        return sign * self._tall(gradient) + self._method.decay * point

    def _project(self, x: Tensor, vector: Tensor) -> Tensor:
        inside = x.mT @ vector
        turns = self._matrices.constraint == "stiefel"
        return vector - x @ ((inside + inside.mT) / 2 if turns else inside)

    def check(self) -> list[Any]:
        return []

    def squares(self) -> Tensor:
        return self._sums[0]

    def measured(self) -> Tensor:
        return self._sums

    def estimates(self) -> tuple[Tensor, Tensor]:
        return self._tall(self._x), self._tall(self._estimate)

    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        job, method, x, t = self.job, self._method, self._x, self._t
        factor: Any = 1.0 if clip is None else clip
        e = self._weight * t * (factor if method.rule == "adam" else 1) + self._remembered
        state = [e - method.spent * t, x][: 0 if method.fixed else len(self._state)]
        direction, tangent = self._estimate * factor, _dots(t, t) * factor**2
        if job.moves is not None:
            direction = -self._tall(job.moves[0])
        elif method.rule == "adam":
            mean = self._state[1].lerp(tangent, 1 - method.second)
            state = [e, mean, *(most.maximum(mean) for most in self._state[2:])]
            root = (state[-1] / (1 - method.second**self._number)).sqrt()
            direction = e / (1 - method.memory**self._number) / (root + method.eps)
        elif method.rule == "polar":
            squares = _dots(direction, direction)
            direction = self._project(x, iterated(direction / squares.sqrt().clamp_min(1e-18)))
            direction = direction * fade(tangent * method.gain**2, squares, method.eps)
        move = direction * job.lr * self._number**-method.lr_power
        move = move / (_dots(move, move).sqrt() / LONGEST_MOVE).clamp_min(1)
        point = orthonormalize(x - move, Route.SAFE).point
        targets = self._stacks.targets(batch), *self._stacks.state
        changes = zip(targets, (point, *state), strict=False)
        return writer([Change(each, None, self._tall(new)) for each, new in changes])
