"""The step of a learnt radius or scale: Adam on its logarithm, apart from the direction.

While the direction is still noisy, the gradient asks for a size that is too small to learn well
with. A free matrix escapes that, since each step adds to its norm as in Pythagoras's theorem. So a
learnt size gets such a growth too. It vanishes with the square of the angle. It is added only in
the steps whose gradient agrees, so a steady gradient still leads to the best size.

A logarithm serves only middling sizes. A norm below 1 moves by sums and not by factors, or it
would take too long to leave zero. A large one moves as a free matrix's norm does, or a slight slope
would make it grow exponentially.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

#: The entries of the state.
KEYS = ("size_avg", "size_avg_sq")
DECAYS = (0.8, 0.95)
SHARE = 1.0  # of the angle, as the logarithm's step
FREE_STEP = 4.0  # over the angle: the singular values of a free matrix's step
FASTEST_GROWTH = 4.0  # over the angle
LARGE = 4.0  # the mean squared singular value above which it slows down
#: A slope below this share of a random direction's is none. So it is before a normalisation.
FLAT = 0.015
EPS = 1e-8
#: A step keeps at least this share of a size, and shrinks none below `EPS`.
LEAST_SHARE = 0.25


class Sums(NamedTuple):
    """Inner products, for each slice or matrix that has a size of its own."""

    weight: Tensor  # with itself
    slope: Tensor  # of the weight and the gradient
    gradient: Tensor  # with itself


def size_step(
    sums: Sums, sides: tuple[int, ...], state: list[Tensor], count: Any, angle: Any
) -> tuple[Tensor, list[Tensor]]:
    """The share by which each size grows, and its new `KEYS`.

    Args:
        sums: At the point where the step begins.
        sides: The rows and columns of each slice.
        state: The entries, or none in the first step.
        count: The number of this step, from 1.
        angle: The step of the direction.
    """
    (first, second), entries, rank = DECAYS, sides[0] * sides[1], min(sides)
    inverse, length = sums.weight.rsqrt(), sums.gradient.sqrt()
    reach, active, steepest = inverse.clamp_min(1), length > EPS, length / inverse
    counts = (sums.slope.abs() > steepest * (FLAT / entries**0.5)).logical_and_(active)
    slope = (sums.slope * reach).mul_(counts)
    # Beyond this a square might overflow, and a bounded move must not fail.
    squares = slope.square().clamp_max_(1e36)
    if state:
        mean, squares = state[0].lerp(slope, 1 - first), state[1].lerp(squares, 1 - second)
    else:
        mean, squares = slope * (1 - first), squares * (1 - second)
    usual = (squares / (1 - second**count)).sqrt_().add_(EPS)
    smallness = inverse.square()  # times the rank, it is 1 over the mean squared singular value
    middling = (smallness * (LARGE * rank)).clamp_max_(1)
    rate = (usual / steepest).clamp_max_(1).mul_(inverse).mul_(FREE_STEP * rank**0.5)
    rate.addcmul_(middling, middling, value=SHARE).clamp_max_(SHARE)
    change = (mean / usual).mul_(rate).mul_(active) * (-angle / (1 - first**count))
    growth = (smallness * (FREE_STEP**2 * rank * angle)).clamp_max_(FASTEST_GROWTH).mul_(slope < 0)
    share = growth.mul_(angle).add_(change).clamp_(-1, 1).expm1_()
    share.addcmul_(change, reach).sub_(change)
    least = inverse.mul_(EPS).clamp_(LEAST_SHARE, 1).sub_(1)
    if entries > 1:
        return share.maximum(least), [mean, squares]
    # A single entry cannot turn, so it goes through zero. Its slope then has the other sign.
    share = torch.where(share < -2 - least, share, share.maximum(least))
    return share, [torch.where(share < -1, -mean, mean), squares]
