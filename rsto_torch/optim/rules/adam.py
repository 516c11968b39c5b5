"""Adam's scaling."""

import torch
from torch import Tensor

from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._space import MatrixSpace
from rsto_torch.optim._declarations import BETAS, EPS, FLAG, Option
from rsto_torch.optim.estimators.base import Options, Sample, State
from rsto_torch.optim.rules.base import Direction, Rule, bounding_squares, running_max, running_mean

#: On noisy gradients, Adam moves an entry by about this share of its step.
USUAL_MOVE = 0.25
#: With less, a gradient of zero after a large one could make the move overflow.
LEAST_EPS = 1e-16


class Adam(Rule):
    """The mean of the estimates over the root mean square of the gradients.

    Args:
        entrywise: Scale each entry, then project. Otherwise each matrix (or each point of another
            manifold) has one scale, as in Bécigneul and Ganea's method and in geoopt.
    """

    carried = ("exp_avg",)
    watched = ("exp_avg_sq",)
    entries = ("max_exp_avg_sq",)
    needs, bounded = "entries", True

    def __init__(self, entrywise: bool) -> None:
        self.entrywise = entrywise

    @property
    def takes(self) -> dict[str, Option]:  # type: ignore[override]
        """The options of ``precondition="adam"``, or else those of geoopt's Adam."""
        flag = "bias_correction" if self.entrywise else "amsgrad"
        return {"betas": BETAS, "eps": EPS, flag: Option(self.entrywise, *FLAG)}

    def is_bounded(self, options: Options) -> bool:
        return self.bounded and options["eps"] >= LEAST_EPS

    def _squares(self, estimate: Tensor, sample: Sample, options: Options) -> Tensor:
        space = sample.space
        measure = space.entry_squares if self.entrywise else space.block_squares
        squares = bounding_squares(measure, estimate, sample)
        # The proximal subproblem takes one step size for each matrix.
        return squares if options.get("prox") is None else space.split.mean(squares, (1, 2))

    def _keeps_mean(self, decay: float | Tensor) -> bool:
        """torch and geoopt keep it even if it has no memory."""
        return not self.entrywise or isinstance(decay, Tensor) or bool(decay)

    def init_state(self, sample: Sample, options: Options) -> State:
        squares = self._squares(sample.gradient, sample, options)
        state = {"exp_avg": sample.gradient} if self._keeps_mean(options["betas"][0]) else {}
        names = "exp_avg_sq", *["max_exp_avg_sq"] * bool(options.get("amsgrad"))
        return state | dict.fromkeys(names, squares)

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        space, (first, second) = sample.space, options["betas"]
        if not isinstance(sample.count, Tensor):
            first, second = float(first), float(second)
        squares = running_mean(
            state, "exp_avg_sq", self._squares(estimate, sample, options), second
        )
        changes = {"exp_avg_sq": squares}
        if options.get("amsgrad"):
            squares = changes["max_exp_avg_sq"] = running_max(state, "max_exp_avg_sq", squares)
        if self._keeps_mean(first):
            estimate = space.receive(running_mean(state, "exp_avg", estimate, first))
            changes["exp_avg"] = estimate
        first_bias = second_bias = 1.0
        if options.get("bias_correction", True):
            first_bias, second_bias = 1 - first**sample.count, 1 - second**sample.count
        floor = options["eps"] * first_bias if options["eps"] else torch.finfo(squares.dtype).tiny
        divisor = squares.sqrt().mul_(first_bias / second_bias**0.5).add_(floor)
        return Direction(estimate, divisor, self.entrywise), changes


class Angular(Adam):
    """Adam's direction, at the size of the point's entries, so that a step is about an angle."""

    needs, bounded, turns = "entries", True, True
    init_state = Adam.init_state

    def __init__(self) -> None:
        super().__init__(entrywise=True)

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        direction, changes = super().update(estimate, sample, state, options)
        assert direction.divisor is not None
        if not isinstance(sample.space, FixedNormSpace | MatrixSpace):
            return direction, changes
        divisor = direction.divisor * (USUAL_MOVE / sample.space.entry_sizes())
        return direction._replace(divisor=divisor), changes
