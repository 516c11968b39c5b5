"""Compare optimizers on networks with constrained weights. An interrupted run resumes."""

import argparse
import hashlib
from collections.abc import Sequence
from pathlib import Path

import torch

from benchmarks.data import DataError
from benchmarks.harness import machine, store
from benchmarks.networks import tables
from benchmarks.networks.methods import METHODS, methods_of
from benchmarks.networks.study import Study
from benchmarks.networks.task import Task
from benchmarks.networks.tasks import ORDINARY, TASKS


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.networks", description=__doc__)
    add = parser.add_argument
    add("--task", required=True, choices=TASKS)
    add("--data", type=Path, help="an .npz file with x, y, x_test and y_test; or a text")
    add("--device", default="cpu")
    add("--seed", type=int, default=0, help="the first seed")
    add("--seeds", type=int, help="how many seeds (default: 3, or 1 with --quick)")
    add("--methods", nargs="+", choices=METHODS, help="run these, and not the task's usual ones")
    add("--quick", action="store_true", help="a few steps on little data, with no download")
    add("--out", type=Path, default=Path("runs/deep"), help="where to write (default: %(default)s)")
    add("--time", action="store_true", help="only time the methods' steps again")
    add("--transfer", action="store_true", help="try the defaults at other widths and lengths")
    add(
        "--retune",
        nargs="*",
        metavar="METHOD",
        help="run the tuning stage instead, for these methods or all; later runs with the same "
        "--out use its result",
    )
    return parser


def _fits(name: str, task: str) -> bool:
    """Whether a method can run on a task."""
    if "sparse" in (task, METHODS[name].role):
        return task == METHODS[name].role
    extra = METHODS[name].role in (("hidden", "rival") if task in ORDINARY else ("extra",))
    return extra or name in methods_of(task)


def _check(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    if options.seeds is not None and options.seeds < 1:
        parser.error(f"--seeds {options.seeds}: give 1 or more.")
    if options.transfer and options.task not in ORDINARY:
        parser.error(f"--transfer needs one of the tasks {', '.join(ORDINARY)}.")
    fitting = [name for name in METHODS if _fits(name, options.task)]
    tunable = [name for name in fitting if METHODS[name].start]
    for flag, known in (("retune", tunable), ("methods", fitting)):
        if unknown := set(getattr(options, flag) or ()) - set(known):
            parser.error(f"--{flag} {' '.join(sorted(unknown))}: choose from {', '.join(known)}.")
    machine.usable(parser, options.device)


def _open(task: Task, options: argparse.Namespace) -> store.Store:
    """The task's results, unless they are of something else."""
    digest = hashlib.sha256(options.data.expanduser().read_bytes() if options.data else b"")
    about = {"data": task.data, "digest": digest.hexdigest()[:12], "metric": task.metric}
    about |= {"gradients": task.gradients, "batch": task.batch_size}
    about |= {"samples": len(task.folds[0][0][0]), "device": options.device}
    return store.open_for(options.out / f"{options.task}.json", about)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run what is missing of one task."""
    options = (parser := _parser()).parse_args(arguments)
    _check(parser, options)
    if options.quick:  # A trial must not replace real results.
        options.out /= "quick"
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out {options.out} cannot be made a folder: {error.strerror}.")
    torch.set_num_threads(1)
    try:
        task = TASKS[options.task](options.data, options.quick)
        results = _open(task, options)
    except DataError as error:
        parser.error(str(error))
    shipped = store.read(store.COMMITTED / "networks" / f"{options.task}.json")
    study = Study(options.task, task, results, shipped, options.device)
    methods = options.methods or methods_of(options.task)
    if options.retune is not None:
        for name in filter(lambda name: METHODS[name].start, options.retune or methods):
            study.tune(name)
        return
    if options.transfer:
        return study.transfer()
    if not options.time:
        count = options.seeds or (1 if options.quick else 3)
        study.compare(methods, range(options.seed, options.seed + count))
    if options.time or not results.records.get("seconds", {}).keys() >= set(methods):
        study.time(methods, rounds=1 if options.quick else 7)
        results.put("hardware", f"{machine.describe(torch.device(options.device))}, one thread")
    print(f"\n{tables.section(options.task, results.records)}\n\nWritten to {results.path}")


if __name__ == "__main__":
    main()
