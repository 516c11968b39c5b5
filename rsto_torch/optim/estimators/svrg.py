"""The estimator that corrects each batch's gradient by its error at a snapshot."""

import torch
from torch import Tensor

from rsto_torch.manifolds._space import Route, Space
from rsto_torch.optim.estimators.base import CORRECTION, Estimator, Options, Sample, State

_ITERATE = "iterate_"
_CENTROID_ITERATIONS = 100


class SVRG(Estimator):
    """xi = g(x) - correction * T(g(snapshot) - full gradient at the snapshot).

    For the paper's option I the state also holds iterates of the period: all of them for the
    centroid, or the drawn one. The optimizer sets `keep` on the steps whose point is wanted.
    """

    takes = {"correction": CORRECTION}
    entries = ("full_gradient",)
    paired, needs, bounded = True, "entries", True
    anchor = "reference"

    def __init__(self, snapshot: str) -> None:
        self.snapshot = snapshot
        self.relocates = snapshot != "last"
        self.keep = False

    def owns(self, key: str) -> bool:
        return super().owns(key) or key.startswith(_ITERATE)

    def most_iterates(self, period: int) -> list[str]:
        """The entries that a period of this length can fill with iterates."""
        count = {"last": 0, "random": 1, "centroid": period - 1}[self.snapshot]
        return [f"{_ITERATE}{index}" for index in range(count)]

    def at_reference(self, state: State) -> Tensor:
        return state["full_gradient"]

    def init_state(self, sample: Sample, options: Options) -> State:
        return dict.fromkeys(("full_gradient", "reference"), sample.gradient)

    def update(self, sample: Sample, state: State, options: Options) -> tuple[Tensor, State]:
        space = sample.space
        if sample.full_gradient is not None:
            full = sample.best()
            return full, {"full_gradient": full, "reference": space.point}
        kept = {f"{_ITERATE}{_count(state)}": space.point} if self.keep else {}
        if sample.reference_gradient is None:
            return sample.riemannian, kept
        error = state["full_gradient"] - sample.reference_riemannian
        weight = options["correction"]
        return space.gradient_plus(sample.gradient, error, weight, sample.reference), kept

    def forget(self, state: State) -> State:
        return {key: value for key, value in state.items() if not key.startswith(_ITERATE)}

    def rest(self, space: Space, state: State, refreshed: bool) -> State:
        if not refreshed:
            return dict(state)
        zero = torch.zeros_like(space.point)
        return {**self.forget(state), "full_gradient": zero, "reference": space.point}

    def restart(self, space: Space, state: State) -> Tensor:
        iterates = _iterates(state)
        if not iterates:
            return space.point
        return iterates[0] if self.snapshot == "random" else _centroid(space, iterates)


def _count(state: State) -> int:
    """Iterates are numbered from 0, and nearly all entries are iterates, so count from the top."""
    count = len(state)
    while count and f"{_ITERATE}{count - 1}" not in state:
        count -= 1
    return count


def _iterates(state: State) -> list[Tensor]:
    return [state[f"{_ITERATE}{index}"] for index in range(_count(state))]


def _centroid(space: Space, iterates: list[Tensor]) -> Tensor:
    """The point at which the logarithms of the iterates, and of the last one, sum to zero."""
    points = torch.cat([*iterates, space.point])
    count = len(iterates) + 1
    last = torch.inf
    for _ in range(_CENTROID_ITERATIONS):
        logs = space.at(space.point.repeat(count, 1, 1)).log(points)
        mean = logs.unflatten(0, (count, len(space.point))).mean(0)
        length = float(space.split.total(space.dot(mean, mean)))
        if not length < last:  # only rounding is left
            break
        space, last = space.at(space.retract(mean, 1.0, Route.SAFE).point), length
    return space.point
