"""What the recipe knows of one run. It is changed in place, as Lightning's wrapper shares it."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim._recipe import choices
from rsto_torch.optim._recipe.request import Request
from rsto_torch.optim._recipe.schedule import Course, Schedule, number
from rsto_torch.optim._recipe.weights import Network

#: As it is saved, in plain values.
Record = dict[str, Any]


def _params(groups: list[Group]) -> list[Tensor]:
    return [p for group in groups for p in group["params"]]


def _peak(group: Group) -> float:
    return number(group.get("initial_lr", group["lr"]))


@dataclass
class Run:
    """The choices, and the schedule.

    Attributes:
        spares: See `Request.spares`.
        roles: See `choices.roles`.
        request: What was asked for, until the first step has settled the choices.
        sources: For each group, which of the chosen steps it was given, if any.
        chosen: Those steps, and their ratio.
        attempts: At least the steps so far, whose count may be on the device.
    """

    schedule: Schedule
    finetune: bool = False
    roles: dict[Tensor, str] = field(default_factory=dict)
    request: Request | None = None
    sources: list[str | None] = field(default_factory=list)
    chosen: dict[str, float] = field(default_factory=dict)
    attempts: int = 0
    spares: bool = False

    def settle(self, request: Request, network: Network, groups: list[Group]) -> None:
        """Choose again, since weights may have been loaded or replaced after the constructor."""
        finetune = request.finetunes(network)
        old, new = self.chosen, request.numbers(network, finetune)
        for group, course, name in zip(groups, self.schedule.courses, self.sources, strict=False):
            if name is not None and course.peak and new[name] != old[name]:
                course.factor = new[name] / course.peak
            if name == "lr" and group.get("euclidean_scale") == old["ratio"]:
                group["euclidean_scale"] = new["ratio"]
        self.roles = choices.roles(network, finetune, request.spares)
        self.request, self.finetune = None, finetune

    def settle_by_groups(self, request: Request, network: Network, groups: list[Group]) -> None:
        """Go on from groups that were loaded alone, as by ``ZeroRedundancyOptimizer``."""
        if request.reads_weights and (name := self.sources[0]):
            steps = (request.numbers(network, each)[name] for each in (False, True))
            self.finetune = _peak(groups[0]) < math.prod(steps) ** 0.5
        self.schedule.restart(groups, [Course(_peak(g), "initial_lr" not in g) for g in groups])
        self.roles, self.request = choices.roles(network, self.finetune, request.spares), None

    def take_in(self, network: Network) -> None:
        """Choose for the last group, which has just been added and has no ``lr`` of its own."""
        *_, last, new = self.schedule.courses
        new.factor = last.factor
        if self.request is not None:
            self.sources += [None] * (len(self.schedule.courses) - 1 - len(self.sources))
            self.sources.append(next(filter(None, reversed(self.sources)), "lr"))
        elif self.spares and not (self.finetune or network.adapters) and network.look.is_trained:
            kept = {p: role for p, role in self.roles.items() if role == "angular"}
            self.roles |= dict.fromkeys(network.params, "trained") | kept

    def record(self, groups: list[Group]) -> Record:
        """All but what the constructor was asked for."""
        roles = [self.roles.get(p) for p in _params(groups)]
        return {**self.schedule.state_dict(), "finetune": self.finetune, "roles": roles}

    def install(self, record: Record, groups: list[Group], steps: int) -> None:
        """The inverse of `record`, for groups that have been loaded."""
        own = self.schedule.courses if self.request and self.request.reads_weights else []
        self.schedule.total_steps = record["total_steps"]
        self.schedule.restart(groups, [Course(**course) for course in record["courses"]])
        self.schedule.suspect(groups, [course.peak for course in own])
        roles = zip(_params(groups), record["roles"], strict=False)
        self.roles = {p: role for p, role in roles if role}
        self.finetune, self.attempts = record["finetune"], steps
        self.request = None if steps else self.request

    def resumed(
        self, record: Record | None, own: list[Group], loaded: list[Group], steps: int
    ) -> Record:
        """What to `install` for a saved record. It may edit the ``lr`` of the loaded groups.

        Our own ``total_steps`` wins. A state that has no record had no roles either.
        """
        if record is None:
            courses = [{"peak": _peak(group)} for group in loaded]
            record = dict(total_steps=None, courses=courses, finetune=False, roles=[])
        total, courses = self.schedule.total_steps or record["total_steps"], []
        for index, (course, group) in enumerate(zip(record["courses"], loaded, strict=True)):
            courses.append(course := dict(course))
            if not total:
                continue
            ended = number(group["lr"]) <= 1e-6 * course["peak"]
            extended = ended if record["total_steps"] is None else total != record["total_steps"]
            if extended and steps < total:
                lr = course["peak"] * Schedule(total).left(steps)
                group["lr"] = group["lr"].fill_(lr) if isinstance(group["lr"], Tensor) else lr
            if "initial_lr" in own[index] and not self.schedule.decays(index):
                course["decays"] = False
            elif extended or "initial_lr" in group:  # its scheduler is gone, or not yet built
                course["decays"] = True
        return {**record, "total_steps": total, "courses": courses}
