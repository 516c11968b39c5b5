"""Save where the recipe stands, and go on from there: also for longer, or from a state without."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from rsto_torch.optim._checkpoint.format import Saved
from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim._recipe import choices
from rsto_torch.optim._recipe.schedule import Course, Schedule, number
from rsto_torch.optim._recipe.weights import network_of


def _params(given: list[Group]) -> list[Tensor]:
    return [p for group in given for p in group["params"]]


def saved(optimizer: Any) -> Saved:
    """In plain values."""
    optimizer._watch()
    roles = [optimizer._roles.get(p) for p in _params(optimizer.param_groups)]
    return {**optimizer._schedule.state_dict(), "finetune": optimizer._finetune, "roles": roles}


def install(optimizer: Any, recipe: Saved) -> None:
    """The inverse of `saved`. The optimizer has its groups and its counts already."""
    schedule = optimizer._schedule = optimizer._schedule or Schedule(None)
    schedule.total_steps = recipe["total_steps"]
    schedule.restart(optimizer.param_groups, [Course(**course) for course in recipe["courses"]])
    roles = zip(_params(optimizer.param_groups), recipe["roles"], strict=False)
    optimizer._roles = {p: role for p, role in roles if role}
    optimizer._plan.expire()
    optimizer._finetune, optimizer._attempts = recipe["finetune"], optimizer.steps
    if optimizer.steps:
        optimizer._open = None


def prepared(optimizer: Any, state: Saved, restored: list[Group]) -> Callable[[], None]:
    """What installs a loaded state's recipe. The optimizer's own ``total_steps`` wins."""
    if optimizer._schedule is None and "recipe" not in state:
        return lambda: None
    recipe = state.get("recipe") or _without_schedule(restored)
    total, steps = optimizer.total_steps or recipe["total_steps"], state["progress"]["steps"]
    courses = [dict(course) for course in recipe["courses"]]
    for index, (course, group) in enumerate(zip(courses, restored, strict=True)):
        if not total:
            break
        ended = number(group["lr"]) <= 1e-6 * course["peak"]
        extended = ended if recipe["total_steps"] is None else total != recipe["total_steps"]
        if extended and steps < total:
            lr = course["peak"] * (1 - steps / total)
            group["lr"] = group["lr"].fill_(lr) if isinstance(group["lr"], Tensor) else lr
        if _is_scheduled(optimizer, index):
            course["decays"] = False
        elif extended or "initial_lr" in group:  # whose scheduler is gone, unless one is yet built
            course["decays"] = True
    return partial(install, optimizer, {**recipe, "total_steps": total, "courses": courses})


def _is_scheduled(optimizer: Any, index: int) -> bool:
    decays = optimizer._schedule is not None and optimizer._schedule.courses[index].decays
    return "initial_lr" in optimizer.param_groups[index] and not (decays and optimizer.total_steps)


def _peak(group: Group) -> float:
    return number(group.get("initial_lr", group["lr"]))


def _without_schedule(restored: list[Group]) -> Saved:
    """For a state that was saved before the recipe had one. It had no roles either."""
    courses = [{"peak": _peak(group)} for group in restored]
    return {"total_steps": None, "courses": courses, "finetune": False, "roles": []}


def from_groups(optimizer: Any) -> None:
    """Go on from groups and entries alone, which is all that ``ZeroRedundancyOptimizer`` loads."""
    (request, sources), given = optimizer._open, optimizer.param_groups
    network = network_of(given, optimizer.defaults.get("model"), optimizer._owner())
    if request.looks and sources[0] and (peak := _peak(given[0])):
        steps = [getattr(request.steps(network, each)[0], sources[0]) for each in (False, True)]
        optimizer._finetune = peak < math.sqrt(steps[0] * steps[1])
    courses = [Course(_peak(group), "initial_lr" not in group) for group in given]
    optimizer._schedule.restart(given, courses)
    optimizer._roles = choices.roles(network, optimizer._finetune, request.spares)
    counts = (int(entries.get("step", 0)) for entries in optimizer.state.values())
    optimizer._open, optimizer._progress["steps"] = None, max(counts)
