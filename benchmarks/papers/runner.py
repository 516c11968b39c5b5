"""Run one method on one task, counting every sample's gradient."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.harness.timing import now
from rsto_torch.problems import ObservedMatrix

Settings = dict[str, float]
Curve = dict[str, list[float]]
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


class BudgetSpent(Exception):
    """The next evaluation would pass the budget."""


class Run:
    """A model at its starting point, and closures that charge their samples to the budget."""

    def __init__(self, task: Task, seed: int, manifold: Any = None) -> None:
        self.task, self.seed = task, seed
        self.generator = torch.Generator().manual_seed(seed)
        self.model = task.build(self.generator, manifold)
        self.parameters = list(self.model.parameters())
        self.samples = len(task.data)
        self.evaluations, self.budget = 0, task.passes * self.samples
        self.loss: Callable[[Any], Tensor] = self.model

    def charge(self, samples: int) -> None:
        """Count evaluations, or raise :class:`BudgetSpent`."""
        if self.evaluations + samples > self.budget:
            raise BudgetSpent
        self.evaluations += samples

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
    """Spend the task's budget, and record the figure at these fractions of it and at the end.

    The clock stops while a figure is computed. A run that breaks down ends with an infinite one.
    """
    run = Run(task, seed, method.manifold)
    curve: Curve = {"passes": [], "seconds": [], "figure": []}
    steps, seconds, device = method.steps(run, **settings), 0.0, run.parameters[0].device
    for mark in (0.0, *marks, math.inf):
        if 0 < mark * run.budget <= run.evaluations:
            continue
        start, ended, broken = now(device), False, False
        try:
            while run.evaluations < mark * run.budget:
                next(steps)
        except (BudgetSpent, StopIteration):
            ended = True
        except (FloatingPointError, torch.linalg.LinAlgError):
            broken = True
        seconds += now(device) - start
        with torch.no_grad():
            figure = math.nan if broken else task.figure(run.model)
        curve["passes"].append(run.evaluations / run.samples)
        curve["seconds"].append(seconds)
        curve["figure"].append(max(figure, task.floor) if math.isfinite(figure) else math.inf)
        if ended or not task.floor < figure < math.inf:
            break
    return curve, run.model
