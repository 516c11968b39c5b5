"""What a rule returns, and the plain rule."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from rsto_torch.manifolds._space import Space
from rsto_torch.optim._declarations import Declared
from rsto_torch.optim.estimators.base import Options, Sample, State


class Direction(NamedTuple):
    """A tangent vector and, apart from it, its diagonal preconditioner.

    A proximal step must scale the penalty by the same divisor, and ``lr="auto"`` measures in it.
    """

    vector: Tensor
    divisor: Tensor | None = None
    leaves_tangent_space: bool = False

    def scaled(self, space: Space) -> Tensor:
        """The tangent vector against which to move."""
        if self.divisor is None:
            return self.vector
        if space.isotropic:
            return self.vector / self.divisor.mean((1, 2), keepdim=True)
        scaled = self.vector / self.divisor
        return space.project(scaled) if self.leaves_tangent_space else scaled


class Rule(Declared):
    """Move against the estimate itself; also the interface of every other rule."""

    #: The entries of the state whose overflow would shrink the move instead of spoiling it.
    watched: tuple[str, ...] = ()
    #: Whether a group may also have a ``prox``. Its weight must survive the rule's scaling.
    takes_penalty = True
    #: Whether its direction is so rough that ``precision="auto"`` may find it in bfloat16.
    approximate = False
    #: A bound on the singular values of its direction, on orthonormal matrices; times a scale.
    longest = math.inf
    #: Whether ``lr`` is about an angle on weights of a fixed norm. A learnt size needs that.
    turns = False
    needs = "entries"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.approximate = vars(cls).get("approximate", False)
        cls.longest = vars(cls).get("longest", math.inf)

    @property
    def normalizes(self) -> bool:
        """Whether the direction may stay long as the gradient vanishes."""
        return type(self) is not Rule

    def init_state(self, sample: Sample, options: Options) -> State:
        return {}

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        """The direction, and the entries of the state that change. Writes to no argument."""
        return Direction(estimate), {}


def bounding_squares(
    measure: Callable[[Tensor], Tensor], estimate: Tensor, sample: Sample
) -> Tensor:
    """The squares of the batch's gradient, or of the estimate where those are larger.

    The estimate's alone would shrink with it, so that the moves never did. The batch's alone may
    be zero where a variance-reduced estimate is not, and the move would have no bound.
    """
    squares = measure(sample.riemannian)
    if sample.averaged or sample.is_riemannian(estimate):
        return squares
    return squares.maximum(measure(estimate))


def running_mean(state: State, key: str, value: Tensor, decay: float | Tensor) -> Tensor:
    """An exponential mean that starts from zero."""
    return state[key].lerp(value, 1 - decay) if key in state else value * (1 - decay)


def running_max(state: State, key: str, value: Tensor) -> Tensor:
    """The largest value so far, entry by entry."""
    return state[key].maximum(value) if key in state else value
