"""The order of attack: plain Newton for the batch, then slower methods for what is left."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from rsto_torch.kernels import BACKENDS
from rsto_torch.manifolds._split import WHOLE, Split
from rsto_torch.prox._dual import Dual, EntryDual, dual_of
from rsto_torch.prox._interior import interior_point
from rsto_torch.prox._newton import Newton, Outcome
from rsto_torch.prox._penalties import L1, Penalty, Step, acts_as

MAX_ITERATIONS = 500
# The Newton steps of `solve_fixed`, and the most conjugate gradients in each. From `_WIDE` columns
# on, each of those costs a third of a plain step, and in float32 a few gain nearly all there is.
_FIXED, _FIXED_IF_WIDE, _WIDE = (4, 60), (3, 4), 128
_PATIENCE = 15  # with the plain steps, where the Hessian is dense
TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-13}
# An optimizer retracts the direction at once, which removes a small normal part.
_OPTIMIZER_TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-13}


class ProxResult(NamedTuple):
    """The result of `tangent_prox`, for `x` of shape (..., n, p) and r = min(n, p).

    Attributes:
        direction: The minimiser, of the shape of `x`.
        multiplier: The symmetric (..., r, r) multiplier of the tangency constraint. Pass it as the
            next call's `warm_start`.
        iterations: The Newton steps that each matrix took, at least 1. Shape (...).
        converged: Whether each matrix met the tolerance. Shape (...).
    """

    direction: Tensor
    multiplier: Tensor
    iterations: Tensor
    converged: Tensor


def solve(
    x: Tensor,
    v: Tensor,
    step: Step,
    penalty: Penalty,
    warm_start: Tensor | None,
    fused: bool = False,
    split: Split = WHOLE,
) -> ProxResult:
    """`tangent_prox` for optimizers: `x` is (B, rows, cols), and nothing is checked.

    The caller has turned off autograd and reduced precision. A tensor `step` is () or (B, 1, 1).
    If `v` is not finite the whole direction is NaN. `split` may divide the long side: every choice
    then follows from sums, so the ranks make it alike.
    """
    if fused and (found := _compiled(x, v, step, penalty, warm_start)) is not None:
        return found
    result, remaining = solve_quietly(
        x, v, step, penalty, warm_start, _OPTIMIZER_TOLERANCE[x.dtype], MAX_ITERATIONS, split=split
    )
    if remaining > 0:
        warn_unconverged(remaining, len(x), penalty, "Lower lr, gamma or the penalty's weight")
    return result


def _compiled(
    x: Tensor, v: Tensor, step: Step, penalty: Penalty, warm_start: Tensor | None
) -> ProxResult | None:
    """The plain Newton steps for L1, matrix by matrix. The few that they leave are solved again."""
    count, p = len(x), min(x.shape[1:])
    if not (isinstance(penalty, L1) and acts_as(penalty, L1)) or p > Dual.dense_limits[0]:
        return None
    direction, multiplier = torch.empty_like(x), x.new_empty(count, p, p)
    steps, iterations, active = x.new_empty(3, count, 1, 1).unbind()
    steps[:] = step
    tall = [a if x.shape[1] >= x.shape[2] else a.mT for a in (x, direction, v)]
    tensors = *tall, warm_start, multiplier, steps, iterations, active
    numbers = penalty.mu, _OPTIMIZER_TOLERANCE[x.dtype], _PATIENCE
    if not BACKENDS[x.device.type].newton(tensors, *numbers):
        return None
    result = ProxResult(direction, multiplier, iterations.view(-1).long(), active.view(-1) == 0)
    if not result.converged.all():
        hard = ~result.converged
        again = solve(x[hard], v[hard], steps[hard], penalty, multiplier[hard])
        direction[hard], multiplier[hard] = again.direction, again.multiplier
        result.iterations[hard] += again.iterations
        result.converged[hard] = again.converged
    return result


def solve_fixed(
    x: Tensor, v: Tensor, step: Step, penalty: Penalty, warm_start: Tensor | None
) -> ProxResult:
    """`solve` in a fixed number of Newton steps, with no read. A start of zero counts as none.

    The direction is made tangent even if they have not converged.
    """
    newton, tall = _plain_newton(x, v, step, penalty, _OPTIMIZER_TOLERANCE[x.dtype])
    start = newton.cold_start()
    if warm_start is not None:
        start = torch.where(warm_start.any((1, 2), keepdim=True), warm_start * step, start)
    steps, most = _FIXED_IF_WIDE if newton.p >= _WIDE and x.dtype is torch.float32 else _FIXED
    point = newton.run_fixed(start, steps, most)
    move = point.move - torch.bmm(point.residual, newton.dual.x)
    iterations = torch.full((len(x),), steps, device=x.device)
    converged = newton.unconverged(point).view(-1) == 0
    return ProxResult(move.mT if tall else move, point.multiplier / step, iterations, converged)


def _plain_newton(
    x: Tensor, v: Tensor, step: Step, penalty: Penalty, tol: float, split: Split = WHOLE
) -> tuple[Newton, bool]:
    """The iteration on wide matrices, and whether the given ones are tall."""
    rows, columns = split.sides(x)
    tall = rows >= columns
    x, v = (x.mT.contiguous(), v.mT) if tall else (x.contiguous(), v)
    descent = torch.empty_like(x).copy_(v).mul_(-step)
    dual = dual_of(x, step, penalty, tall, x.dtype, split)
    return Newton(dual, descent, tol, careful=False), tall


def warn_unconverged(remaining: float, total: int, penalty: Penalty, fix: str) -> None:
    """Say that some directions are not the minimiser."""
    warnings.warn(
        f"The proximal subproblem with {type(penalty).__name__} did not converge for "
        f"{remaining:.0f} of {total} matrices; their directions are tangent but not optimal. The "
        "usual cause is a step so long that the penalty zeroes nearly everything, or a custom "
        f"penalty that is not convex or has a wrong prox_jacobian. {fix}, or use float64.",
        RuntimeWarning,
        stacklevel=3,
    )


def solve_quietly(
    x: Tensor,
    v: Tensor,
    step: Step,
    penalty: Penalty,
    warm_start: Tensor | None,
    tol: float,
    max_iterations: int,
    strict: bool = False,
    split: Split = WHOLE,
) -> tuple[ProxResult, float]:
    """Return the result and the number of unconverged matrices, NaN if the data is not finite.

    With `strict`, a residual above `tol` is not excused as rounding error.
    """
    newton, tall = _plain_newton(x, v, step, penalty, tol, split)
    x, v = newton.dual.x, v.mT if tall else v
    start = newton.cold_start() if warm_start is None else warm_start * step
    # Beyond the dense limit the careful steps cost far more, so the plain ones get longer.
    patience = 40 if newton.triangle is None else _PATIENCE
    multiplier, move, iterations, active, steps, remaining = newton.run(
        start, min(patience, max_iterations)
    )

    if remaining > 0 and steps + 2 <= max_iterations:
        # The count is already on the host, so selecting these matrices needs no further read.
        hard = active.view(-1).topk(int(remaining)).indices
        dtype = x.dtype if x.device.type == "mps" else torch.float64
        hard_step = step
        if isinstance(step, Tensor):
            hard_step = step.expand_as(active)[hard].to(dtype)
        dual = dual_of(x[hard].to(dtype), hard_step, penalty, tall, x.dtype, split)
        careful = Newton(dual, v[hard].to(dtype) * -hard_step, tol, careful=True)
        outcome = _persist(careful, multiplier[hard].to(dtype), max_iterations - steps, strict)
        multiplier[hard], move[hard] = outcome.multiplier.to(x.dtype), outcome.move.to(x.dtype)
        active[hard] = outcome.active.to(x.dtype)
        iterations[hard] += outcome.iterations.to(x.dtype)
        remaining = outcome.remaining

    if math.isnan(remaining):
        move, active = torch.full_like(move, math.nan), torch.ones_like(active)
    elif remaining:
        # Each pass multiplies the normal part by the distance of x from the manifold.
        for _ in range(8):
            move = move - torch.bmm(active * newton.residual(move), x)
    converged = active.view(-1) == 0
    direction = move.mT if tall else move
    return ProxResult(
        direction, multiplier / step, iterations.view(-1).long(), converged
    ), remaining


def _persist(newton: Newton, start: Tensor, budget: int, strict: bool) -> Outcome:
    """Careful Newton steps (for L1, around the interior-point method), then one to polish."""
    dual, triangle, budget = newton.dual, newton.triangle, budget - 1
    if isinstance(dual, EntryDual) and triangle is not None:
        # These two steps finish a problem that only lacked precision.
        outcome = newton.run(start, min(2, budget))
        if outcome.remaining > 0 and outcome.steps < budget:
            outcome = interior_point(newton, dual, triangle, outcome, min(60, budget))
        if outcome.remaining > 0 and outcome.steps < budget:
            outcome = newton.run(outcome, budget)
    else:
        outcome = newton.run(start, budget)
    move, met = newton.polish(outcome.multiplier)
    if strict and not math.isnan(outcome.remaining):
        active = outcome.active.maximum(~met)
        outcome = outcome._replace(active=active, remaining=active.sum().item())
    return outcome._replace(move=move, iterations=outcome.iterations + 1)
