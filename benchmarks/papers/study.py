"""Which runs a paper's task gets. Each search and seed is stored as it ends, and is made once."""

import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from benchmarks.harness import store
from benchmarks.harness.tuning import Settings
from benchmarks.papers.claims import Claim, Record
from benchmarks.papers.runs import MARKS, Method, Task, Training, in_turns, train, tune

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

    def rows(self) -> np.ndarray:
        """The file's samples or, under ``--quick``, a fixed random choice of them."""
        order = np.random.default_rng(0).permutation(len(self.x))
        return self.x[np.sort(order[: self.size(len(self.x))])]


@dataclasses.dataclass(frozen=True)
class Paper:
    """``roles`` make tasks from a source; ``notes`` returns what a task's curves do not show."""

    name: str
    roles: dict[str, Callable[[Source], list[Task]]]
    methods: Callable[[Task], list[Method]]
    claims: Callable[[list[Record]], list[Claim]]
    notes: Callable[["Study"], dict[str, Any]] = lambda study: {}
    checks: Callable[[list[Record]], list[Claim]] = lambda records: []


def key_of(task: Task, source: Source) -> str:
    """Stored settings are used only for the data and budget that they were found on."""
    digest = hashlib.sha256(b"" if source.x is None else np.ascontiguousarray(source.x).data)
    digest.update(f"{task.description} {task.passes:g} {task.batch} {task.period}".encode())
    return digest.hexdigest()[:12]


class Study:
    """One task's searches, runs and notes, in a file under ``out``."""

    def __init__(self, paper: Paper, task: Task, source: Source, seeds: range, out: Path) -> None:
        self.paper, self.task, self.source, self.seeds, self.out = paper, task, source, seeds, out
        self.methods = {method.name: method for method in paper.methods(task)}
        self.settings: dict[str, Settings] = {}
        self._models: dict[str, nn.Module] = {}
        names = ("name", "description", "label", "floor", "passes", "batch", "original", "counts")
        self._about = {name: getattr(task, name) for name in names}
        self._about.update(key=key_of(task, source), device=str(source.device))
        self.store = store.open_for(out / f"{task.name}.json", self._about)

    def model(self, method: str) -> nn.Module:
        """Where a method ends on the first seed."""
        if method not in self._models:
            given = self.task, self.methods[method], self.settings[method], self.seeds[0], []
            self._models[method] = train(*given)[1]
        return self._models[method]

    def choose(self, method: Method, retune: bool) -> None:
        """Find a method's settings: stored here, shipped with the project, or by a new search."""
        if method.like or method.step is None:
            self.settings[method.name] = self.settings[method.like] if method.like else {}
            return
        name, path = f"search / {method.name}", TUNED / self.paper.name / self.store.path.name
        shipped = store.read(path)
        if shipped.get("about", {}).get("key") != self._about["key"]:
            shipped = {}
        found = None if retune else self.store.records.get(name) or shipped.get(name)
        if found is None:
            start = {"lr": self.task.step * method.step, **method.settings}
            start |= {k: v for k, v in self.settings.get(method.after, {}).items() if k in start}
            found = tune(self.task, method, start, self.source.quick)
            if retune and not self.source.quick:
                (store.Store(path) if shipped else store.open_for(path, self._about)).put(
                    name, found
                )
        self.settings[method.name] = self.store.put(name, found)["settings"]

    def _once(self, name: str, make: Callable[[], Any]) -> None:
        if self.store.records.get(name, {}).get("settings") != self.settings:
            self.store.put(name, {"settings": self.settings, "found": make()})

    def run(self, seed: int) -> None:
        """Run every method on a seed."""

        def make() -> dict[str, Any]:
            marks = [0.5] if self.source.quick else MARKS
            trainings = {
                name: Training(self.task, method, self.settings[name], seed, marks)
                for name, method in self.methods.items()
            }
            if seed == self.seeds[0]:
                self._models = {name: each.run.model for name, each in trainings.items()}
            return in_turns(trainings, self.task.facts.get("norms", False))

        self._once(f"seed {seed}", make)

    def finish(self) -> Record:
        """Make the notes, and mark the file as whole."""
        self._once(f"notes {self.seeds[0]}", lambda: self.paper.notes(self))
        self.store.put("whole", {"seeds": list(self.seeds), "methods": list(self.methods)})
        return record_of(self.store.records)


def record_of(stored: dict[str, Any]) -> Record:
    """A whole file's runs, by method."""
    seeds, names = stored["whole"]["seeds"], stored["whole"]["methods"]
    runs = [stored[f"seed {seed}"] for seed in seeds]
    searches = {name: stored[f"search / {name}"] for name in names if f"search / {name}" in stored}
    return stored["about"] | {
        "settings": runs[0]["settings"],
        "scores": {name: min(s for _, s in found["tried"]) for name, found in searches.items()},
        "curves": {name: [run["found"][name] for run in runs] for name in names},
        "unbracketed": [name for name, found in searches.items() if not found["bracketed"]],
        "notes": stored[f"notes {seeds[0]}"]["found"],
    }


def records_in(folder: Path) -> list[Record]:
    """The tasks in a folder that have been run to the end."""
    files = {path.stem: store.read(path) for path in sorted(folder.glob("*.json"))}
    whole = (
        each for stem, each in files.items() if "whole" in each and each["about"]["name"] == stem
    )
    return [record_of(each) for each in whole]
