"""The command that the five papers share: read data, tune where needed, run, and write."""

import argparse
import dataclasses
import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from benchmarks.data import DataError, load_npz
from benchmarks.harness import store
from benchmarks.papers import plots
from benchmarks.papers.claims import Claim, Record
from benchmarks.papers.runs import Method, Task, train, tune

TUNED = store.COMMITTED / "papers"


@dataclasses.dataclass(frozen=True)
class Source:
    """Where a task's data come from: a file's array ``x``, or a recipe if that is ``None``."""

    name: str
    x: np.ndarray | None
    device: torch.device
    quick: bool

    def size(self, wanted: int, quick: int = 60) -> int:
        """The size to use, which ``--quick`` cuts."""
        return min(wanted, quick) if self.quick else wanted

    def rows(self, wanted: int) -> np.ndarray:
        """A fixed random choice of at most this many of the file's samples, in their order."""
        return self.x[
            np.sort(np.random.default_rng(0).permutation(len(self.x))[: self.size(wanted)])
        ]


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a paper's own study of a task starts from: the record, and the first seed's models."""

    task: Task
    source: Source
    record: Record
    models: dict[str, nn.Module]
    seeds: range
    out: Path


@dataclasses.dataclass(frozen=True)
class Paper:
    """``roles`` make tasks from a source; ``study`` returns notes beyond a task's curves."""

    name: str
    roles: dict[str, Callable[[Source], list[Task]]]
    methods: Callable[[Task], list[Method]]
    claims: Callable[[list[Record]], list[Claim]]
    study: Callable[[Outcome], dict[str, Any]] = lambda outcome: {}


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
            found[task.name] = (
                dataclasses.replace(task, passes=task.passes * options.budget),
                source,
            )
    if not any(options.only in name for name in found):
        raise DataError(f"--only {options.only} matches none of {', '.join(found)}.")
    return [pair for name, pair in found.items() if options.only in name]


def _key(task: Task, source: Source) -> str:
    """Stored settings are used only for the data and budget that they were found on."""
    digest = hashlib.sha256(b"" if source.x is None else np.ascontiguousarray(source.x).data)
    digest.update(f"{task.description} {task.passes:g} {task.batch} {task.period}".encode())
    return digest.hexdigest()[:12]


def _tuned(paper: Paper, task: Task, key: str, method: Method, options: Any) -> dict[str, Any]:
    """Return the stored search, or make and store one."""
    shipped, local = TUNED / f"{paper.name}.json", options.out / "tuning.json"
    name = f"{task.name} / {method.name}"
    for path in () if options.retune else (shipped, local):
        if (entry := store.read(path).get(name, {})).get("key") == key:
            return entry
    entry = {"key": key, **tune(task, method, options.quick)}
    path = shipped if options.retune and not options.quick else local
    return store.Store(path).put(name, entry)


def _run(paper: Paper, task: Task, source: Source, options: Any, progress: tqdm) -> Record:
    record: Record = {key: getattr(task, key) for key in ("name", "description", "label", "floor")}
    record.update(passes=task.passes, batch=task.batch, settings={}, curves={}, unbracketed=[])
    seeds, key, models = range(options.seed, options.seed + 3), _key(task, source), {}
    marks = [0.5] if options.quick else [mark / 20 for mark in range(1, 20)]
    for method in paper.methods(task):
        progress.set_description(f"{task.name}, {method.name}")
        settings = record["settings"][method.like] if method.like else {}
        if method.like is None and method.step is not None:
            entry = _tuned(paper, task, key, method, options)
            settings = entry["settings"]
            record["unbracketed"] += [] if entry["bracketed"] else [method.name]
        runs = [train(task, method, settings, seed, marks) for seed in seeds]
        record["settings"][method.name], models[method.name] = settings, runs[0][1]
        record["curves"][method.name] = [curve for curve, _ in runs]
        progress.update()
    record["notes"] = paper.study(Outcome(task, source, record, models, seeds, options.out))
    return record


def _log(records: list[Record], first_seed: int, directory: Path) -> None:
    """One TensorBoard run for each method. Its steps are hundredths of a pass."""
    for name in dict.fromkeys(name for record in records for name in record["curves"]):
        for earlier in (directory / name).glob("events.out.tfevents.*.papers"):
            earlier.unlink()
        with SummaryWriter(str(directory / name), filename_suffix=".papers") as writer:
            for record in records:
                for seed, curve in enumerate(record["curves"].get(name, []), first_seed):
                    for passes, seconds, figure in zip(*curve.values(), strict=True):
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
        tasks = _tasks(paper, options)
        options.out.mkdir(parents=True, exist_ok=True)
    except (DataError, OSError) as error:
        parser.error(str(error))
    with tqdm(total=sum(len(paper.methods(task)) for task, _ in tasks), disable=None) as progress:
        records = [_run(paper, task, source, options, progress) for task, source in tasks]
    results = {"quick": options.quick, "device": options.device, "seed": options.seed}
    (options.out / "results.json").write_text(json.dumps({**results, "tasks": records}))
    _log(records, options.seed, options.out / "tensorboard")
    for axis in plots.AXES:
        plots.curves(records, axis, options.out / f"{axis}.png")
    for claim in paper.claims(records):
        print(f"{claim.text}: {claim.verdict}")
        for met, figure in claim.cases:
            print(f"    {'yes' if met else 'no '} {figure}")
    for record in records:
        if record["unbracketed"] and not options.quick:
            print(f"{record['name']}: best step at an edge: {', '.join(record['unbracketed'])}")
    print(f"Results, plots and TensorBoard logs are in {options.out}")
