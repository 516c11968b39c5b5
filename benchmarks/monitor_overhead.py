"""How much longer training takes under TensorBoardMonitor at its default rate."""

import contextlib
import dataclasses
import itertools
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import rsto_torch as rsto
from benchmarks.digits import task as tasks
from benchmarks.digits import tuning
from benchmarks.digits.task import Task
from benchmarks.digits.training import Run

Training = tuple[torch.optim.Optimizer, Iterator[object]]


def _pca(task: Task, method: str) -> Training:
    endless = dataclasses.replace(task, passes=float("inf"))  # and so no step size decays
    run = Run(endless, method, tuning.settings(task, [method], False)[method], seed=0)
    return run.optimizer, run.steps()


def _network(task: Task) -> Training:
    """An autoencoder with four orthogonal layers."""
    torch.manual_seed(0)
    linear = rsto.nn.OrthogonalLinear
    layers = [linear(784, 64), linear(64, 64), linear(64, 64), linear(64, 784)]
    model = nn.Sequential(*[part for layer in layers for part in (layer, nn.Tanh())])
    optimizer = rsto.RiemannianMuon(model.parameters(), model=model)
    batches = task.samples.float().split(task.batch)

    def closure(batch: Tensor) -> Tensor:
        loss = nn.functional.mse_loss(model(batch), batch)
        loss.backward()
        return loss

    return optimizer, (optimizer.step(partial(closure, b)) for b in itertools.cycle(batches))


def _rounds(build: Callable[[], Training], rounds: int, steps: int) -> list[list[float]]:
    """Seconds for each round of two equal runs, the second monitored, taken in turns."""
    runs, seconds = [build(), build()], [[], []]
    with contextlib.ExitStack() as stack:
        logs = stack.enter_context(tempfile.TemporaryDirectory())
        writer = stack.enter_context(SummaryWriter(logs))
        stack.enter_context(rsto.TensorBoardMonitor(runs[1][0], writer))
        for turn in range(rounds + 1):
            for index in (0, 1) if turn % 2 else (1, 0):
                start = time.perf_counter()
                for _ in range(steps):
                    next(runs[index][1])
                if index:
                    writer.flush()  # or its thread would work in the other run's time
                seconds[index].append(time.perf_counter() - start)
    return [times[1:] for times in seconds]


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    parser = tasks.parser("monitor_overhead", __doc__)
    options = parser.parse_args(arguments)
    task = dataclasses.replace(tasks.load(parser, options), batch=200)
    rounds, steps = (2, 10) if options.quick else (60, 100)
    cases = {
        "PCA, RSGD": partial(_pca, task, "RSGD"),
        "PCA, RSVRG": partial(_pca, task, "RSVRG"),
        "sparse PCA, RProxSPB": partial(_pca, task.sparse(), "RProxSPB"),
        "autoencoder, RiemannianMuon": partial(_network, task),
    }
    print(
        f"{len(task.samples):,} images in batches of {task.batch}, {torch.get_num_threads()} "
        f"thread(s), medians of {rounds} interleaved rounds of {steps} steps.\n\n"
        "| training | ms a step | monitored | overhead | quartiles |\n|---|---|---|---|---|"
    )
    for name, build in cases.items():
        plain, watched = _rounds(build, rounds, steps)
        low, middle, high = statistics.quantiles(
            [with_it / without - 1 for without, with_it in zip(plain, watched, strict=True)]
        )
        times = " | ".join(f"{statistics.median(t) / steps * 1e3:.3f}" for t in (plain, watched))
        print(f"| {name} | {times} | {middle:.1%} | {low:.1%} to {high:.1%} |", flush=True)


if __name__ == "__main__":
    main()
