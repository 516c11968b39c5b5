"""The command that the five papers share: read data, tune where needed, run, and write."""

import argparse
import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from benchmarks.data import DataError, load_npz
from benchmarks.papers import plots
from benchmarks.papers.claims import Record
from benchmarks.papers.runs import Task
from benchmarks.papers.study import Paper, Source, Study

SIGNS = {1: "yes", 0: "tie", -1: "no "}


def _parser(paper: Paper) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.papers.{paper.name}")
    add = parser.add_argument
    add("--device", default="cpu")
    add(
        "--data",
        nargs="+",
        action="extend",
        default=[],
        metavar="[ROLE=]FILE.npz",
        help=f"also run on the array x of each file; the roles are {', '.join(paper.roles)}",
    )
    add("--seed", type=int, default=0, help="the first of three seeds")
    add("--quick", action="store_true", help="tiny tasks, which only show that everything runs")
    add("--only", default="", metavar="TEXT", help="run the tasks whose name contains this")
    add("--budget", type=float, default=1.0, help="multiply every task's gradient evaluations")
    add("--retune", action="store_true", help="search again, and store the settings for good")
    add("--out", type=Path, help=f"default: runs/papers/{paper.name}")
    return parser


def _read(paper: Paper, argument: str) -> tuple[str, str, np.ndarray]:
    """Return a file's role, name and array. Gaps mean ratings; symmetric matrices, a centroid."""
    role, _, path = argument.partition("=")
    if role not in paper.roles:
        if path and not Path(argument).exists():
            raise DataError(f"{role!r} is not a role here. Use one of {', '.join(paper.roles)}.")
        role, path = "", argument
    x = load_npz(path, "x")["x"]
    if x.ndim < 2:
        raise DataError(f"x of {path} has shape {x.shape}; give one sample to a row.")
    square = x.ndim == 3 and x.shape[1] == x.shape[2]
    guess = "centroid" if square and np.allclose(x[:9], x[:9].mT) else ""
    guess = "ratings" if np.isnan(x).any() else guess
    return role or (guess if guess in paper.roles else next(iter(paper.roles))), Path(path).stem, x


def _tasks(paper: Paper, options: argparse.Namespace) -> list[tuple[Task, Source]]:
    wanted = [(role, "synthetic", None) for role in paper.roles]
    wanted += [_read(paper, argument) for argument in options.data]
    found: dict[str, tuple[Task, Source]] = {}
    for role, stem, x in sorted(wanted, key=lambda each: list(paper.roles).index(each[0])):
        source = Source(f"{role}-{stem}", x, torch.device(options.device), options.quick)
        try:
            made = paper.roles[role](source)
        except DataError as error:
            raise DataError(f"{source.name}: {error}") from error
        for task in made:
            if task.name in found:
                raise DataError(f"Two tasks would be named {task.name}. Rename one of the files.")
            if options.quick:
                task = dataclasses.replace(task, passes=4, batch=len(task.data) // 3 + 1, period=3)
            counts = task.counts and options.budget >= 1 and not options.quick
            task = dataclasses.replace(task, passes=task.passes * options.budget, counts=counts)
            found[task.name] = task, source
    if not any(options.only in name for name in found):
        raise DataError(f"--only {options.only} matches none of {', '.join(found)}.")
    return [pair for name, pair in found.items() if options.only in name]


def _run(study: Study, retune: bool, progress: tqdm) -> Record:
    for method in study.methods.values():
        progress.set_description(f"{study.task.name}, {method.name}")
        study.choose(method, retune)
        progress.update()
    for seed in study.seeds:
        progress.set_description(f"{study.task.name}, seed {seed}")
        study.run(seed)
        progress.update()
    return study.finish()


def _log(records: list[Record], first_seed: int, directory: Path) -> None:
    """One TensorBoard run for each method. Its steps are hundredths of a pass."""
    for name in dict.fromkeys(name for record in records for name in record["curves"]):
        for earlier in (directory / name).glob("events.out.tfevents.*.papers"):
            earlier.unlink()
        with SummaryWriter(str(directory / name), filename_suffix=".papers") as writer:
            for record in records:
                for seed, curve in enumerate(record["curves"].get(name, []), first_seed):
                    points = (curve[key] for key in ("passes", "seconds", "figure"))
                    for passes, seconds, figure in zip(*points, strict=True):
                        tag = f"{record['name']}/seed {seed}"
                        writer.add_scalar(tag, figure, round(100 * passes), walltime=1 + seconds)


def main(paper: Paper, arguments: Sequence[str] | None = None) -> None:
    """Run a paper's experiments, and print the verdict on each of its claims."""
    parser = _parser(paper)
    options = parser.parse_args(arguments)
    options.out = options.out or Path("runs/papers") / (paper.name + "-quick" * options.quick)
    if not 0 < options.budget < float("inf"):
        parser.error(f"--budget must be positive; got {options.budget}.")
    try:
        torch.zeros(1, dtype=torch.float64, device=options.device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        parser.error(f"--device {options.device} cannot compute in float64: {error}")
    try:
        tasks, seeds = _tasks(paper, options), range(options.seed, options.seed + 3)
        studies = [Study(paper, task, source, seeds, options.out) for task, source in tasks]
    except (DataError, OSError) as error:
        parser.error(str(error))
    with tqdm(total=sum(len(each.methods) + 3 for each in studies), disable=None) as progress:
        records = [_run(study, options.retune, progress) for study in studies]
    results = {"quick": options.quick, "device": options.device, "seed": options.seed}
    (options.out / "results.json").write_text(json.dumps({**results, "tasks": records}))
    _log(records, options.seed, options.out / "tensorboard")
    for axis in plots.AXES:
        plots.curves(records, axis, options.out / f"{axis}.png")
    plots.studies(records, options.out)
    claims = paper.claims(records)
    for claim in claims + paper.checks(records):
        print(f"{claim.text}: {claim.verdict}" if claim in claims else f"Check: {claim.text}")
        for case in claim.cases:
            print(f"    {SIGNS[case.outcome]} {case.task}: {case.figure}")
    for record in records:
        if record["unbracketed"] and not options.quick:
            print(f"{record['name']}: best setting at an edge: {', '.join(record['unbracketed'])}")
    print(f"Results, plots and TensorBoard logs are in {options.out}")
