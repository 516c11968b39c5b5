"""The arithmetic of ``lr="auto"``, on one group's scalars. It never branches on one.

The step is c / L. L² is a running mean of |g(x) - T g(x_ref)|² / |x - x_ref|², both gradients on
one batch. Only ratios of like quantities meet constants, so the loss has no scale.
"""

import math
from typing import NamedTuple

from rsto_torch.kernels.reference.scalars import Scalar, constant, larger, smaller, where, within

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

Tuning = dict[str, Scalar]

#: What `restrain` knows before it has seen a loss.
UNRESTRAINED = {"limit": LARGEST / NOISY, "level": math.inf, "highest": -math.inf}


class Extent(NamedTuple):
    """Squared lengths of a group's points, its direction, and the batch's scaled gradient."""

    size: Scalar
    length: Scalar
    slope: Scalar


class Pair(NamedTuple):
    """One batch's gradient difference y over a move s, in the preconditioner's metric."""

    rise: Scalar  # <y, y>
    bend: Scalar  # <y, s>
    run: Scalar  # <s, s>
    distance: Scalar  # <s, s> in the manifold's own metric
    gradient: Scalar  # <g, g>


class Travel(NamedTuple):
    """Squared distances from the start, to first order."""

    plain: Scalar  # of flat points, and those of a fixed norm
    curved: Scalar  # of the others, where the first order may be far too long
    curved_size: Scalar


def start(extent: Extent, paired: bool) -> Tuning:
    """The state of the first step."""
    zeros = dict.fromkeys(("weight", "doubt", "erratic", "elapsed", "smoothness", "curvature"), 0.0)
    fixed = {**zeros, **UNRESTRAINED, "gain": 1.0}
    return {
        **{key: constant(value, extent.size) for key, value in fixed.items()},
        "step": _probe(extent),
        "slopes": extent.slope,
        "first_size": larger(extent.size, 1),
        **({} if paired else {"reach": FIRST_MOVE**2 * where(extent.size > 0, extent.size, 1.0)}),
    }


def _probe(extent: Extent) -> Scalar:
    """A step that moves far enough to measure; 0 while there is no slope to go by.

    The batch's gradient keeps it short at an optimum, where the direction is only rounding.
    """
    move = FIRST_MOVE * where(extent.size > 0, extent.size, 1.0) ** 0.5
    slope = larger(extent.slope, extent.length)
    return where(slope > 0, move / slope**0.5, 0.0)


def measure(state: Tuning, pair: Pair, extent: Extent, count: Scalar, eps: float) -> Tuning:
    """Take one pair into the means of L² and of the curvature, unless it is only rounding."""
    size = extent.size
    valid = pair.distance > size * (SHORTEST_MEASURED * eps) ** 2
    weight = where(valid, MEMORY * state["weight"] + 1, state["weight"])
    means = {
        key: where(valid, state[key] + (seen / pair.run - state[key]) / weight, state[key])
        for key, seen in (("smoothness", pair.rise), ("curvature", pair.bend))
    }
    # A gradient that is not vanishing has changed noticeably, and far more than the point has.
    change = pair.rise / pair.gradient
    erratic = (change > 1 / ERRATIC) & (change > ERRATIC * pair.distance / size)
    erratic = erratic & (10 * count * extent.slope > state["slopes"])
    return {**state, **means, "weight": weight, "erratic": where(erratic, constant(1, size), 0.0)}


