"""The papers' tasks and methods, as the harness runs and tunes them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.harness import tuning
from benchmarks.harness.runner import Curve, Meter, curve_of, follow
from benchmarks.harness.tuning import Search, Settings
from rsto_torch.problems import ObservedMatrix

Closure = Callable[[], Tensor]


@dataclass(frozen=True)
class Task:
    """A problem with its data, the figure to make small, and a budget in passes over the data.

    A figure at or under ``floor`` is rounding, and ends the run. ``floor=0`` marks a figure whose
    least value is unknown. ``step`` is where the search for a step size begins.
    """

    name: str
    description: str
    data: Tensor | ObservedMatrix
    build: Callable[[torch.Generator, Any], nn.Module]
    figure: Callable[[nn.Module], float]
    label: str
    floor: float
    passes: float = 10
    batch: int = 10
    period: int = 100
    step: float = 1.0
    facts: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Method:
    """``steps(run, **settings)`` yields after each step, for as long as it is asked.

    Its ``lr`` is searched from ``step`` times the task's. ``choices`` are values of its other
    settings, the likeliest first. It is not tuned if ``step`` is ``None``, or if it is ``like``
    another method, whose settings it then takes.
    """

    name: str
    steps: Callable[..., Iterator[Any]]
    step: float | None = 1.0
    choices: Sequence[Settings] = ({},)
    like: str | None = None
    manifold: Any = None


class Run(Meter):
    """A model at its starting point, and closures that charge their samples to the budget."""

    def __init__(self, task: Task, seed: int, manifold: Any = None) -> None:
        super().__init__(len(task.data), task.passes)
        self.task, self.seed = task, seed
        self.generator = torch.Generator().manual_seed(seed)
        self.model = task.build(self.generator, manifold)
        self.parameters = list(self.model.parameters())
        self.loss: Callable[[Any], Tensor] = self.model

    def closure(self, rows: Any) -> Closure:
        """Return the closure of the samples at ``rows``."""
        batch = self.task.data[rows]
        size = len(batch) if isinstance(batch, Tensor) else len(batch.counts)

        def evaluate() -> Tensor:
            self.charge(size)
            loss = self.loss(batch)
            loss.backward()
            return loss

        return evaluate

    def batch(self, size: int | None = None) -> Closure:
        """Return the closure of a new batch, drawn with replacement."""
        shape = (size or self.task.batch,)
        return self.closure(torch.randint(self.samples, shape, generator=self.generator))

    def full(self, size: int | None = None) -> Closure:
        """Return the closure of all samples, or of ``size`` samples if that is fewer."""
        return self.batch(size) if size and size < self.samples else self.closure(slice(None))


def gradient_norm(model: nn.Module, data: Any) -> float:
    """The norm of the full Riemannian gradient of a model's first parameter."""
    parameter = next(model.parameters())
    with torch.enable_grad():
        (euclidean,) = torch.autograd.grad(model(data[:]), parameter)
    point, manifold = parameter.detach(), parameter.manifold
    return manifold.norm(point, manifold.egrad2rgrad(point, euclidean)).item()


def train(
    task: Task, method: Method, settings: Settings, seed: int, marks: Sequence[float]
) -> tuple[Curve, nn.Module]:
    """Spend the task's budget, and record the figure at these fractions of it and at both ends."""
    run = Run(task, seed, method.manifold)
    steps, device = method.steps(run, **settings), run.parameters[0].device

    def figure() -> float:
        value = task.figure(run.model)
        return max(value, task.floor) if math.isfinite(value) else value

    return curve_of(follow(steps, run, figure, (0.0, *marks), task.floor, device)), run.model


def tune(task: Task, method: Method, quick: bool) -> Search:
    """Choose the settings whose figure is least over the budget's last tenth.

    Among runs that reach the floor, the one that needs the fewest evaluations wins.
    """

    def score(settings: Settings) -> tuple[float, float]:
        curve, _ = train(task, method, settings, tuning.SEED, (0.2, 0.4, 0.6, 0.75, 0.9))
        logs = [math.log(max(figure, 1e-300)) for figure in curve["figure"]]
        if curve["figure"][-1] <= task.floor:
            return -math.inf, curve["passes"][-1] + 1e-3 * sum(logs[:-1][-1:])
        return sum(logs[-2:]) / 2, 0.0

    start, most = {"lr": task.step * method.step}, 2 if quick else 24
    return tuning.search(score, start, method.choices, factor=4, refinements=2, most=most)
