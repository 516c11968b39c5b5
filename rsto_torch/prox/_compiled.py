"""The plain Newton steps in a kernel, matrix by matrix: in Triton, or in C++."""

import math
from functools import partial
from typing import Any

import torch

from rsto_torch import kernels
from rsto_torch.kernels.trial import disagreement
from rsto_torch.manifolds._orthonormalize import orthonormalize
from rsto_torch.manifolds._space import Route
from rsto_torch.prox._dual import Dual
from rsto_torch.prox._penalties import L1, L21, Penalty, acts_as
from rsto_torch.prox._problem import PATIENCE, Limits, Means, Problem, ProxResult
from rsto_torch.prox._reference import by_newton

_CAPTURED_PATIENCE = 200  # nothing else could take over


def is_grouped(penalty: Penalty, rows: int, columns: int) -> bool | None:
    """False for `L1`, and True for `L21` whose groups lie along the short side. Otherwise None."""
    if isinstance(penalty, L21) and acts_as(penalty, L21):
        return penalty.dim == (-1 if rows >= columns else -2) or None
    return False if isinstance(penalty, L1) and acts_as(penalty, L1) else None


def by_triton(problem: Problem, limits: Limits, means: Means) -> ProxResult | None:
    """None if there is no such kernel."""
    x, v, step, penalty, start, split = problem
    grouped = is_grouped(penalty, *x.shape[1:])
    if grouped is None or split.divided or limits.max_iterations < 2 * PATIENCE[False]:
        return None
    kernel = kernels.for_subproblem(x, grouped, means.captured, _fault, means.strict)
    most = _CAPTURED_PATIENCE if means.captured else PATIENCE[False]
    numbers = limits.tol, min(limits.farthest, 1e30), most
    return kernel and ProxResult(*kernel(x, v, step, penalty.mu, start, numbers))  # type: ignore[attr-defined]


def _fault(kernel: Any) -> str | None:
    """What is wrong with it on one made-up problem, in which about a fifth of x is zeroed."""
    (rows, columns), dice = kernel.sides, torch.Generator(kernel.device).manual_seed(0)
    (short, long), wide = sorted(kernel.sides), rows < columns
    draw = partial(torch.randn, generator=dice, dtype=torch.float32, device=kernel.device)
    x = orthonormalize(draw(1, long, short), Route.SAFE).point
    x, v = x.mT if wide else x, draw(1, rows, columns) / long**0.5
    penalty = L21(math.sqrt(short / long), -1 - wide) if kernel.grouped else L1(long**-0.5)
    found = ProxResult(*kernel(x, v, 0.3, penalty.mu, None, (1e-5, 1.0, PATIENCE[False])))
    right = by_newton(Problem(x, v, 0.3, penalty), Limits(1e-5))[0]
    if not found.converged:
        return "does not converge"
    return disagreement(x + found.direction, x + right.direction, x, 2e-3)


def by_cpp(problem: Problem, limits: Limits) -> ProxResult | None:
    """None if there is no such kernel."""
    x, v, step, penalty, start, _ = problem
    count, p = len(x), min(x.shape[1:])
    if not (isinstance(penalty, L1) and acts_as(penalty, L1)) or p > Dual.dense_limits[0]:
        return None
    direction, multiplier = torch.empty_like(x), x.new_empty(count, p, p)
    steps, iterations, active = x.new_empty(3, count, 1, 1).unbind()
    steps[:] = step
    tall = [a if x.shape[1] >= x.shape[2] else a.mT for a in (x, direction, v)]
    tensors = *tall, start, multiplier, steps, iterations, active
    if not kernels.BACKENDS[x.device.type].newton(tensors, penalty.mu, limits.tol, PATIENCE[True]):
        return None
    return ProxResult(direction, multiplier, iterations.view(-1).long(), active.view(-1) == 0)