def choose(state: Tuning, extent: Extent, count: Scalar, decay: Scalar) -> Tuning:
    """The next step, before the method's own ``decay`` multiplies it."""
    smoothness, curvature = state["smoothness"], state["curvature"]
    # The share of L² that the mean curvature along the moves explains is not noise.
    share = where(smoothness > 0, curvature * curvature / smoothness, 0.0)
    coefficient = state["gain"] * (NOISY**-2 + share * (EXACT**-2 - NOISY**-2)) ** -0.5
    measured = smaller(coefficient, LARGEST) * smoothness**-0.5
    # Kinks and noise make L grow as moves shrink, so c / L alone would shrink without end. They
    # do not bias the curvature, so where that allows it the step stays above AdaGrad's.
    size, slopes = larger(extent.size, 1) ** 0.5, state["slopes"] + extent.slope
    floor = smaller(FLOOR_MOVE / decay * size * slopes**-0.5, EXACT / abs(curvature))
    floor = floor * smaller(state["gain"], 1)
    # Without curvature only this bounds the step. The radius may grow, but not exponentially.
    radius = LONGEST_MOVE * smaller(size, state["first_size"] ** 0.5 * count**2)
    grown = where(state["step"] > 0, GROWTH * state["step"], _probe(extent))
    step = smaller(smaller(larger(measured, floor), grown), radius * extent.length**-0.5)
    doubtful = (share < 0.02) & ((step > 2 * measured) | (state["erratic"] > 0))
    doubt = (1 - PATIENCE) * state["doubt"]
    return {
        **state,
        "step": where(extent.length > 0, step, state["step"]),
        "slopes": slopes,
        "doubt": where(doubtful, doubt + PATIENCE, doubt),
    }


def follow(
    state: Tuning, pair: Pair, extent: Extent, count: Scalar, eps: float, power: float
) -> Tuning:
    """An ordinary step of a two-gradient method, whose own decay is count**-power."""
    return choose(measure(state, pair, extent, count, eps), extent, count, count**-power)


def by_distance(state: Tuning, extent: Extent, travel: Travel, decay: Scalar) -> Tuning:
    """The next step of a method that has no pairs, which already has its ``decay``.

    It is the furthest that the points have been from their start, over the root of the summed
    squares of all gradients (Ivgi, Hinder and Carmon's DoG).
    """
    distance = travel.plain + smaller(travel.curved, LONGEST_MOVE**2 * travel.curved_size)
    reach, slopes = larger(state["reach"], distance), state["slopes"] + extent.slope
    step = where(slopes > 0, (reach / slopes) ** 0.5 / decay, 0.0)
    return {**state, "step": step, "reach": reach, "slopes": slopes}


def review(state: Tuning, pace: Scalar, distance: Scalar, multiplier: Scalar) -> Tuning:
    """Correct c at a refresh, by how the full gradient's step compares with the last period's.

    ``pace`` is <that step per unit of step size, the period's whole move>, and ``distance`` the
    squared length of that move. Their ratio, times the period's summed steps, is 1 if the slope
    is undiminished (steps were too short), and negative if noise or overshoot must be undone.
    """
    verdict = within(where(distance > 0, pace * state["elapsed"] / distance, 0.0), -1, 1)
    # Steps that a scheduler has shortened are meant to be short.
    verdict = where(verdict > 0, smaller(verdict * multiplier, verdict), verdict)
    gain = within(state["gain"] * 2.0**verdict, 1 / 16, LARGEST / NOISY)
    return {**state, "gain": gain, "elapsed": constant(0, gain)}


def restrain(state: Tuning, level: Scalar, before: Scalar, eps: float) -> Tuning:
    """Cut c, and keep it from growing back soon, if the objective has risen since the last refresh.

    The gradients at a period's two ends do not show this: on a network they can look healthy on
    both sides of a collapse. The rise is weighed against the descent so far, so that the noise of
    a large batch or of dropout does little. ``before`` is the gain that the period ran with.
    """
    last = state["level"]
    rise = level - last - SHORTEST_MEASURED * eps * abs(last)
    setback = where(rise > 0, within(rise / (SETBACK * (state["highest"] - last)), 0, 1), 0.0)
    limit = smaller(state["limit"] * RECOVERY, LARGEST / NOISY)
    limit = larger(limit * smaller(before / 2 / limit, 1) ** setback, LEAST_LIMIT)
    gain, highest = smaller(state["gain"], limit), larger(state["highest"], level)
    return {**state, "gain": gain, "limit": limit, "level": level, "highest": highest}
