"""The warm-up and the linear decay of a run whose length is known.

It never changes the value of a group's ``lr``. So any change is the work of a scheduler or of the
user's loop, which then takes the place of the decay.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from rsto_torch._precision import compute_dtype
from rsto_torch.manifolds._validate import has_values
from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim._hosts.internals import version

_STEEP = 1e6


@dataclass
class Course:
    """That of one group's steps.

    Attributes:
        peak: Its ``lr`` at the start.
        decays: Whether nothing has set that since.
        factor: On every step. Schedulers keep the ``lr`` that they first saw, so a choice that the
            first step corrects cannot go there.
    """

    peak: float
    decays: bool = True
    factor: float = 1.0


def number(lr: Any) -> float:
    """The value of an ``lr``."""
    return 0.0 if isinstance(lr, Tensor) and not has_values(lr) else float(lr)


class Schedule:
    """The step of each group, at each point of a run.

    Attributes:
        lines: For a captured step, all numbers of `rates` as a tensor on the device.
    """

    def __init__(self, total_steps: int | None) -> None:
        self.total_steps = total_steps
        self.courses: list[Course] = []
        self.lines: Tensor | None = None
        self._marks: list[tuple[Any, int | None, bool]] = []
        self._suspects: dict[int, tuple[float, float]] = {}

    @property
    def is_idle(self) -> bool:
        """Whether each group's step is just its ``lr``."""
        return not self.total_steps and all([course.factor == 1 for course in self.courses])

    @property
    def warm_up(self) -> int:
        """The number of the first step that may be as long as the peak."""
        return max(1, (self.total_steps or 0) // 20)

    def state_dict(self) -> dict[str, Any]:
        """In plain values."""
        return {"total_steps": self.total_steps, "courses": list(map(asdict, self.courses))}

    def restart(self, groups: list[Group], courses: list[Course]) -> None:
        """Follow these courses, and take each group's ``lr`` as it is now to be untouched."""
        self.courses = courses + [Course(number(g["lr"])) for g in groups[len(courses) :]]
        self._marks = list(map(_mark, groups))
        if groups[0]["capturable"] and self.total_steps:
            self._draw(groups)

    def suspect(self, groups: list[Group], peaks: list[float]) -> None:
        """After a load, look out for a scheduler or a loop that still starts from these peaks.

        They were chosen by the look of the weights, so they may be far from those of the run.
        """
        self._suspects = {}
        for index, (group, course, peak) in enumerate(
            zip(groups, self.courses, peaks, strict=False)
        ):
            if course.peak and not group["capturable"] and not 0.1 < peak / course.peak < 10:
                self._suspects[index] = number(group["lr"]), peak / course.peak

    def _correct(self, groups: list[Group]) -> None:
        """Its first ``lr`` is then as far from the one that was loaded."""
        for index, (loaded, ratio) in list(self._suspects.items()):
            if index < len(groups) and (lr := number(groups[index]["lr"])) != loaded:
                del self._suspects[index]
                if ratio * loaded / 3 < lr < ratio * loaded * 3:
                    self.courses[index].peak *= ratio
                    self.courses[index].factor /= ratio

    def decays(self, index: int) -> bool:
        """Whether the decay is this group's step."""
        return bool(self.total_steps) and self.courses[index].decays

    def watch(self, groups: list[Group], scheduled: bool, copied: bool) -> None:
        """Note whose ``lr`` has been set. If the groups are ``copied``, only its value tells."""
        if self._suspects:
            self._correct(groups)
        undrawn = self.total_steps and self.lines is None and groups[0]["capturable"]
        for index, (group, course) in enumerate(zip(groups, self.courses, strict=False)):
            if course.decays and self.total_steps:
                (lr, writes, known), (now, *rest) = self._marks[index], _mark(group)
                same = now is lr or (copied and number(now) == number(lr))
                course.decays = same and rest == [writes, known] and not scheduled
                if type(now) is float:  # a new object, so that even assigning the old one shows
                    group["lr"] = now + 0.0
                self._marks[index] = _mark(group)
                if self.lines is not None and not course.decays:
                    self.lines[0, 0, index].fill_(math.nan)
        if undrawn or len(groups) != len(self.courses):
            self.restart(groups, self.courses[: len(groups)])

    def left(self, steps: int) -> float:
        """The share of the peak that the decay leaves after so many steps."""
        return max(0.0, 1 - steps / self.total_steps) if self.total_steps else 1.0

    def rates(self, groups: list[Group], steps: int) -> list[Any]:
        """Each group's, after so many steps."""
        if not self.total_steps:
            return [group["lr"] for group in groups]
        left, risen = self.left(steps), (steps + 1) / self.warm_up
        rates = []
        for group, course in zip(groups, self.courses, strict=True):
            rate = course.peak * left if course.decays else float(group["lr"])
            rates.append(min(rate, course.peak * risen) if risen < 1 else rate)
        return rates

    def _draw(self, groups: list[Group]) -> None:
        """Write the terms of `rates` as lines, each a value at the start and a slope."""
        assert self.total_steps
        rise, lines = self.warm_up, []
        for group, course in zip(groups, self.courses, strict=True):
            peak, untouched = course.peak, number(group["lr"]) if course.decays else math.nan
            decay, warm_up = (peak, -peak / self.total_steps), (peak / rise, peak / rise)
            release = _STEEP * (1.5 - rise), _STEEP  # above 0 once the warm-up is over
            lines.append([(untouched, 0.0), decay, warm_up, release, (0.0, 0.0)])
        like = next(p for group in groups for p in group["params"])
        with torch.inference_mode(False):
            new = torch.tensor(lines, dtype=compute_dtype(like.dtype).to_real(), device=like.device)
            new, old = new.permute(2, 1, 0).contiguous(), self.lines
        alike = old is not None and (old.shape, old.device) == (new.shape, new.device)
        self.lines = old.copy_(new) if old is not None and alike else new  # a graph may read it


def rates_on_device(lines: Tensor, groups: list[Group], steps: Tensor) -> list[Tensor]:
    """`Schedule.rates`, in six launches and no read."""
    lrs = [group["lr"] for group in groups]
    lrs = [lr.to(lines) if isinstance(lr, Tensor) else lines.new_full((), lr) for lr in lrs]
    given = torch.stack([lr.reshape(()) for lr in lrs])
    untouched, decay, warm_up, release, zero = lines[0].addcmul(lines[1], steps)
    return list(torch.where(given == untouched, decay, given).clamp(zero, warm_up.maximum(release)))


def _mark(group: Group) -> tuple[Any, int | None, bool]:
    lr = group["lr"]
    writes = version(lr) if isinstance(lr, Tensor) and not lr.is_inference() else None
    return lr, writes, "initial_lr" in group
