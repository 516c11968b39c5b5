"""The step size of each stack, in one step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rsto_torch.manifolds._space import Geometry
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._groups.checks import Group


@dataclass(slots=True)
class Settings:
    """What a step is to be like.

    Attributes:
        rates: They take the place of each group's ``lr``, unless they are None.
        refreshes: Whether it has taken the gradient over all data.
        holds: Whether the optimizer will read every proposal.
    """

    groups: list[Group]
    rates: list[Any] | None
    size_of: Callable[[Geometry, Any, Group], Any]
    refreshes: bool
    holds: bool

    def size(self, stack: Stack, count: Any) -> Any:
        """Its step, after ``count`` steps."""
        group = self.groups[stack.group]
        if self.rates is not None:
            group = {**group, "lr": self.rates[stack.group]}
        return self.size_of(stack.geometry, count, group)
