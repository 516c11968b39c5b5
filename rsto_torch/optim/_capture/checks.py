"""Refuse what a captured step would get wrong, and keep its counts on the device."""

from typing import Any

import torch
from torch import Tensor

from rsto_torch.kernels.jobs import NARROW
from rsto_torch.optim._core import Core
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim.rules.proximal import has_kernel
from rsto_torch.optim.rules.soap import Soap

COUNTERS = ("steps", "skipped_steps")


def check_plan(optimizer: Core) -> None:
    """Refuse what needs the host to know a step's outcome, and report what waits for the device."""
    plan, progress = optimizer._plan, optimizer._progress
    rules = [store.stack.schema.method.rule for store in plan.stores]
    causes = {
        "snapshot='random' or 'centroid'": optimizer.estimator.relocates,
        "restart_ratio": progress.get("restart_ratio") is not None,
        "batch_scale": progress.get("batch_scale") is not None,
        "parameters that share their memory": plan.ties.depth > 1,
        "a learnable curvature": bool(plan.curvatures),
        "a sharded parameter whose entries do not move alone": any(
            stack.shard_groups and not stack.entrywise for stack in plan.ranks.stacks
        ),
        "precondition='soap'": any(isinstance(rule, Soap) for rule in rules),
        "stabilize": any(group.get("stabilize") for group in plan.groups),
        "a group that has capturable=False": not all(group["capturable"] for group in plan.groups),
    }
    for cause, holds in causes.items():
        if holds:
            raise ValueError(f"capturable=True cannot be combined with {cause}. Drop one of them.")
    if waiting := _waiting(plan):
        plan.warn(
            "waits", f"With capturable=True this step cannot be captured in a CUDA graph: {waiting}"
        )


def _waiting(plan: Plan) -> str | None:
    for stack in (store.stack for store in plan.stores if store.stack.trainable):
        if cause := stack.geometry.space.waits(stack.geometry.options):
            return (
                f"{plan.name(stack.params[0])} has {cause}, which makes the host wait for the "
                "device. Use our manifolds with their default retraction and transport."
            )
        if stack.penalty is None or stack.flat or stack.device.type == "cpu":
            continue
        if not (stack.triton and has_kernel(stack.geometry, stack.whole.shape, stack.penalty)):
            return (
                f"the subproblem of {plan.name(stack.params[0])} has no kernel, and its solver "
                f"reads from the device. The kernel takes L1 and L21, up to {NARROW} columns, and "
                "no float64."
            )
    return None


def check_stream(optimizer: Core) -> None:
    """While a CUDA graph is being recorded, refuse a step that its replays would get wrong."""
    try:
        if not torch.cuda.is_current_stream_capturing():
            return
    except RuntimeError:  # a torch without CUDA
        return
    if "period" in optimizer._progress:
        cause = (
            "the host decides which steps take the full gradient, so the replays never would. Use "
            "RSRM, or torch.compile(optimizer.step), which has a graph for each kind of step."
        )
    elif not optimizer._plan.capturable or optimizer.defaults["on_nonfinite"] == "raise":
        cause = 'it reads from the device. Pass capturable=True and on_nonfinite="skip".'
    elif not optimizer.state:
        cause = "each replay would create the state anew. Take one step before capturing."
    elif (cause := _waiting(optimizer._plan)) is None:  # type: ignore[assignment]
        return
    name = type(optimizer).__name__
    raise RuntimeError(f"This step of {name} cannot be captured in a CUDA graph: {cause}")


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
