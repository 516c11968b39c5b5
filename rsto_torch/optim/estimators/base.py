"""What an estimator sees, and the plain estimator."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from rsto_torch.manifolds._space import Space
from rsto_torch.optim._declarations import NON_NEGATIVE, Declared, Option

State = dict[str, Tensor]
Options = Mapping[str, Any]

CORRECTION = Option(1.0, *NON_NEGATIVE)
_USUAL_GAIN = 10.0


class Sample:
    """The Euclidean gradients of one step, for a stack of points.

    Attributes:
        space: The tangent spaces at the current points.
        gradient: The batch's gradient there.
        count: The number of this step for these parameters, from 1. With ``capturable=True`` it is
            a tensor, shaped (count, 1, 1).
        reference: The tangent spaces at the points in ``state["reference"]``, if any.
        reference_gradient: The same batch's gradient there; None on a refresh.
        full_gradient: The gradient from ``full_closure``, on a refresh.
    """

    reference: Space | None = None
    reference_gradient: Tensor | None = None
    full_gradient: Tensor | None = None
    transposed = False  # whether the stack holds the transposes of the user's matrices
    averaged = False  # whether the estimate is a running mean of past batches' gradients
    gain: Any = 1.0  # see `Estimator.gain`
    _kept: Tensor | None = None
    _riemannian: Tensor | None = None
    _reference_riemannian: Tensor | None = None

    def __init__(self, space: Space, gradient: Tensor, count: Any) -> None:
        self.space = space
        self._gradient = gradient
        self.count = count

    @property
    def gradient(self) -> Tensor:
        """The batch's Euclidean gradient at the current points."""
        return self._gradient if self._kept is None else self._gradient * self._kept

    @gradient.setter
    def gradient(self, gradient: Tensor) -> None:
        self._gradient, self._kept = gradient, None

    def drop_normal(self, noise: float) -> None:
        """Zero each gradient whose tangent part is below this share of it, and so only rounding."""
        self._riemannian, self._kept = self.space.significant(self._gradient, noise)
        if self.full_gradient is not None:
            kept = self.space.significant(self.full_gradient, noise)[1]
            self.full_gradient = self.full_gradient if kept is None else self.full_gradient * kept
        if self.reference is not None and self.reference_gradient is not None:
            found = self.reference.significant(self.reference_gradient, noise)
            self._reference_riemannian = found[0]

    @property
    def riemannian(self) -> Tensor:
        """The batch's Riemannian gradient at the current points."""
        if self._riemannian is None:
            self._riemannian = self.space.gradient(self.gradient)
        return self._riemannian

    @riemannian.setter
    def riemannian(self, gradient: Tensor) -> None:
        self._riemannian = gradient

    def is_riemannian(self, vector: Tensor) -> bool:
        """Whether ``vector`` is `riemannian`, without computing that."""
        return vector is self._riemannian

    @property
    def reference_riemannian(self) -> Tensor:
        """The batch's Riemannian gradient at the reference points."""
        if self._reference_riemannian is None:
            assert self.reference is not None and self.reference_gradient is not None
            self._reference_riemannian = self.reference.gradient(self.reference_gradient)
        return self._reference_riemannian

    def best(self) -> Tensor:
        """The Riemannian gradient on the most data: the full one, if it was taken."""
        if self.full_gradient is None:
            return self.riemannian
        return self.space.gradient(self.full_gradient)


class Estimator(Declared):
    """The batch's gradient itself, and the interface of every other estimator."""

    #: Whether each batch's gradient is also taken at the points in ``state["reference"]``.
    paired = False
    #: Whether a refresh first moves the parameters, to `restart`.
    relocates = False
    #: The entry in which ``lr="auto"`` keeps, or finds, the points of the last refresh or of
    #: the start. It is empty if pairs of gradients are all that it needs.
    anchor = "anchor"
    #: Whether the estimate is a running mean of batch gradients that forgets them at a fixed rate.
    averages = False
    needs, bounded = "entries", True

    def owns(self, key: str) -> bool:
        """Whether an entry of the state is this estimator's."""
        return key in self.carried or key in self.entries or (self.paired and key == "reference")

    def starts_at_zero(self, options: Options) -> bool:
        """Whether a state of zeros gives the same first step as no state."""
        return type(self) is Estimator

    def gain(self, options: Options) -> float:
        """How many times as long as the batch's gradient the estimate may well be.

        One that knows of the full gradient, or adds gradients up, can be long where that is short.
        """
        return 1.0 if type(self) is Estimator else _USUAL_GAIN

    def at_reference(self, state: State) -> Tensor:
        """The estimate at the reference points."""
        return state["estimate"]

    def init_state(self, sample: Sample, options: Options) -> State:
        return {}

    def update(self, sample: Sample, state: State, options: Options) -> tuple[Tensor, State]:
        """The estimate, and the entries of the state that change. Writes to no argument."""
        return sample.riemannian, {}

    def forget(self, state: State) -> State:
        """The part of the state that outlives a period."""
        return state

    def rest(self, space: Space, state: State, refreshed: bool) -> State:
        """The whole state after a step in which these parameters had no gradient."""
        return dict(state)

    def restart(self, space: Space, state: State) -> Tensor:
        """The points from which a new period starts."""
        return space.point
