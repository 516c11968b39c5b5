"""The order of attack: a kernel if there is one, and the reference for what that leaves."""

import warnings

import torch
from torch import Tensor

from rsto_torch.prox._compiled import by_cpp, by_triton
from rsto_torch.prox._penalties import Penalty
from rsto_torch.prox._problem import PATIENCE, Limits, Means, Problem, ProxResult
from rsto_torch.prox._reference import by_newton

# An optimizer retracts the direction at once, which removes a small normal part.
_TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-13}


def solve(problem: Problem, means: Means) -> ProxResult:
    """`tangent_prox` for optimizers, in which nothing is checked.

    The caller has turned off autograd and reduced precision. If ``v`` is not finite, the direction
    is NaN or has not converged.
    """
    if means.captured and type(problem.x) is not Tensor:  # a compiler's stand-in
        from rsto_torch.prox._operator import recorded

        return recorded(solve, problem, means)
    result, remaining = solve_quietly(problem, Limits(_TOLERANCE[problem.x.dtype]), means)
    if remaining > 0:
        fix = "Lower lr, gamma or the penalty's weight"
        warn_unconverged(remaining, len(problem.x), problem.penalty, fix)
    return result


def solve_quietly(problem: Problem, limits: Limits, means: Means) -> tuple[ProxResult, float]:
    """As `by_newton`. If the step is captured, what the kernel leaves is not counted."""
    result = by_triton(problem, limits, means) if means.triton else None
    if result is not None and means.captured:
        return result, 0
    if result is None and means.compiled:
        result = by_cpp(problem, limits)
    if result is None:
        return by_newton(problem, limits)
    if result.converged.all():
        return result, 0
    hard = (~result.converged).nonzero().flatten()
    limits = limits._replace(max_iterations=limits.max_iterations - PATIENCE[False])
    again, remaining = by_newton(problem.select(hard, result.multiplier), limits)
    again.iterations.add_(result.iterations[hard])
    for whole, part in zip(result, again, strict=True):
        whole[hard] = part
    return result, remaining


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
