"""Estimators that correct the last estimate by the change in one batch's gradient."""

from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds._space import Space
from rsto_torch.optim._declarations import FRACTION, NON_NEGATIVE, Option
from rsto_torch.optim.estimators.base import CORRECTION, Estimator, Options, Sample, State
from rsto_torch.optim.estimators.momentum import Momentum


class Spider(Estimator):
    """v = g(x) + correction * T(v_prev - g(x_prev)), or the full gradient on a refresh."""

    takes = {"correction": CORRECTION}
    entries = ("estimate",)
    paired, needs, bounded = True, "entries", True

    def correct(self, sample: Sample, previous: Tensor, options: Options) -> Tensor:
        """The new estimate, given the last one in the reference point's space."""
        error = previous - sample.reference_riemannian
        weight = options["correction"]
        return sample.space.gradient_plus(sample.gradient, error, weight, sample.reference)

    def init_state(self, sample: Sample, options: Options) -> State:
        return dict.fromkeys(("estimate", "reference"), sample.gradient)

    def update(self, sample: Sample, state: State, options: Options) -> tuple[Tensor, State]:
        if sample.reference_gradient is None:
            estimate = sample.best()
        else:
            estimate = self.correct(sample, state["estimate"], options)
        return estimate, {"estimate": estimate, "reference": sample.space.point}

    def rest(self, space: Space, state: State, refreshed: bool) -> State:
        if refreshed:
            estimate = torch.zeros_like(space.point)
        elif "reference" in state:
            estimate = space.transport(space.at(state["reference"]), state["estimate"])
        else:
            return dict(state)
        return {**state, "estimate": estimate, "reference": space.point}


def _memory(sample: Sample, options: Options) -> Any:
    return 1 - options["rho"] / sample.count ** options["rho_power"]


def _blend(
    sample: Sample, vector: Tensor, memory: Any, correction: float, source: Space | None = None
) -> Tensor:
    """rho g + (1 - rho) (T vector + correction * g), where memory is 1 - rho."""
    gradient = sample.gradient
    if correction != 1:
        gradient = gradient * (1 - memory * (1 - correction))
    if isinstance(memory, Tensor):
        vector, memory = vector * memory, 1.0
    return sample.space.gradient_plus(gradient, vector, memory, source)


class RecursiveMomentum(Spider):
    """d = rho g(x) + (1 - rho) (T d_prev + correction * (g(x) - T g(x_prev)))."""

    takes = {
        **Spider.takes,
        "rho": Option(0.1, *FRACTION),
        "rho_power": Option(2 / 3, *NON_NEGATIVE),
    }
    needs, bounded, anchor = "entries", True, ""

    def correct(self, sample: Sample, previous: Tensor, options: Options) -> Tensor:
        memory, correction = _memory(sample, options), options["correction"]
        error = torch.sub(previous, sample.reference_riemannian, alpha=correction)
        return _blend(sample, error, memory, correction, sample.reference)

    def rest(self, space: Space, state: State, refreshed: bool) -> State:
        return super().rest(space, state, refreshed=False)


class OnePassMomentum(Estimator):
    """`RecursiveMomentum` with the last batch's gradient in the place of g(x_prev).

    Only d_prev - correction * g_prev is needed, so that is all that is kept.
    """

    takes = RecursiveMomentum.takes
    carried = ("residual",)
    needs, bounded = "entries", True

    def gain(self, options: Options) -> float:
        return 1.0

    def memory(self, sample: Sample, options: Options) -> float:
        """The weight 1 - rho of the last estimate."""
        return _memory(sample, options)

    def init_state(self, sample: Sample, options: Options) -> State:
        return {"residual": sample.gradient}

    def update(self, sample: Sample, state: State, options: Options) -> tuple[Tensor, State]:
        correction = options["correction"]
        if "residual" in state:
            estimate = _blend(sample, state["residual"], self.memory(sample, options), correction)
        else:
            estimate = sample.best()
        if not correction:
            return estimate, {"residual": estimate}
        return estimate, {"residual": torch.sub(estimate, sample.riemannian, alpha=correction)}


class SteadyMomentum(OnePassMomentum):
    """`OnePassMomentum` whose memory is the option ``momentum``."""

    takes = {"momentum": Momentum.takes["momentum"], "correction": CORRECTION}
    needs, bounded = "entries", True

    def memory(self, sample: Sample, options: Options) -> float:
        return options["momentum"]
