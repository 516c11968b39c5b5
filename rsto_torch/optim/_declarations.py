"""What an estimator or a rule says of itself, which is all that the step knows of it."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

#: A test of a value, and the words for the values that pass it.
Requirement = tuple[Callable[[Any], bool], str]


def is_real(value: Any) -> bool:
    """Whether this is one finite number, or a tensor of one."""
    if isinstance(value, Tensor):
        return value.numel() == 1 and math.isfinite(value)
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def one_of(*choices: Any) -> Requirement:
    """The requirement to be one of these."""
    return lambda value: value in choices, f"one of {choices}"


NON_NEGATIVE: Requirement = (lambda v: is_real(v) and v >= 0, "a finite number, 0 or more")
FRACTION: Requirement = (lambda v: is_real(v) and 0 <= v <= 1, "a number from 0 to 1")
DECAY: Requirement = (lambda v: is_real(v) and 0 <= v < 1, "a number from 0 to below 1")
TWO_DECAYS: Requirement = (
    lambda v: isinstance(v, tuple | list) and len(v) == 2 and all(map(DECAY[0], v)),
    "two numbers from 0 to below 1",
)
FLAG = one_of(False, True)


class Option(NamedTuple):
    """An option that an estimator or a rule reads from each group.

    Attributes:
        default: Its value where neither the constructor nor the group gives one.
        is_valid: Says whether a value is allowed.
        wanted: The allowed values in words, for the error message.
    """

    default: Any
    is_valid: Callable[[Any], bool] = lambda value: True
    wanted: str = "another value"


#: Options that several rules take.
BETAS, EPS = Option((0.0, 0.999), *TWO_DECAYS), Option(1e-8, *NON_NEGATIVE)


class Declared:
    """The declarations that estimators and rules share.

    A subclass may have changed the equation, so it inherits neither `needs` nor `bounded`.
    """

    #: Its options, by name.
    takes: Mapping[str, Option] = {}
    #: The entries of the state that are tangent vectors, to be carried along each move.
    carried: tuple[str, ...] = ()
    #: Its other entries.
    entries: tuple[str, ...] = ()
    #: How much of a weight it must see at once. With ``"entries"`` it treats each entry of a plain
    #: weight alone, and takes any other sum through the space. With ``"sums"`` it takes them all
    #: through ``space.split``, and with ``"gram"`` one of those is a Gram matrix.
    needs = "matrices"
    #: Whether it never fails, and gives a finite result, while gradients and state are moderate.
    bounded = False
    #: Whether its `init_state` is for its own ``update``.
    declares_state = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.needs = vars(cls).get("needs", "matrices")
        cls.bounded = vars(cls).get("bounded", False)
        if "init_state" in vars(cls) or "update" in vars(cls):
            cls.declares_state = "init_state" in vars(cls)

    def init_state(self, sample: Any, options: Mapping[str, Any]) -> dict[str, Tensor]:
        """A tensor of the shape and dtype of each entry that ``update`` keeps under these options.

        The sample has no matrix, so this costs nothing.
        """
        return {}

    def is_bounded(self, options: Mapping[str, Any]) -> bool:
        """`bounded`, under a group's present options."""
        return self.bounded
