"""Moves that cannot fail once their inputs have been checked, and so are written as they are made.

Nothing of the model's size is then held. The reference is the step that proposes, reaches its
verdict and only then writes.
"""

from typing import Any

from torch import Tensor

from rsto_torch.optim._chunks.base import Whole
from rsto_torch.optim._engine.auto import Sums

#: The factor on the estimates, for each value of ``max_grad_norm``.
Clips = dict[float, Tensor]


class Move:
    """That of some like chunks of one group. A step calls its methods in this order.

    Attributes:
        largest: About the most bytes that it holds at once.
    """

    chunks: list[Whole]
    largest = 0

    def check(self) -> list[Any]:
        """Errors that are all below 1 if it is safe, from one pass that writes nothing."""
        raise NotImplementedError

    def squares(self) -> list[Tensor]:
        """Terms of the estimate's squared norm, if that is to be clipped."""
        raise NotImplementedError

    def sums(self, clips: Clips, period: int | None) -> Sums | None:
        """What ``lr="auto"`` measures, if that sets its step."""

    def finish(self, clips: Clips) -> None:
        """Once its step is known, do what may still fail, and tell the verdict."""

    def reserve(self, clips: Clips) -> None:
        """Allocate what it needs, before any move writes."""
        raise NotImplementedError

    def write(self, good: Any) -> None:
        """Take it, unless ``good`` is a tensor that says no."""
        raise NotImplementedError

    def record(self) -> None:
        """The step has been good."""
