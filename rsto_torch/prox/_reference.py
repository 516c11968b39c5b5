"""The solver in plain torch: Newton for the batch, then slower methods for what is left."""

import math

import torch
from torch import Tensor

from rsto_torch.manifolds._linalg import gram_distance, sym
from rsto_torch.prox._dual import EntryDual, dual_of
from rsto_torch.prox._interior import interior_point
from rsto_torch.prox._newton import Newton, Outcome
from rsto_torch.prox._problem import PATIENCE, Limits, Problem, ProxResult


def by_newton(problem: Problem, limits: Limits) -> tuple[ProxResult, float]:
    """The result and the number of unconverged matrices, which is NaN if the data is not finite."""
    (x, v, step, penalty, start, split), (tol, max_iterations, strict, farthest) = problem, limits
    if farthest < math.inf:  # bad values become NaN, which the first read reports
        valid = (gram_distance(x).view(-1, 1, 1) <= farthest) & (step > 0)
        v, start = (
            v * torch.where(valid, 1.0, math.nan).to(v),
            None if start is None else sym(start),
        )
    rows, columns = split.sides(x)
    tall = rows >= columns
    x, v = (x.mT.contiguous(), v.mT) if tall else (x.contiguous(), v)
    descent = torch.empty_like(x).copy_(v).mul_(-step)
    newton = Newton(dual_of(x, step, penalty, tall, x.dtype, split), descent, tol, careful=False)
    start = newton.cold_start() if start is None else start * step
    # Beyond the dense limit the careful steps cost far more, so the plain ones get longer.
    patience = PATIENCE[newton.triangle is not None]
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
