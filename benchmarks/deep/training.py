"""The one training loop. Only the steps are timed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from benchmarks.deep.task import Split, Task, frames
from benchmarks.harness.timing import now

WARM_UP = 0.05


@dataclass
class Curve:
    """A run's state at each evaluation, and what was measured at its end."""

    gradients: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    quality: list[float] = field(default_factory=list)
    #: The part of the last entry of ``seconds`` spent outside the forward and backward passes.
    optimizer_seconds: float = 0.0
    distance: float = math.nan


def loss_of(logits: Tensor, labels: Tensor) -> Tensor:
    """Return the mean cross-entropy over samples, or over tokens."""
    return nn.functional.cross_entropy(logits.flatten(0, -2), labels.flatten())


@torch.no_grad()
def evaluate(task: Task, model: nn.Module, split: Split) -> float:
    """Return the task's metric on a split; infinity if the model has diverged."""
    device = next(model.parameters()).device
    model.eval()
    total = 0.0
    for x, y in zip(*(part.split(task.evaluation_batch) for part in split), strict=True):
        logits, y = model(x.to(device)), y.to(device)
        if not logits.isfinite().all():
            total = math.inf
        elif task.metric == "error":
            total += 100 * (logits.argmax(-1) != y).sum().item()
        else:
            total += len(y) * loss_of(logits, y).item()
    model.train()
    return total / len(split[1])


@torch.no_grad()
def distance(model: nn.Module) -> float:
    """Return the largest Frobenius norm of W^T W - I among the frames."""
    weights = [frame.weight.cpu().double() for frame in frames(model)]
    return torch.stack([(w.mT @ w - torch.eye(w.shape[1])).norm() for w in weights]).max().item()


def _batches(split: Split, size: int, seed: int) -> Iterator[Split]:
    generator = torch.Generator().manual_seed(seed)
    x, y = split
    size = min(size, len(x))
    while True:
        order = torch.randperm(len(x), generator=generator)
        for indices in order[: len(x) - len(x) % size].split(size):
            yield x[indices], y[indices]


def _schedule(step: int, steps: int) -> float:
    return min(1, (step + 1) / (WARM_UP * steps)) * (1 + math.cos(math.pi * step / steps)) / 2


def train(
    task: Task,
    build: Callable[[nn.Module], Optimizer],
    data: tuple[Split, Split],
    *,
    steps: int,
    seed: int,
    evaluations: int = 1,
    device: str = "cpu",
) -> tuple[nn.Module, Curve]:
    """Train on ``data[0]`` and evaluate on ``data[1]``. The seed fixes weights and batches.

    From the step at which a run diverges, its quality is infinite.
    """

    def closure() -> Tensor:
        nonlocal gradients, model_seconds
        began = now(device)
        loss = loss_of(model(x), y)
        loss.backward()
        gradients += 1
        model_seconds += now(device) - began
        return loss

    torch.manual_seed(seed)
    model = task.model().to(device)
    optimizer = build(model)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: _schedule(step, steps))
    batches = _batches(data[0], task.batch_size, seed)
    marks = {math.ceil(steps * (k + 1) / evaluations) for k in range(evaluations)}
    curve, gradients, seconds, model_seconds, diverged = Curve(), 0, 0.0, 0.0, False
    for step in range(1, steps + 1):
        if not diverged:
            x, y = (part.to(device) for part in next(batches))
            began = now(device)
            optimizer.zero_grad()
            try:
                diverged = not optimizer.step(closure).isfinite()
                scheduler.step()
            except (FloatingPointError, torch.linalg.LinAlgError):
                diverged = True
            seconds += now(device) - began
        if step in marks:
            curve.gradients.append(gradients)
            curve.seconds.append(seconds)
            curve.quality.append(math.inf if diverged else evaluate(task, model, data[1]))
    curve.optimizer_seconds = seconds - model_seconds
    curve.distance = distance(model)
    return model, curve
