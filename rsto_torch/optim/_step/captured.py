"""The end of a step under ``capturable=True``: a select on the device stands for the verdict."""

from typing import Any

import torch
from torch import Tensor

from rsto_torch.optim._step import commit, judge
from rsto_torch.optim._step.device_state import DeviceState
from rsto_torch.optim._step.groups import Group
from rsto_torch.optim._step.plan import Plan
from rsto_torch.optim._step.work import Reading, Step
from rsto_torch.optim.estimators import Estimator

COUNTERS = ("steps", "skipped_steps")


def check(plan: Plan, estimator: Estimator, progress: dict[str, Any], groups: list[Group]) -> None:
    """Refuse what needs the host to know a step's outcome."""
    causes = {
        "snapshot='random' or 'centroid'": estimator.relocates,
        "restart_ratio": progress.get("restart_ratio") is not None,
        "batch_scale": progress.get("batch_scale") is not None,
        "parameters that share their memory": plan.ties.depth > 1,
        "a learnable curvature": bool(plan.curvatures),
        "a sharded parameter whose entries do not move alone": any(
            stack.shard_groups and not stack.entrywise for stack in plan.sharded
        ),
        "stabilize": any(group.get("stabilize") for group in groups),
        "a group that has capturable=False": not all(group["capturable"] for group in groups),
    }
    for cause, holds in causes.items():
        if holds:
            raise ValueError(f"capturable=True cannot be combined with {cause}. Drop one of them.")


def move_counters(progress: dict[str, Any], device: torch.device | None, paired: bool) -> None:
    """Keep the counts of steps on this device, or with None on the host."""
    if device is not None and paired and "attempts" not in progress:
        progress["attempts"] = int(progress["steps"])
    for key in COUNTERS:
        count = progress[key]
        if device is None:
            progress[key] = int(count)
        elif not isinstance(count, Tensor):
            with torch.inference_mode(False):
                progress[key] = torch.full((), count, dtype=torch.int64, device=device)


def verdict(step: Step, on_nonfinite: str) -> Tensor:
    """Whether the step is good, as a tensor."""
    if on_nonfinite == "ignore":
        return torch.ones((), dtype=torch.bool, device=step.works[0].stack.device)
    return torch.as_tensor(judge.worst_strain(step)) < 1


def select(step: Step, estimator: Estimator, good: Tensor) -> None:
    """Write the new points and state where ``good`` is true, and the old ones again otherwise."""
    plan, resting = step.plan, commit.settle(step, estimator)
    for reading, state in resting:
        _store(reading).select(good, state, reading.state, reading.points(own=False), False)
    for work in step.works:
        chosen, old = good.to(work.stack.device), work.space.point
        if _store(work.reading).select(chosen, work.state, work.reading.state, old, True):
            plan.learnt.update(key for key in work.state if not work.reading.store.owns(key))
        work.stack.write(torch.where(chosen, work.point, old))
    for index, new in step.tuning.items():
        if (kept := step.measured.get(index)) is None or not _is_placed(kept, new):
            start = new if kept is None else kept
            with torch.inference_mode(False), torch.no_grad():
                kept = {k: torch.as_tensor(start[k]).to(v, copy=True) for k, v in new.items()}
            step.measured[index] = kept
        for key, value in new.items():
            kept[key].copy_(torch.where(good.to(value.device), value, kept[key]))
    step.committed = True


def _is_placed(kept: dict[str, Any], new: dict[str, Tensor]) -> bool:
    old, step = kept["step"], new["step"]
    return isinstance(old, Tensor) and (old.dtype, old.device) == (step.dtype, step.device)


def _store(reading: Reading) -> DeviceState:
    assert isinstance(reading.store, DeviceState)
    return reading.store
