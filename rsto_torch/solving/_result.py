"""What a run reports: its history, its best point, and why it stopped."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

from rsto_torch._progress import Bar
from rsto_torch.solving._objective import BudgetSpent, Evaluation, Objective

#: Each cause of stopping short, with the result's reason and the warning.
CAUSES = {
    "stalled": (
        "rounding",
        "its steps no longer gain. Either rounding limits them: raise tol, use float64, or centre "
        "and rescale the data. Or the loss has kinks or is random: make it smooth, give a kink as "
        "a penalty, and call eval() on a module with dropout",
    ),
    "conditioning": (
        "rounding",
        "some directions are so much steeper than others that rounding hides the flat ones. "
        "Centre the data and bring their columns to like sizes, or remove parameters that have "
        "no effect",
    ),
    "plateau": (
        "rounding",
        "it has ended on a plateau, where the loss is flat to rounding, as when a sigmoid "
        "saturates. Standardise the data, start nearer to the answer, or add a regulariser",
    ),
    "dtype": (
        "rounding",
        "the parameters' own dtype cannot hold the solution that precisely. Raise tol, or keep "
        "them in float64",
    ),
    "budget": (
        "max_passes",
        "its budget is spent. Raise {budget}, or call it again to go on. Centring and rescaling "
        "the data usually shortens a run",
    ),
    "unbounded": (
        "diverged",
        "the parameters run away, so the loss seems to have no minimum. Check its sign, or add a "
        "constraint or a regulariser",
    ),
    "failed": ("diverged", "the optimizer's steps gave NaN or infinity. Lower its lr"),
    "stuck": (
        "rounding",
        "the optimizer no longer moves, at a saddle or because its steps are lost to rounding. "
        "Leave out optimizer=, or raise its lr, or use float64",
    ),
    "interrupted": ("interrupted", "it was interrupted. Call it again to go on"),
}


class Record(NamedTuple):
    """The state of a run at one of the points that it has reached."""

    passes: float
    seconds: float
    objective: float
    residual: float


@dataclass(frozen=True)
class Result:
    """What `solve` or `minimize` found. The solution itself is in the parameters.

    Attributes:
        converged: Whether a local minimum lies within ``tol`` of that solution.
        reason: ``"converged"``, ``"rounding"``, ``"max_passes"``, ``"interrupted"`` or
            ``"diverged"``.
        objective: The mean loss there, plus the penalty.
        residual: The estimate of its relative distance from that minimum; 1 if that is unknown.
        passes: The gradients and Hessian products, over the number of samples.
        history: A `Record` for the start, each period of stochastic steps and each Newton step.
    """

    converged: bool
    reason: str
    objective: float
    residual: float
    passes: float
    history: list[Record] = field(repr=False)


class Log:
    """The points that a run has reached. ``best`` is the one that it would leave."""

    best: Evaluation
    record: Record  # of the best

    def __init__(self, objective: Objective, most_steps: float, bar: Bar) -> None:
        self._objective, self._most, self._bar = objective, most_steps, bar
        self.history: list[Record] = []
        self._began = time.perf_counter()

    def add(
        self, here: Evaluation, residual: float, keep: bool = False, again: bool = False
    ) -> None:
        """Record a point, or ``again`` the last one. It is the best if lowest, or with ``keep``."""
        objective, is_first = self._objective, not self.history
        value = objective.value(here) / objective.factor
        record = Record(objective.passes, time.perf_counter() - self._began, value, residual)
        if not is_first and (again or here is self._last):
            self.history.pop()
        elif len(self.history) > self._most:
            raise BudgetSpent
        if keep or is_first or value <= self.record.objective:
            self.best, self.record = here, record
        self.history.append(record)
        self._last: Evaluation = here
        self._bar.show(record.passes, value, residual)
