"""One run, and the search for the best step of the grid."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch

import rsto_torch as rsto
from benchmarks.auto.problems import Problem
from benchmarks.harness.runner import Meter, follow
from benchmarks.harness.tuning import Settings, search

FLOOR = 1e-8


class Case(NamedTuple):
    """What is held fixed while the step varies."""

    problem: str
    method: str
    batch: int
    seed: int


class Outcome(NamedTuple):
    """The least error relative to the start's, the passes spent to reach it, and the last error."""

    error: float
    passes: float
    last: float


def run(problem: Problem, case: Case, lr: Any, epochs: int, target: float = FLOOR) -> Outcome:
    """Train until the target or the last epoch, looking at the error twice an epoch."""
    torch.manual_seed(case.seed)
    model, samples, count = problem.model(), problem.samples, len(problem.samples)
    period, meter = count // case.batch, Meter(count, math.inf)

    def closure(batch: Any, size: int) -> None:
        meter.charge(size)
        model(batch).backward()

    options: dict[str, Any] = {"prox": problem.penalty}
    if case.method != "RSRM":
        options.update(period=period, full_closure=lambda: closure(samples[:], count))
    optimizer = getattr(rsto, case.method)(model.parameters(), lr, **options)

    def halves() -> Iterator[None]:
        order = torch.Generator().manual_seed(case.seed)
        for _ in range(epochs):
            batches = torch.randperm(count, generator=order)[: period * case.batch].view(period, -1)
            for half in batches.tensor_split(2):
                for rows in half:
                    optimizer.step(partial(closure, samples[rows], case.batch))
                yield

    def error() -> float:
        return max(problem.error(model) / start, FLOOR)

    start, best = problem.error(model), Outcome(1.0, 0.0, 1.0)
    for passes, _, last in follow(halves(), meter, error, None, target):
        best = Outcome(last, passes, last) if last < best.error else best._replace(last=last)
    return best


def best_step(problem: Problem, case: Case, epochs: int, start: int) -> tuple[int, Outcome]:
    """Climb the grid 10**(k/2) from k = ``start`` until both neighbours are worse."""
    outcomes: dict[float, Outcome] = {}

    def score(settings: Settings) -> tuple[float, ...]:
        outcomes[settings["lr"]] = run(problem, case, settings["lr"], epochs)
        return outcomes[settings["lr"]][:2]

    lr = search(score, {"lr": 10 ** (start / 2)}, most=17)["settings"]["lr"]
    return round(2 * math.log10(lr)), outcomes[lr]
