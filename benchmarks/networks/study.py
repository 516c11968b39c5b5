"""Which runs a task gets. Each is stored when it ends, and is not made twice."""

import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch

from benchmarks.harness import tuning
from benchmarks.harness.store import Store
from benchmarks.harness.timing import race
from benchmarks.harness.tuning import Settings
from benchmarks.networks import sparse
from benchmarks.networks.methods import FOR_LENGTH, METHODS, OFF_DEFAULT
from benchmarks.networks.task import Task
from benchmarks.networks.training import Run, distance, evaluate

EVALUATIONS = 8
#: The shorter schedules on which one-pass RSRM tries to match the best peer, shortest first.
LENGTHS = (0.125, 0.25, 0.35, 0.5, 0.7)
#: Where a search begins on a task that is far from the method's usual steps. It saves trials.
STARTS = {
    **{("rnn", name): (0.001, 0.003) for name in ("parametrized", "renormalized", "adamw")},
    **{("cnn", name): (0.01, 0.003) for name in ("parametrized", "renormalized", "adamw")},
    **{("transformer", name): (0.01, 0.01) for name in ("renormalized", "adamw")},
    **{("autoencoder", name): (0.003, 0.003) for name in ("renormalized", "adamw")},
    **{("small", name): (0.03, 0.03) for name in ("renormalized", "muon")},
    **{(task, "torch-muon"): (0.01, 0.003) for task in ("cnn", "autoencoder")},
    ("rnn", "geoopt-adam"): (0.1, 0.003),
    ("rnn", "torch-muon"): (0.003, 0.003),
    ("cnn", "geoopt-adam"): (0.3, 0.003),
    ("transformer", "torch-muon"): (0.03, 0.01),
    ("autoencoder", "geoopt-adam"): (0.03, 0.003),
    ("adapters", "geoopt-adam"): (0.3, 0.01),
    ("read-once", "tuned-muon"): (0.01, 0.003, 0.1, 0.1),
    ("read-once", "tuned-adamw"): (0.001, 0.003, 0.1, 0.1),
    ("vit", "tuned-muon"): (0.01, 0.003, 0.1, 0.1),
    ("small-gpt", "split-muon"): (0.08, 0.048, 0.0999, 0.2),
    ("nanogpt", "split-muon"): (0.04, 0.003, 0.0333, 0.1),
    ("vit", "split-muon"): (0.01, 0.003, 0.0333, 0.1),
    ("read-once", "split-muon"): (0.02, 0.006, 0.1, 0.1),
    ("sparse", "prox"): (0.01, 0.003),
}

#: The grid of a search on an ordinary model. Forgetting is 1 minus the momentum.
FACTORS = {"lr": 2.0, "adam_lr": 2.0, "decay": 3.0, "forgetting": 2.0}
#: These methods also try to match Muon on this share of its steps.
SHORTENED, SHORTER = ("hidden",), 0.85
#: The other sizes at which the default steps are held against the best ones.
SIZES = ({"width": 0.5}, {"width": 2.0}, {"length": 1 / 3}, {"length": 3.0})
PRECISIONS = ("full", "mixed")

Record = dict[str, Any]


def lead(task: str) -> tuple[str, Settings]:
    """The method, and its variant, that runs in both precisions on a task."""
    if task == "sparse":
        return "RProxSPB", sparse.VARIANTS["RProxSPB"][1]
    return "muon" if task == "small" else "one-pass", {}


def describe(settings: Settings) -> str:
    """Settings as a part of a record's name."""
    shown = {key: f"{v:.3g}" if isinstance(v, float) else v for key, v in settings.items()}
    return " ".join(f"{key}={value}" for key, value in sorted(shown.items()))


def mean_validation(runs: Iterable[Record]) -> float:
    """The figure by which every choice is made."""
    return statistics.fmean(run["figure"][-1] for run in runs)


