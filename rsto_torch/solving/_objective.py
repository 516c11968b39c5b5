"""The problem's loss and penalty, scaled so that the units of the data cannot matter."""

import copy
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from rsto_torch.optim._replay.side_effects import Buffers
from rsto_torch.optim._step.groups import geometry_in
from rsto_torch.problems import RobustCompletion
from rsto_torch.prox import L1, L21, Penalty
from rsto_torch.solving._data import Data


class _Scaled:
    """A user's penalty, times a number."""

    def __init__(self, penalty: Any, factor: float) -> None:
        self._penalty, self._factor = penalty, factor
        if hasattr(penalty, "prox_jacobian"):
            self.prox_jacobian = lambda z, step, d: penalty.prox_jacobian(z, step * factor, d)

    def __call__(self, x: Tensor) -> Tensor:
        return self._penalty(x) * self._factor

    def prox(self, z: Tensor, step: Any) -> Tensor:
        return self._penalty.prox(z, step * self._factor)


class Objective:
    """Evaluates ``factor`` times the problem, and counts the passes that it spends.

    Attributes:
        params: The parameters that steps move.
        covered: The parameters under the penalty.
    """

    factor = 1.0

    def __init__(self, problem: nn.Module, params: list[Tensor], data: Data, given: bool) -> None:
        # Each outlier belongs to one sample, so steps would be slow to fit what a solve can.
        self._fits = not given and _has_own_outliers(problem, params)
        if self._fits:
            params = [p for p in params if p is not problem.outliers]
        self.problem, self.params, self.data, self._evaluations = problem, params, data, 0
        self.penalty: Penalty | None = getattr(problem, "penalty", None)
        curved = [p for p in params if geometry_in({}, p).space.kind != "euclidean"]
        named: Any = getattr(problem, "penalized", curved or params)
        named = {id(p) for p in ([named] if isinstance(named, Tensor) else named)}
        if not named <= {id(p) for p in problem.parameters()}:
            raise ValueError(
                "problem.penalized must list parameters of the problem, and no copies."
            )
        self.covered = [p for p in params if id(p) in named and self.penalty is not None]

    @property
    def passes(self) -> float:
        """The gradient evaluations so far, over the number of samples."""
        return self._evaluations / max(self.data.samples, 1)

    def covers(self, parameter: Tensor) -> bool:
        """Whether the penalty applies to it."""
        return any(parameter is p for p in self.covered)

    def rescale(self, size: float) -> None:
        """Bring a loss of this size to about 1, by a power of two, which rounds nothing."""
        if 0 < size < math.inf:
            self.factor = 2.0 ** -round(math.log2(size))
        if type(self.penalty) in (L1, L21):  # which keep their fast solvers
            scaled: Any = copy.copy(self.penalty)
            scaled.mu, self.penalty = scaled.mu * self.factor, scaled
        elif self.penalty is not None:
            self.penalty = _Scaled(self.penalty, self.factor)

    def loss(self, batch: Any) -> Tensor:
        """The problem's own loss."""
        problem: Any = self.problem
        fitted = problem._fit_outliers(batch, self.data.samples) if self._fits else None
        loss = problem(batch) if fitted is None else problem(batch) + fitted
        if not isinstance(loss, Tensor) or loss.numel() != 1 or loss.is_complex():
            found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
            raise ValueError(
                f"The problem must return a batch's mean loss as a tensor: got {found}."
            )
        if torch.is_grad_enabled() and not loss.requires_grad:
            raise ValueError(
                "The problem's loss does not depend on its parameters. Do not detach it."
            )
        return loss.reshape(())

    @torch.no_grad()
    def settle(self) -> None:
        """Make the outliers those of the present point."""
        for batch, _ in self.data.whole() if self._fits else ():
            self.loss(batch)

    def backward(self, batch: Any, size: int) -> Tensor:
        """A step's closure."""
        self._evaluations += size
        (loss := self.loss(batch) * self.factor).backward(inputs=self.params)
        return loss.detach()

    def mean(self, batches: Iterable[tuple[Any, int]]) -> tuple[float, list[Tensor]]:
        """The mean smooth loss over these batches and its gradient, summed in double precision."""
        total, count, buffers = 0.0, 0, Buffers(self.problem)
        sums = [torch.zeros_like(p.detach(), dtype=_widest(p)) for p in self.params]
        try:
            for batch, size in batches:
                self._evaluations += size
                with torch.enable_grad():
                    loss = self.loss(batch) * self.factor
                gradients = torch.autograd.grad(loss, self.params, allow_unused=True)
                for running, gradient in zip(sums, gradients, strict=True):
                    if gradient is not None:
                        running.add_(gradient.to(running.dtype), alpha=size)
                total, count = total + loss.item() * size, count + size
        finally:
            buffers.restore()
        means = zip(sums, self.params, strict=True)
        return total / count, [running.div_(count).to(p.dtype) for running, p in means]

    def penalty_value(self) -> float:
        """The penalty at the present point."""
        penalty: Any = self.penalty
        return sum(float(penalty(p.detach().to(_widest(p)))) for p in self.covered)


def _has_own_outliers(problem: nn.Module, params: list[Tensor]) -> bool:
    if type(problem) is not RobustCompletion or type(problem.penalty) is not L1:
        return False
    return len(params) == 2


def _widest(parameter: Tensor) -> torch.dtype:
    wide = torch.float32 if parameter.device.type == "mps" else torch.float64
    return torch.promote_types(parameter.dtype, wide)
