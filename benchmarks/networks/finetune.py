"""Fine-tune pretrained models with nothing tuned, beside tuned AdamW."""

import argparse
import copy
import statistics
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

import rsto_torch as rsto
from benchmarks.harness import tuning
from benchmarks.harness.store import Store
from benchmarks.harness.tables import table
from benchmarks.networks.pretrained import JOBS, Job

STEPS, HELD = 200, 25
#: The steps of fine-tuning were chosen on this model alone.
CHOSEN_ON = "MiniLM"
#: Where AdamW's search begins.
_STARTS = {"MiniLM": 1e-4, "distilgpt2": 2e-4, "DINOv2": 5e-5, "ResNet-50": 2e-4}

Losses = dict[str, float]


@torch.no_grad()
def _losses(job: Job, model: torch.nn.Module, held: int) -> Losses:
    parts = {"validation": job.new[:held], "new": job.new[held : 2 * held], "old": job.old}
    kinds = job.loss, job.loss, job.old_loss
    return {
        name: statistics.fmean(loss(model, batch).item() for batch in batches)
        for (name, batches), loss in zip(parts.items(), kinds, strict=True)
    }


def run(job: Job, steps: int, held: int, lr: float | None = None) -> Losses:
    """Train with AdamW at this ``lr``, or else with the recipe. Both have the same schedule."""
    model, schedulers = copy.deepcopy(job.model), []
    if lr is None:
        optimizer: Any = rsto.RiemannianMuon(rsto.constrain_hidden(model), total_steps=steps)
    else:
        optimizer = torch.optim.AdamW(model.parameters(), lr, weight_decay=0.0, fused=True)

        def share(step: int) -> float:
            return min((step + 1) / max(1, steps // 20), 1 - step / steps)

        schedulers.append(torch.optim.lr_scheduler.LambdaLR(optimizer, share))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The weights look trained")
        for batch in job.new[2 * held :][:steps]:
            optimizer.zero_grad()
            job.loss(model, batch).backward()
            for each in (optimizer, *schedulers):
                each.step()
    return _losses(job, model, held)


def _study(store: Store, name: str, job: Job, methods: Sequence[str], quick: bool) -> None:
    steps, held = (4, 2) if quick else (STEPS, HELD)
    store.once(f"{name} / before", partial(_losses, job, job.model, held))
    if "ours" in methods:
        store.once(f"{name} / ours", partial(run, job, steps, held))

    def score(settings: tuning.Settings) -> float:
        key, trial = (
            f"{name} / AdamW / {settings['lr']}",
            partial(run, job, steps, held, **settings),
        )
        print(key, losses := store.once(key, trial), flush=True)
        return losses["validation"]

    if "AdamW" in methods:
        found = tuning.search(score, {"lr": _STARTS[name]}, factor=2.0, most=2 if quick else 8)
        store.put(f"{name} / search", found)


def section(results: dict[str, Any]) -> str:
    """The test loss on the new data, and the loss on the old."""
    rows = [["model", "data", "before", "AdamW", "ours", "AdamW's step (trials)"]]
    for name in JOBS:
        if (search := results.get(f"{name} / search")) and f"{name} / ours" in results:
            lr, title = search["settings"]["lr"], name + " †" * (name != CHOSEN_ON)
            found = [results[f"{name} / {key}"] for key in ("before", f"AdamW / {lr}", "ours")]
            step = f"{lr:g} ({len(search['tried'])}{'' if search['bracketed'] else ', at an edge'})"
            rows.append([title, "new", *(f"{each['new']:.3f}" for each in found), step])
            rows.append(["", "old", *(f"{abs(each['old']):.3f}" for each in found), ""])
    return table(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run what is missing, and print the table."""
    parser = argparse.ArgumentParser("python -m benchmarks.networks.finetune", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/deep"))
    parser.add_argument("--models", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--methods", nargs="+", choices=(both := ("ours", "AdamW")), default=both)
    parser.add_argument("--quick", action="store_true", help="tiny random models")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    store = Store(options.out / ("quick" * options.quick) / "finetune.json")
    for name in options.models:
        _study(store, name, JOBS[name](options.quick), options.methods, options.quick)
    print(section(store.records))


if __name__ == "__main__":
    main()
