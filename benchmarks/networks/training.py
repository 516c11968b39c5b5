"""One method on one network, as steps for the harness's runner."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from benchmarks.harness.runner import Meter, curve_of, follow
from benchmarks.harness.tuning import Settings
from benchmarks.networks.methods import Method
from benchmarks.networks.task import Frame, Split, Task, UnitRows, holders

WARM_UP = 0.05
#: A refresh reads this many batches, or all if there are no more; a period has as many steps.
REFRESH = 125


@torch.no_grad()
def evaluate(task: Task, model: nn.Module, split: Split) -> float:
    """Return the task's metric on a split; infinity if the model has diverged."""
    device = next(model.parameters()).device
    model.eval()
    batches = zip(*(part.split(task.evaluation_batch) for part in split), strict=True)
    total = sum(len(x) * task.quality(model(x.to(device)), y.to(device)).item() for x, y in batches)
    model.train()
    return total / len(split[1]) if math.isfinite(total) else math.inf


@torch.no_grad()
def distance(model: nn.Module) -> float:
    """Return the largest Frobenius norm of WᵀW - I, or the largest error of a row's norm."""
    faults = []
    for holder in holders(model):
        w = holder.weight.cpu().double()
        if isinstance(holder, Frame):
            faults.append((w.mT @ w - torch.eye(w.shape[1])).norm())
        elif isinstance(holder, UnitRows):
            faults.append((w.norm(dim=1) - 1).abs().max())
    return torch.stack(faults).max().item() if faults else 0.0


def _schedule(step: int, steps: int, linear: bool) -> float:
    decay = 1 - step / steps if linear else (1 + math.cos(math.pi * step / steps)) / 2
    return min(1, (step + 1) / (WARM_UP * steps)) * decay


class Run:
    """A model and its optimizer. The seed fixes weights and batches, alike for every method.

    The settings are the method's, but for ``length``, the share of the task's gradients to spend,
    ``width``, a factor for the model's, and ``refresh``. Any ``total_steps`` becomes the run's.
    """

    def __init__(
        self, task: Task, method: Method, settings: Settings, seed: int, fold: int, device: str
    ) -> None:
        settings = dict(settings)
        self.task, self._device = task, device
        self._train, self.validation = task.folds[fold]
        samples = len(self._train[0])
        self.batch_size = min(task.batch_size, samples)
        gradients = max(4, round(task.gradients * settings.pop("length", 1)))
        self.meter = Meter(samples, (gradients + 0.5) * self.batch_size / samples)
        torch.manual_seed(seed)
        width = [settings.pop("width")] if "width" in settings else []
        self.model = task.model(*width).to(device)
        self._generator = torch.Generator().manual_seed(seed)
        self._period = min(
            settings.pop("refresh", REFRESH), samples // self.batch_size, gradients // 3
        )
        if method.refreshes:
            settings.update(period=self._period, full_closure=self._refresh)
        self.length = self._steps_within(gradients, method)
        self._linear = task.ordinary or "total_steps" in settings
        self._own_schedule = method.takes_length
        if method.takes_length or "total_steps" in settings:
            settings.update(total_steps=self.length)
        self.optimizer = method.build(self.model, **settings)

    def _steps_within(self, gradients: int, method: Method) -> int:
        steps = spent = 0
        while spent <= gradients:
            first = method.passes == 2 and steps == 0  # there is no earlier point yet
            refresh = method.refreshes and steps % self._period == 0
            spent += 1 + self._period if refresh else 1 if first else method.passes
            steps += 1
        return steps - 1

    def _epoch(self) -> list[Tensor]:
        order = torch.randperm(self.meter.samples, generator=self._generator)
        return list(order[: len(order) - len(order) % self.batch_size].split(self.batch_size))

    def _gradient(self, rows: Tensor, share: float = 1) -> Tensor:
        self.meter.charge(len(rows))
        x, y = (part[rows].to(self._device) for part in self._train)
        loss = self.task.loss(self.model(x), y)
        (loss if share == 1 else loss * share).backward()
        return loss.detach()

    def _refresh(self) -> None:
        for rows in self._epoch()[: self._period]:
            self._gradient(rows, 1 / self._period)

    def steps(self) -> Iterator[None]:
        """Yield after each step of the schedule."""
        optimizer, batches = self.optimizer, []
        share = partial(_schedule, steps=self.length, linear=self._linear)
        schedulers = [] if self._own_schedule else [LambdaLR(optimizer, share)]
        for _ in range(self.length):
            batches = batches or self._epoch()
            rows = batches.pop()
            optimizer.zero_grad()
            if not optimizer.step(lambda: self._gradient(rows)).isfinite():
                raise FloatingPointError("The loss is not finite.")
            for scheduler in schedulers:
                scheduler.step()
            yield

    def finish(self, evaluations: int = 1) -> dict[str, Any]:
        """Train to the end, and return the curve on validation data."""
        marks = [mark / evaluations for mark in range(1, evaluations)]
        points = follow(self.steps(), self.meter, self._validate, marks, device=self._device)
        return curve_of(points)

    def _validate(self) -> float:
        return evaluate(self.task, self.model, self.validation)
