"""The arithmetic of ``lr="auto"``, on one group's scalars. It never reads one to the host.

The step is c / L. L² is a running mean of |g(x) - T g(x_ref)|² / |x - x_ref|², both gradients on
one batch. Only ratios of like quantities meet constants, so the loss has no scale.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rsto_torch.optim.estimators.base import State

FIRST_MOVE = 0.01  # as shares of the parameters' size
LONGEST_MOVE = 0.5
FLOOR_MOVE = 0.07
GROWTH = 3.0  # of the step, from one step to the next
MEMORY = 0.9
SHORTEST_MEASURED = 100.0  # in roundings of the parameters
NOISY = 0.25  # c where the curvature differs from batch to batch
EXACT = 0.5  # c where it does not
LARGEST = 1.0
PATIENCE = 0.02  # the rate at which doubt builds up and fades
ALARM = 0.6
ERRATIC = 200.0
SETBACK = 0.02  # the rise in a period, as a share of all descent so far, that halves the step
LEAST_LIMIT = 0.5  # so that a noisy loss, which rises half of the time, cannot stall the run
RECOVERY = 1.05  # of the limit that a setback has put on c, in each period


class Extent(NamedTuple):
    """Squared lengths of a group's points, its direction, and the batch's scaled gradient."""

    size: Tensor
    length: Tensor
    slope: Tensor


class Pair(NamedTuple):
    """One batch's gradient difference y over a move s, in the preconditioner's metric."""

    rise: Tensor  # <y, y>
    bend: Tensor  # <y, s>
    run: Tensor  # <s, s>
    distance: Tensor  # <s, s> in the manifold's own metric
    gradient: Tensor  # <g, g>


def start(extent: Extent) -> State:
    """The state of the first step."""
    zero = torch.zeros_like(extent.size)
    return {
        **dict.fromkeys(("weight", "doubt", "erratic", "elapsed"), zero),
        "means": zero.new_zeros(2),
        "gain": zero + 1,
        "step": _probe(extent),
        "slopes": extent.slope,
        "first_size": extent.size.clamp_min(1),
    }


def _probe(extent: Extent) -> Tensor:
    """A step that moves far enough to measure; 0 while there is no slope to go by.

    The batch's gradient keeps it short at an optimum, where the direction is only rounding.
    """
    move = FIRST_MOVE * torch.where(extent.size > 0, extent.size, 1).sqrt()
    slope = extent.slope.maximum(extent.length)
    return torch.where(slope > 0, move / slope.sqrt(), 0)


def measure(state: State, pair: Pair, extent: Extent, count: int) -> State:
    """Take one pair into the means of L² and of the curvature, unless it is only rounding."""
    size = extent.size
    valid = pair.distance > size * (SHORTEST_MEASURED * torch.finfo(size.dtype).eps) ** 2
    weight = torch.where(valid, MEMORY * state["weight"] + 1, state["weight"])
    seen = torch.stack([pair.rise, pair.bend]) / pair.run
    means = torch.where(valid, state["means"].lerp(seen, 1 / weight), state["means"])
    # A gradient that is not vanishing has changed noticeably, and far more than the point has.
    change = pair.rise / pair.gradient
    erratic = (change > 1 / ERRATIC) & (change > ERRATIC * pair.distance / size)
    erratic = erratic & (10 * count * extent.slope > state["slopes"])
    return {**state, "weight": weight, "means": means, "erratic": erratic.to(size.dtype)}


def choose(state: State, extent: Extent, count: int, decay: float) -> State:
    """The next step, before the method's own ``decay`` multiplies it."""
    smoothness, curvature = state["means"].unbind()
    # The share of L² that the mean curvature along the moves explains is not noise.
    share = (curvature.square() / smoothness).nan_to_num(0)
    coefficient = state["gain"] * (NOISY**-2 + share * (EXACT**-2 - NOISY**-2)).rsqrt()
    measured = coefficient.clamp(max=LARGEST) * smoothness.rsqrt()
    # Kinks and noise make L grow as moves shrink, so c / L alone would shrink without end. They
    # do not bias the curvature, so where that allows it the step stays above AdaGrad's.
    size, slopes = extent.size.clamp_min(1).sqrt(), state["slopes"] + extent.slope
    floor = (FLOOR_MOVE / decay * size * slopes.rsqrt()).minimum(EXACT / curvature.abs())
    floor = floor * state["gain"].clamp(max=1)
    # Without curvature only this bounds the step. The radius may grow, but not exponentially.
    radius = LONGEST_MOVE * size.minimum(state["first_size"].sqrt() * count**2)
    grown = torch.where(state["step"] > 0, GROWTH * state["step"], _probe(extent))
    step = measured.maximum(floor).minimum(grown).minimum(radius * extent.length.rsqrt())
    doubtful = (share < 0.02) & ((step > 2 * measured) | (state["erratic"] > 0))
    return {
        **state,
        "step": torch.where(extent.length > 0, step, state["step"]),
        "slopes": slopes,
        "doubt": state["doubt"].lerp(doubtful.to(step.dtype), PATIENCE),
    }


def review(state: State, pace: Tensor, distance: Tensor, multiplier: float) -> State:
    """Correct c at a refresh, by how the full gradient's step compares with the last period's.

    ``pace`` is <that step per unit of step size, the period's whole move>, and ``distance`` the
    squared length of that move. Their ratio, times the period's summed steps, is 1 if the slope
    is undiminished (steps were too short), and negative if noise or overshoot must be undone.
    """
    verdict = torch.where(distance > 0, pace * state["elapsed"] / distance, 0).clamp(-1, 1)
    # Steps that a scheduler has shortened are meant to be short.
    verdict = torch.where(verdict > 0, verdict * min(multiplier, 1.0), verdict)
    gain = (state["gain"] * verdict.exp2()).clamp(1 / 16, LARGEST / NOISY)
    return {**state, "gain": gain, "elapsed": torch.zeros_like(gain)}


def restrain(state: State, level: Tensor, before: Tensor) -> State:
    """Cut c, and keep it from growing back soon, if the objective has risen since the last refresh.

    The gradients at a period's two ends do not show this: on a network they can look healthy on
    both sides of a collapse. The rise is weighed against the descent so far, so that the noise of
    a large batch or of dropout does little. ``before`` is the gain that the period ran with.
    """
    gain, last = state["gain"], state.get("level", level)
    highest = state.get("highest", level).maximum(last)
    rise = level - last - SHORTEST_MEASURED * torch.finfo(level.dtype).eps * last.abs()
    setback = (rise / (SETBACK * (highest - last))).nan_to_num(0).clamp(0, 1)
    limit = (state.get("limit", torch.full_like(gain, torch.inf)) * RECOVERY).clamp(
        max=LARGEST / NOISY
    )
    limit = (limit * (before / 2 / limit).clamp(max=1) ** setback).clamp_min(LEAST_LIMIT)
    return {
        **state,
        "gain": gain.minimum(limit),
        "limit": limit,
        "level": level,
        "highest": highest,
    }
