"""The papers' tasks and methods, as the harness runs and tunes them."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.harness import tuning
from benchmarks.harness.runner import Curve, Meter, Point, curve_of, follow
from benchmarks.harness.tuning import Search, Settings
from rsto_torch.problems import ObservedMatrix

Closure = Callable[[], Tensor]

#: The shares of the budget at which a figure is found. Early ones are closer, since a run that
#: reaches the floor is judged by when it does.
MARKS = tuple((mark / 36) ** 1.5 for mark in range(1, 36))


@dataclass(frozen=True)
class Task:
    """A problem with its data, the figure to make small, and a budget in passes over the data.

    A figure at or under ``floor`` is rounding, and ends the run. ``floor=0`` marks a figure whose
    least value is unknown. ``step`` is where the search for a step size begins. ``original`` is the
    paper's set-up, and the task ``counts`` towards a verdict if it has that size. ``gradient`` is a
    faster way than autograd to a batch's loss and gradient, on the CPU.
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
    original: str = ""
    counts: bool = False
    gradient: Callable[[nn.Module, Any], Tensor] | None = None


@dataclass(frozen=True)
class Method:
    """``steps(run, **settings)`` yields after each step, for as long as it is asked.

    Its ``lr`` is searched from ``step`` times the task's, together with its other ``settings``.
    What it shares with the method that it comes ``after`` begins at that one's best. It is not
    tuned if ``step`` is ``None``, or if it is ``like`` another method, whose settings it takes.
    """

    name: str
    steps: Callable[..., Iterator[Any]]
    step: float | None = 1.0
    settings: Mapping[str, float] = field(default_factory=dict)
    after: str | None = None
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
        #: A term of the loss that does not depend on the batch.
        self.extra: Callable[[], Tensor] | None = None

    def closure(self, rows: Any) -> Closure:
        """Return the closure of the samples at ``rows``."""
        data = self.task.data
        picked = isinstance(data, Tensor) and isinstance(rows, Tensor) and data.is_cpu
        batch = data.index_select(0, rows) if picked else data[rows]  # the first is faster
        size = len(batch) if isinstance(batch, Tensor) else len(batch.counts)
        gradient = self.task.gradient if self.parameters[0].is_cpu else None

        def evaluate() -> Tensor:
            self.charge(size)
            if gradient:
                loss = gradient(self.model, batch)
            else:
                (loss := self.model(batch)).backward()
            if self.extra:
                (extra := self.extra()).backward()
                loss = loss + extra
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


class Training:
    """One method on one task. Iterating spends the budget, and yields a point at each mark."""

    def __init__(
        self, task: Task, method: Method, settings: Settings, seed: int, marks: Sequence[float]
    ) -> None:
        self.run, self._marks = Run(task, seed, method.manifold), (0.0, *marks)
        self._steps = method.steps(self.run, **settings)

    def _figure(self) -> float:
        value = self.run.task.figure(self.run.model)
        return max(value, self.run.task.floor) if math.isfinite(value) else value

    def __iter__(self) -> Iterator[Point]:
        run, device = self.run, self.run.parameters[0].device
        return follow(self._steps, run, self._figure, self._marks, run.task.floor, device)


def train(
    task: Task, method: Method, settings: Settings, seed: int, marks: Sequence[float]
) -> tuple[Curve, nn.Module]:
    """Spend the task's budget, and record the figure at these fractions of it and at both ends."""
    training = Training(task, method, settings, seed, marks)
    return curve_of(training), training.run.model


def in_turns(trainings: Mapping[str, Training], norms: bool) -> dict[str, Curve]:
    """Run from mark to mark in turns, so that a change in the machine's speed meets them all."""
    curves: dict[str, Curve] = {name: {} for name in trainings}
    for points in itertools.zip_longest(*trainings.values()):
        for (name, training), point in zip(trainings.items(), points, strict=True):
            if point is None:
                continue
            values = {key: float(f"{value:.4g}") for key, value in point._asdict().items()}
            if not training.run.task.floor:
                values["figure"] = point.figure
            if norms:
                model, data = training.run.model, training.run.task.data
                norm = gradient_norm(model, data) if math.isfinite(point.figure) else math.inf
                values["norm"] = float(f"{norm:.3g}")
            for key, value in values.items():
                curves[name].setdefault(key, []).append(value)
    return curves


def margin(floor: float) -> float:
    """The least difference that counts: 5% of a gap, or 0.01% if the least value is unknown."""
    return 0.05 if floor else 1e-4


def tune(task: Task, method: Method, start: Settings, quick: bool) -> Search:
    """Choose the settings whose figure is least over the budget's last tenth.

    Among runs that reach the floor, the one that needs the fewest evaluations wins.
    """
    soonest = math.inf

    def score(settings: Settings) -> float:
        nonlocal soonest
        logs = []
        for point in Training(task, method, settings, tuning.SEED, [0.5] if quick else MARKS):
            logs.append(math.log(max(point.figure, 1e-300)))
            if point.figure <= task.floor:
                soonest = min(soonest, point.passes)
                # The last figure above the floor tells apart runs that reach it at one mark.
                nearer = 0.02 * (logs[-2:][0] - logs[0])
                return logs[-1] + 20 * math.log(max(point.passes / task.passes, 1e-9)) + nearer
            if point.passes > soonest:  # It has lost.
                return logs[-1]
        return sum(logs[-3:]) / len(logs[-3:])

    return tuning.search(
        score,
        start,
        factor={key: 4 if key == "decay" else 2 for key in start},
        refinements=task.facts.get("refinements", 0),
        most=2 if quick else 60,
        margin=margin(task.floor),
        valleys=True,
    )
