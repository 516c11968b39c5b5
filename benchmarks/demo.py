"""A small transformer, then PCA and sparse PCA of MNIST digits: two tables, a picture and logs."""

import itertools
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from tqdm import tqdm

from benchmarks.digits import task as tasks
from benchmarks.digits import tuning
from benchmarks.digits.picture import Result, draw
from benchmarks.digits.task import Task
from benchmarks.digits.training import Run, Setting
from benchmarks.harness import machine, store
from benchmarks.networks import training
from benchmarks.networks.methods import METHODS
from benchmarks.networks.tasks.ordinary import read_once, small_gpt

#: On a CPU, and on a GPU: the task, its stored results, and its size in words.
_NETWORKS = (
    (small_gpt, "small-gpt", "two blocks of width 64"),
    (read_once, "read-once", "four blocks of width 256"),
)


def _train_networks(quick: bool, device: str = "cpu") -> None:
    """Ours with its defaults, and torch's optimizers as they were tuned for this network."""
    make, name, size = _NETWORKS[device != "cpu"]
    task, tuned = make(None, quick), store.read(store.COMMITTED / "networks" / f"{name}.json")
    print(f"On {device}, a transformer of {size} learns {task.data}, in {task.gradients} steps.\n")
    line = "{:32}{:>9}{:>12}"
    print(line.format("method", "seconds", "test loss"))
    for name, label in (
        ("tuned-adamw", "torch's AdamW, tuned"),
        ("tuned-muon", "torch's Muon, tuned"),
        ("hidden", "RiemannianMuon, untuned"),
        ("hidden-soap", "the same with SOAP, untuned"),
    ):
        settings = tuned[f"search / {name}"]["settings"] if METHODS[name].start else {}
        if device != "cpu":  # a first step compiles kernels, which is not to be timed
            next(training.Run(task, METHODS[name], settings, 0, 0, device).steps())
        run = training.Run(task, METHODS[name], settings, 0, 0, device)
        seconds, loss = run.finish()["seconds"][-1], training.evaluate(task, run.model, task.test)
        print(line.format(label, f"{seconds:.1f}", f"{loss:.3f}"), flush=True)
    print()


def _solve(task: Task, method: str, setting: Setting, logs: Path) -> Result:
    run, curve = Run(task, method, setting, tuning.SEED + 1), []
    layout = "{desc:9}{percentage:3.0f}%|{bar:30}| {elapsed}{postfix}"
    with tqdm(desc=method, total=task.passes, bar_format=layout, disable=None) as bar:
        for point in run.curve(logs / method):
            curve.append(point)
            text = f"objective {point.figure:.5f}" if task.mu else f"gap {abs(point.figure):.1e}"
            bar.set_postfix_str(text, refresh=False)
            bar.update(min(point.passes, task.passes) - bar.n)
    return Result(method, curve, run.model.basis.detach())


def _print_table(smooth: list[Result], sparse: list[Result]) -> None:
    line = "{:12}{:10}{:>8}{:>9}{:>13}{:>11}{:>7}{:>13}"
    titles = ("problem", "method", "passes", "seconds", "gap to eigh", "objective", "zeros")
    print("\n" + line.format(*titles, "|X'X - I|"))
    for problem, results in (("PCA", smooth), ("sparse PCA", sparse)):
        for result in results:
            passes, seconds, score = result.curve[-1]
            scores = (f"{abs(score):.1e}", "", "")
            if results is sparse:
                scores = ("", f"{score:.6f}", f"{result.zeros:.0%}")
            cells = (f"{passes:.1f}", f"{seconds:.1f}", *scores, f"{result.distance:.1e}")
            print(line.format(problem, result.method, *cells))


def _new_directory(parent: Path) -> Path:
    """Earlier runs are kept, and TensorBoard would join their curves if they shared a folder."""
    path = next(p for n in itertools.count(1) if not (p := parent / str(n)).exists())
    path.mkdir(parents=True)
    return path


def main(arguments: Sequence[str] | None = None) -> None:
    """Train the network, then run the six methods."""
    parser = tasks.parser("demo", __doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/demo"), help="default: runs/demo")
    parser.add_argument("--retune", action="store_true", help="search for the steps again")
    usual = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", default=usual, help="the transformer's; default: a GPU, if any")
    options = parser.parse_args(arguments)
    device = str(machine.usable(parser, options.device))
    task = tasks.load(parser, options)
    try:
        out = _new_directory(options.out)
    except OSError as error:
        parser.exit(2, f"error: cannot write to {options.out} ({error}). Choose another --out.\n")
    _train_networks(options.quick, device)
    print(f"{tasks.RANK} components of {len(task.samples):,} images.")
    print("A pass is one gradient for each image, however a method spends it.\n", flush=True)
    smooth, sparse = (
        [
            _solve(problem, method, setting, out)
            for method, setting in tuning.settings(problem, methods, options.retune).items()
        ]
        for problem, methods in (
            (task, ("RSGD", "RSRM", "RSVRG", "RSPIDER")),
            (
                task.sparse(),
                ("RProxSGD", "RProxSPB"),
            ),
        )
    )
    _print_table(smooth, sparse)
    draw(task, smooth, sparse, out / "demo.png")
    tensorboard = Path(sys.executable).with_name("tensorboard")
    command = os.path.relpath(tensorboard) if tensorboard.exists() else "tensorboard"
    print(f"\nPicture: {out / 'demo.png'}\nLogs:    {shlex.join([command, '--logdir', str(out)])}")


if __name__ == "__main__":
    main()