class Study:
    """One task's runs. ``shipped`` holds the searches that serve where ``store`` has none."""

    def __init__(
        self, name: str, task: Task, store: Store, shipped: dict[str, Any], device: str
    ) -> None:
        self.name, self.task, self.store = name, task, store
        self._shipped, self._device = shipped, device

    def _begin(self, method: str, settings: Settings, seed: int, fold: int = 0) -> Run:
        return Run(self.task, METHODS[method], sparse.built(settings), seed, fold, self._device)

    def tune(self, method: str) -> Settings:
        """Search a method's settings at full length, on validation data."""
        fixed = sparse.TUNED_AT if self.name == "sparse" else {}

        def trial(steps: Settings) -> float:
            folds = range(len(self.task.folds))
            runs = (self._begin(method, steps | fixed, tuning.SEED + k, k).finish() for k in folds)
            print(
                f"{method} {describe(steps)}: {(figure := mean_validation(runs)):.4f}", flush=True
            )
            return figure

        def score(steps: Settings) -> float:
            return self.store.once(f"trial / {method} / {describe(steps)}", partial(trial, steps))

        start = STARTS.get((self.name, method), METHODS[method].start)
        start = dict(zip(FACTORS, start, strict=False))
        finer = {"factor": FACTORS, "margin": 0.001} if self.task.ordinary else {}
        found = tuning.search(score, start, **finer)
        return self.store.put(f"search / {method}", found)["settings"]

    def settings(self, method: str) -> Settings:
        """The tuned steps, or none for a method that runs on its defaults."""
        if METHODS[method].start is None:
            return {}
        found = self.store.records.get(key := f"search / {method}") or self._shipped.get(key)
        return found["settings"] if found else self.tune(method)

    def runs(self, method: str, seeds: Sequence[int], **variant: Any) -> list[Record]:
        """A method's final run for each seed."""
        settings = self.settings(method) | variant

        def make(seed: int) -> Record:
            run = self._begin(method, settings, seed)
            record = run.finish(1 if variant else EVALUATIONS)
            record.update(sparse.prune(run.model) if "mu" in settings else {})
            good = math.isfinite(record["figure"][-1])
            test = evaluate(self.task, run.model, self.task.test) if good else math.inf
            record.update(test=test, distance=distance(run.model), steps=run.length)
            print(f"{method} {describe(settings)}, seed {seed}: {test:.4f}", flush=True)
            return {"method": method, "variant": variant, "seed": seed, **record}

        name = f"run / {method} / {describe(settings)}"
        return [self.store.once(f"{name} / {seed}", partial(make, seed)) for seed in seeds]

    def compare(self, methods: Sequence[str], seeds: Sequence[int]) -> None:
        """Every method at full length; then the questions that depend on those results."""
        if self.task.ordinary:
            for method in methods:
                self.runs(method, seeds)
            for method in (method for method in methods if method in SHORTENED):
                self.runs(method, seeds, length=SHORTER)
            return
        method, variant = lead(self.name)
        for precision in PRECISIONS if method in methods else ():
            self.runs(method, seeds, **variant, precision=precision)
        if self.name == "sparse":
            for method in methods:
                for variant in sparse.VARIANTS[method]:
                    self.runs(method, seeds, **variant)
            return
        figures = {method: mean_validation(self.runs(method, seeds)) for method in methods}
        for method in (method for method in methods if METHODS[method].role == "ours"):
            for variant in (*OFF_DEFAULT, *FOR_LENGTH):
                self.runs(method, seeds, **variant)
        if peers := [method for method in methods if METHODS[method].role == "peer"]:
            best = min(peers, key=figures.__getitem__)
            self.runs(best, seeds[:1], length=2.0)  # shows whether its curve has become flat
            if figures.get("one-pass", math.inf) <= figures[best]:
                self._shorten(seeds, figures[best])

    def transfer(self) -> None:
        """At other widths and lengths, search for a factor on both default steps."""
        for size in SIZES:

            def score(factor: Settings) -> float:
                return mean_validation(self.runs("hidden", [tuning.SEED], **size, **factor))

            found = tuning.search(score, {"scale": 1.0}, factor=1.5, margin=0.001)
            self.store.put(f"transfer / {describe(size)}", found)

    def _shorten(self, seeds: Sequence[int], goal: float) -> None:
        """From half the length, go down while one-pass RSRM reaches the goal, or else up."""
        for length in LENGTHS[-2::-1]:
            if mean_validation(self.runs("one-pass", seeds, length=length)) > goal:
                if length == LENGTHS[-2]:
                    self.runs("one-pass", seeds, length=LENGTHS[-1])
                return

    def time(self, methods: Sequence[str], rounds: int) -> None:
        """Each method's median seconds for a batch gradient, with the optimizer's share of them.

        Methods take turns of twelve gradients: a refresh and its period, if they have one.
        """
        short = {"refresh": 4, "length": 20 * (rounds + 1) / self.task.gradients}
        fixed = sparse.TUNED_AT if self.name == "sparse" else {}
        runs = {m: self._begin(m, self.settings(m) | short | fixed, 0) for m in methods}

        def turn(run: Run, steps: Iterator[None]) -> None:
            end = run.meter.evaluations + 11.5 * run.batch_size
            while run.meter.evaluations < end:
                next(steps)

        turns = [partial(turn, run, run.steps()) for run in runs.values()]
        times = (ms / 1e3 for ms in race(rounds, torch.device(self._device), *turns))
        batches = (run.meter.evaluations / run.batch_size / (rounds + 1) for run in runs.values())
        self.store.put("seconds", {m: t / n for m, t, n in zip(runs, times, batches, strict=True)})
