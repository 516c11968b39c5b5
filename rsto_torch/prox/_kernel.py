"""`tangent_prox`: the public, checked entry to the solver."""

import math
from numbers import Integral, Real

import torch
from torch import Tensor

from rsto_torch import kernels
from rsto_torch._precision import compute_dtype, full_precision
from rsto_torch.manifolds._linalg import gram_distance
from rsto_torch.prox._binding import counted_from_end
from rsto_torch.prox._penalties import Penalty, Step
from rsto_torch.prox._problem import MAX_ITERATIONS, Limits, Means, Problem, ProxResult
from rsto_torch.prox._solver import solve_quietly, warn_unconverged

_TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-13}
# The solver does not need exact orthonormality, so a point rounded to bfloat16 passes.
_LARGEST_DISTANCE = 0.1


def tangent_prox(
    x: Tensor,
    v: Tensor,
    step: float | Tensor,
    penalty: Penalty,
    *,
    warm_start: Tensor | None = None,
    tol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> ProxResult:
    """The proximal step on the tangent space of the Stiefel manifold, for each matrix of a batch.

        direction = argmin over tangent d of  <v, d> + |d|^2 / (2 step) + penalty(x + d)

    This is the subproblem of Wang, Ma and Xue, "Riemannian Stochastic Proximal Gradient Methods
    for Nonsmooth Optimization over the Stiefel Manifold", solved by semismooth Newton on the
    multiplier. The result is in float32 or better, and autograd does not track it.

    Args:
        x: Shape (..., n, p), with orthonormal columns, or orthonormal rows if n < p.
        v: A gradient or an estimate of it, of the same shape. It need not be tangent.
        step: A positive number, or a tensor of shape () or (..., 1, 1).
        penalty: `L1`, `L21` or any other `Penalty`.
        warm_start: The `multiplier` of a nearby problem.
        tol: The bound on |sym(x^T d)|, relative to the size of `d` and of the data times `step`.
            The default is 1e-6 in float32 and 1e-13 in float64.
        max_iterations: The most Newton steps to take.

    Warns:
        RuntimeWarning: If a matrix did not converge. Its direction is still tangent.

    Example:
        >>> x = torch.linalg.qr(torch.randn(50, 4)).Q
        >>> bool(tangent_prox(x, torch.randn(50, 4), 0.1, L1(0.5)).converged)
        True
    """
    _check_tensors(x, v, warm_start)
    _check_numbers(x, step, tol, max_iterations)
    penalty = counted_from_end(penalty, x.shape, "stiefel")
    dtype = compute_dtype(torch.promote_types(x.dtype, v.dtype))
    limits = torch.finfo(dtype)
    if not isinstance(step, Tensor) and not limits.tiny <= step <= limits.max:
        raise ValueError(f"step is {step}, which {dtype} cannot hold. Use float64, or rescale v.")
    shape, batch, p = x.shape, x.shape[:-2], min(x.shape[-2:])
    if x.numel() == 0:
        counts = x.new_ones(batch, dtype=torch.int64)
        empty = x.new_zeros(shape, dtype=dtype)
        return ProxResult(empty, empty.new_zeros(*batch, p, p), counts, counts.bool())

    with torch.no_grad(), full_precision([x.device.type]):
        x, v = (a.detach().reshape(-1, *shape[-2:]).to(dtype) for a in (x, v))
        if warm_start is not None:
            warm_start = warm_start.reshape(-1, p, p).to(dtype)
        if isinstance(step, Tensor):
            step = step.to(x.device, dtype).expand(*batch, 1, 1).reshape(-1, 1, 1)
        else:
            step = float(step)
        stop = _TOLERANCE[dtype] if tol is None else float(tol), max_iterations, tol is not None
        result, remaining = solve_quietly(
            Problem(x, v, step, penalty, warm_start),
            Limits(*stop, _LARGEST_DISTANCE * p**0.5),
            Means(triton=type(x) is Tensor and kernels.runs_triton(x.device)),
        )
        if math.isnan(remaining):
            raise ValueError(_diagnosis(x, v, step, penalty, warm_start))
    if remaining:
        warn_unconverged(remaining, len(x), penalty, "Raise max_iterations or tol, lower step")
    return ProxResult(
        result.direction.reshape(shape).contiguous(),
        result.multiplier.reshape(*batch, p, p),
        result.iterations.reshape(batch),
        result.converged.reshape(batch),
    )


def _check_tensors(x: Tensor, v: Tensor, warm_start: Tensor | None) -> None:
    optional = [] if warm_start is None else [("warm_start", warm_start)]
    for name, value in [("x", x), ("v", v), *optional]:
        if not isinstance(value, Tensor) or not value.is_floating_point():
            got = value.dtype if isinstance(value, Tensor) else type(value).__name__
            hint = " Pass an earlier result's .multiplier." if name == "warm_start" else ""
            raise TypeError(f"{name} must be a real floating-point tensor, got {got}.{hint}")
        if value.device != x.device:
            raise ValueError(f"{name} is on {value.device} and x on {x.device}. Use one device.")
    if x.ndim < 2:
        raise ValueError(
            f"x must have shape (..., n, p), got {tuple(x.shape)}. For a unit vector pass "
            "x[:, None] and v[:, None]."
        )
    if v.shape != x.shape:
        raise ValueError(f"v must have the shape of x, {tuple(x.shape)}, got {tuple(v.shape)}.")
    p = min(x.shape[-2:])
    if warm_start is not None and warm_start.shape != (*x.shape[:-2], p, p):
        raise ValueError(
            f"warm_start must have shape {(*x.shape[:-2], p, p)}, got {tuple(warm_start.shape)}. "
            "Pass the .multiplier of a problem of the same shape."
        )


def _check_numbers(x: Tensor, step: Step, tol: float | None, max_iterations: int) -> None:
    if not isinstance(step, Tensor):
        _check_positive("step", step)
    elif step.is_complex() or step.shape not in ((), (*x.shape[:-2], 1, 1)):
        raise ValueError(
            f"A tensor step must be real, of shape () or {(*x.shape[:-2], 1, 1)}, got "
            f"{step.dtype} of shape {tuple(step.shape)}."
        )
    if tol is not None:
        _check_positive("tol", tol)
    if not isinstance(max_iterations, Integral):
        raise TypeError(f"max_iterations must be an integer, got {max_iterations!r}.")
    _check_positive("max_iterations", max_iterations)


def _check_positive(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a positive number, got {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}.")


def _diagnosis(
    x: Tensor, v: Tensor, step: Step, penalty: Penalty, warm_start: Tensor | None
) -> str:
    """Why the solver met NaN."""
    for name, value in ("x", x), ("v", v), ("step", step), ("warm_start", warm_start):
        if isinstance(value, Tensor) and not value.isfinite().all():
            return f"{name} holds NaN or inf. Pass finite values."
    if isinstance(step, Tensor) and step.min() <= 0:
        return f"step must be positive, got {step.min().item():g}."
    distance = gram_distance(x).max().item()
    if not distance <= _LARGEST_DISTANCE * min(x.shape[1:]) ** 0.5:
        return (
            f"x is not on the Stiefel manifold: its Gram matrix is {distance:.3g} from the "
            "identity. Project it first, with StiefelParameter(x, project=True)."
        )
    return (
        f"The subproblem is not finite in {x.dtype}: step times v or the penalty overflows, or "
        f"{type(penalty).__name__}.prox returned NaN or inf. Lower step, or check the prox at zero."
    )
