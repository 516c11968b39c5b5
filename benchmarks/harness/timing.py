"""Clocks that wait for the device, and interleaved medians."""

import statistics
import time
from collections.abc import Callable

import torch


def now(device: torch.device | str) -> float:
    """Seconds, once the device has finished all that it was given."""
    if torch.device(device).type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def race(rounds: int, device: torch.device, *runs: Callable[[], object]) -> list[float]:
    """The median milliseconds of each function, after one round that is not counted."""
    times: list[list[float]] = [[] for _ in runs]
    for _ in range(rounds + 1):
        for run, record in zip(runs, times, strict=True):
            start = now(device)
            run()
            record.append(1e3 * (now(device) - start))
    return [statistics.median(record[1:]) for record in times]
