"""The step of a learnt radius or scale, on any space that has one."""

from typing import Any

from torch import Tensor

from rsto_torch.kernels.reference.sizes import KEYS, Sums, size_step
from rsto_torch.manifolds._block_space import BlockSpace
from rsto_torch.manifolds._space import Space
from rsto_torch.optim._chunks.parts import each_part, spread
from rsto_torch.optim.estimators.base import State


def growth(
    space: Space, gradient: Tensor, state: State, count: Any, angle: Any
) -> tuple[Tensor, State]:
    """The share by which each new point is to grow, and the entries of the state that change."""
    if not isinstance(space, BlockSpace):
        sums = Sums(space.squared_norms(), space.along(gradient), space.block_squares(gradient))
        kept = [state[key] for key in KEYS if key in state]
        share, kept = size_step(sums, space.sized_sides(), kept, count, angle)
        return share, dict(zip(KEYS, kept, strict=True))
    changes, shares, gradients = State(), [], iter(space.cut(gradient))
    for part, own, old, new in each_part(space, state, changes):
        share, piece = own.point.real.new_zeros(()), next(gradients)
        if part.geometry.learns:
            share, entries = growth(own, piece, old, spread(count, part), spread(angle, part))
            new.update(entries)
        shares.append(share)
    return space.join(shares), changes
