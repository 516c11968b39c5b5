"""Time steppers in turns, and measure what they allocate."""

import argparse
import statistics
import tracemalloc
from typing import Any

import torch
from torch.profiler import profile

from benchmarks.harness.timing import now
from benchmarks.speed.steppers import Stepper

PATIENCE = 1.0  # seconds after which a slow method, once timed three times, sits out

Row = list[Any]


def race(
    methods: dict[str, Stepper], arguments: argparse.Namespace, patience: float = PATIENCE
) -> dict[str, float]:
    """Each method's median microseconds a step, without its closures."""
    times: dict[str, list[float]] = {name: [] for name in methods}
    for number in range(arguments.rounds + 1):
        for name, stepper in methods.items():
            if number > 3 and sum(times[name]) > patience:
                continue
            stepper.excluded, steps, start = 0.0, 0, now(arguments.device)
            # The first turn, which is not counted, must get past the first two-gradient step.
            while steps < 1 + (number == 0) or now(arguments.device) - start < arguments.turn:
                stepper.step()
                steps += 1
            times[name].append((now(arguments.device) - start - stepper.excluded) / steps)
    return {name: 1e6 * statistics.median(record[1:]) for name, record in times.items()}


def peak_bytes(stepper: Stepper) -> int:
    """The most that one step allocates at a time: torch's peak, plus that of Python and our C++."""
    tracemalloc.start()
    stepper.step()
    others = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with profile(profile_memory=True) as profiler:
        stepper.step()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    sizes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return others + int(torch.tensor([0, *sizes]).cumsum(0).max())
