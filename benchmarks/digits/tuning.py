"""Where each method's search begins, and the settings that it found."""

import dataclasses
import math
from collections.abc import Sequence

import torch

from benchmarks.digits.task import TARGET, Task
from benchmarks.digits.training import Run, Setting, until
from benchmarks.harness.store import COMMITTED, Store
from benchmarks.harness.tuning import Search, search

STORE = COMMITTED / "digits.json"
SEED = 0
_KEPT_FEATURES = 100

_DECAYING = ({"decay": "cosine"}, {"decay": "exponential"})
_REFRESHING = ({"period": 1.0}, {"period": 0.5})
# Each method's variants, and the step at a batch of 50 from which the search starts.
_METHODS = {
    "RSGD": (_DECAYING, 1.0),
    "RSRM": (({"decay": "none"}, {"decay": "exponential"}), 2.0),
    "RSVRG": (_REFRESHING, 1.0),
    "RSPIDER": (_REFRESHING, 0.5),
    "RProxSGD": (_DECAYING, 2.0),
    "RProxSPB": (_REFRESHING, 1.0),
}


def settings(task: Task, methods: Sequence[str], retune: bool) -> dict[str, Setting]:
    """The settings stored for data of this size, or else for small data; or new ones, stored."""
    stored = Store(STORE)
    for method in methods if retune else ():
        stored.put(f"{method} {task.size}", _search(_thinned(task), method))
    found = stored.records
    return {m: (found.get(f"{m} {task.size}") or found[f"{m} small"])["settings"] for m in methods}


def _thinned(task: Task) -> Task:
    """Large data in its leading principal coordinates: the same curvature, for less arithmetic."""
    if task.mu or task.size != "large":
        return task
    axes = torch.linalg.eigh(task.covariance).eigenvectors[:, -_KEPT_FEATURES:]
    return dataclasses.replace(task, samples=task.samples @ axes)


def _search(task: Task, method: str) -> Search:
    """Fewer passes win, and then a lower figure."""
    variants, start = _METHODS[method]
    start *= 2 ** round(math.log2(task.batch / 50) / 2)
    target = -math.inf if task.mu else TARGET

    def score(setting: Setting) -> tuple[float, float]:
        passes, _, figure = until(target, Run(task, method, setting, SEED, lean=True).curve())
        print(f"{method} {setting}: {figure:.6g} after {passes:.1f} passes", flush=True)
        return passes if figure <= target else math.inf, figure

    # A variant has a best step of its own, so each is searched apart.
    found = [search(score, {"lr": start}, [each], factor=2, refinements=1) for each in variants]
    best = min(found, key=lambda each: min(trial[1] for trial in each["tried"]))
    tried = [trial for each in found for trial in each["tried"]]
    return {**best, "tried": tried, "images": len(task.samples)}
