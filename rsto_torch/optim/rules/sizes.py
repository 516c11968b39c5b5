"""The step of a learnt radius or scale, which goes with any rule whose step is an angle."""

from typing import Any

from torch import Tensor

from rsto_torch.kernels.reference.sizes import KEYS, Sums, size_step
from rsto_torch.manifolds._space import Space
from rsto_torch.optim.estimators.base import State


def init_state(space: Space) -> State:
    """See `Declared.init_state`."""
    return dict.fromkeys(KEYS, space.squared_norms()) if space.learns(space.options) else {}


def growth(
    space: Space, state: State, gradient: Tensor, count: Any, angle: Any
) -> tuple[Tensor, State]:
    """The share by which each new point is to grow, and the entries of the state that change."""
    if not space.learns(space.options):
        return space.point.real.new_zeros(()), {}
    sums = Sums(space.squared_norms(), space.along(gradient), space.block_squares(gradient))
    kept = [state[key] for key in KEYS if key in state]
    share, kept = size_step(sums, space.sized_sides(), kept, count, angle)
    return share, dict(zip(KEYS, kept, strict=True))
