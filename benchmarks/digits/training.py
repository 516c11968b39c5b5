"""One run of one stochastic method, with every per-sample gradient counted."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import rsto_torch as rsto
from benchmarks.digits.task import Task
from benchmarks.harness.runner import Meter, Point, follow
from rsto_torch._geoopt import geoopt

Setting = dict[str, Any]

# Multipliers of the step size, by the share of the budget that is spent.
DECAYS: dict[str, Callable[[float], float]] = {
    "none": lambda spent: 1.0,
    "cosine": lambda spent: (1 + math.cos(math.pi * spent)) / 2,
    "exponential": lambda spent: 1e-3**spent,
}


class Run:
    """A method on a task. A setting holds ``lr``, and may hold ``decay`` and ``period`` (epochs).

    Each epoch visits the same batches in a new order. With ``lean`` the loss leaves out PCA's
    constant term, as a hand-written gradient would.
    """

    def __init__(
        self, task: Task, method: str, setting: Setting, seed: int, lean: bool = False
    ) -> None:
        self.task, self.model = task, task.model(seed)
        self.meter = Meter(len(task.samples), task.passes)
        self._setting, self._lean = setting, lean
        self._batches = task.samples.split(task.batch)
        self._generator = torch.Generator().manual_seed(seed)
        self.optimizer = self._build(method)

    def _build(self, method: str) -> torch.optim.Optimizer:
        model, lr = self.model, self._setting["lr"]
        if method == "geoopt RiemannianSGD":
            manifold = geoopt.Stiefel(canonical=False)
            model.basis = geoopt.ManifoldParameter(model.basis.detach(), manifold)
            return geoopt.optim.RiemannianSGD([model.basis], lr)
        options: dict[str, Any] = {"prox": model.penalty} if self.task.mu else {}
        if "period" in self._setting:
            options["period"] = math.ceil(self._setting["period"] * len(self._batches))
            options["full_closure"] = rsto.full_pass(self._loss, self._batches)
        return getattr(rsto, method)(model.named_parameters(), lr, **options)

    def _loss(self, batch: Tensor) -> Tensor:
        self.meter.charge(len(batch))
        if self._lean:
            return -(self.model.basis.T.contiguous() @ batch.T).square().sum() / len(batch)
        return self.model(batch)

    def steps(self) -> Iterator[float]:
        """Step until the budget is spent, and yield the passes over the data after each step."""

        def closure() -> Tensor:
            self.model.basis.grad = None
            loss = self._loss(self._batches[index])
            loss.backward()
            return loss

        decay, passes = DECAYS[self._setting.get("decay", "none")], 0.0
        while True:
            for index in torch.randperm(len(self._batches), generator=self._generator).tolist():  # noqa: B007
                lr = self._setting["lr"] * decay(passes / self.task.passes)
                self.optimizer.param_groups[0]["lr"] = lr
                self.optimizer.step(closure)
                yield (passes := self.meter.evaluations / self.meter.samples)

    def curve(self, logs: Path | None = None) -> Iterator[Point]:
        """The start, then a point at each hundredth of the budget, to the end of the budget."""
        marks, score = [mark / 100 for mark in range(100)], self.task.score
        with rsto.TensorBoardMonitor(self.optimizer, logs) if logs else contextlib.nullcontext():
            yield from follow(self.steps(), self.meter, lambda: score(self.model.basis), marks)


def until(target: float, curve: Iterator[Point]) -> Point:
    """The first point whose figure is at most ``target``, or else the last."""
    for point in curve:
        if point.figure <= target:
            break
    return point
