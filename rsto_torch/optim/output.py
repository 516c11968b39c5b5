"""The iterate that the papers' theorems are about."""

import random
from typing import Any, Self

import torch
from torch import Tensor

from rsto_torch.optim._hosts import dcp


class UniformIterate:
    """Keep one of an optimizer's iterates, each with equal probability, in one copy's memory.

    The candidates are the points that steps arrive at from now on; a skipped step adds none. The
    global random generators are not used. As a context manager it detaches itself at the end.

    Attributes:
        count: How many iterates there have been.
        index: Which of them is kept, from 1; 0 before any step.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, *, seed: int | str = 0) -> None:
        self.count, self.index = 0, 0
        self._optimizer, self._seed = optimizer, seed
        self._points: list[Tensor] = []
        self._skipped = 0
        self._hooks = [
            optimizer.register_step_pre_hook(self._before_step),
            optimizer.register_step_post_hook(self._after_step),
        ]

    def _parameters(self) -> list[Tensor]:
        return [each for group in self._optimizer.param_groups for each in group["params"]]

    def _before_step(self, optimizer: Any, *_: Any) -> None:
        self._skipped = getattr(optimizer, "skipped_steps", 0)

    def _after_step(self, optimizer: Any, *_: Any) -> None:
        if getattr(optimizer, "skipped_steps", 0) > self._skipped:
            return
        if not optimizer.state and dcp.is_priming():
            return
        self.count += 1
        # Seeded by the count, so that a checkpoint needs no generator's state.
        if random.Random(f"{self._seed}/{self.count}").randrange(self.count) == 0:
            self.index = self.count
            self._points = [each.detach().clone() for each in self._parameters()]

    @torch.no_grad()
    def load(self) -> None:
        """Overwrite the optimizer's parameters with the kept iterate."""
        if not self.count:
            raise RuntimeError("No iterate has been kept yet. Call load() after a step.")
        parameters = self._parameters()
        if [each.shape for each in parameters] != [each.shape for each in self._points]:
            raise RuntimeError(
                "The optimizer's parameters are not those of the kept iterate. "
                "Build a new UniformIterate after add_param_group."
            )
        for parameter, point in zip(parameters, self._points, strict=True):
            parameter.copy_(point)

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run needs to make the same choice."""
        return {"seed": self._seed, "count": self.count, "index": self.index, "kept": self._points}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from ``state_dict()``."""
        self._seed, self.count, self.index = state["seed"], state["count"], state["index"]
        self._points = list(state["kept"])

    def close(self) -> None:
        """Stop watching the optimizer. The kept iterate can still be loaded."""
        for hook in self._hooks:
            hook.remove()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
