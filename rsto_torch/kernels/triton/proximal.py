"""The proximal subproblem of `L1` or `L21`, with a program for each narrow matrix.

It is the twin of `prox._newton.Newton.run`, with its conjugate gradients, its line search and its
stopping rule. The names are those of `prox._dual`, but the matrices are tall.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from rsto_torch.kernels.triton.launch import Constants, launch, one
from rsto_torch.kernels.triton.small import (
    EPS,
    TINY,
    identity,
    norm,
    overlap,
    square_at,
    symmetric,
    tile_at,
    tiling_of,
    times,
    zeros,
)

#: The share of the residual that conjugate gradients may leave. Less costs more passes in all.
_INEXACT = tl.constexpr(1e-2)


@triton.jit
def _lengths(z: tl.tensor) -> Any:
    return tl.sqrt(tl.sum(z * z, 1) + TINY)[:, None]


@triton.jit
def _move(x: tl.tensor, shift: tl.tensor, threshold: tl.tensor, GROUPED: tl.constexpr) -> Any:
    """prox(x + shift) - x. Nothing cancels, and what is zeroed gets exactly -x."""
    if GROUPED:
        z = x + shift
        fraction = tl.minimum(threshold / _lengths(z), 1.0)
        move = tl.where(fraction < 0.5, shift - fraction * z, (1 - fraction) * z - x)
    else:
        move = tl.minimum(tl.maximum(-x, shift - threshold), shift + threshold)
    return move


@triton.jit
def _jacobian(x: tl.tensor, shift: tl.tensor, threshold: tl.tensor, GROUPED: tl.constexpr) -> Any:
    """(c, u), where that of the prox is c I + u uᵀ on each row."""
    if GROUPED:
        lengths = _lengths(x + shift)
        fraction = tl.minimum(threshold / lengths, 1.0)
        kept = tl.broadcast_to(1 - fraction, x.shape)
        radial = (x + shift) * tl.where(fraction < 1, tl.sqrt(fraction) / lengths, 0.0)
    else:
        kept, radial = (_move(x, shift, threshold, GROUPED) != -x).to(tl.float32), tl.zeros_like(x)
    return kept, radial


@triton.jit
def _survey(problem: tl.tensor, T: tl.constexpr, GROUPED: tl.constexpr) -> Any:
    """The cold start, the size of the data, and the distance of x from the manifold."""
    xs, vs, _, n, step, threshold = problem
    start, gram, squares = zeros(T), zeros(T), tl.zeros((T.rows, T.padded), tl.float32)
    for tile in range(tl.cdiv(n, T.rows)):
        at, mask = tile_at(tile, n, T)
        x, ascent = tl.load(xs + at, mask, 0), step * tl.load(vs + at, mask, 0)
        slope = x / _lengths(x) if GROUPED else (x > 0).to(tl.float32) - (x < 0).to(tl.float32)
        start += overlap(x, ascent + threshold * slope)
        gram += overlap(x, x)
        squares += ascent * ascent
    return symmetric(start), tl.sqrt(tl.sum(squares) + TINY), norm(gram - identity(T))


@triton.jit
def _evaluate(problem: tl.tensor, s: tl.tensor, T: tl.constexpr, GROUPED: tl.constexpr) -> Any:
    """The residual at a multiplier, and the length of its move. It leaves the shift in memory."""
    xs, vs, shifts, n, step, threshold = problem
    residual, squares = zeros(T), tl.zeros((T.rows, T.padded), tl.float32)
    tl.debug_barrier()
    for tile in range(tl.cdiv(n, T.rows)):
        at, mask = tile_at(tile, n, T)
        x = tl.load(xs + at, mask, 0)
        shift = times(x, s) - step * tl.load(vs + at, mask, 0)
        tl.store(shifts + at, shift, mask)
        move = _move(x, shift, threshold, GROUPED)
        residual += overlap(x, move)
        squares += move * move
    tl.debug_barrier()
    return symmetric(residual), tl.sqrt(tl.sum(squares))


@triton.jit
def _hessian(problem: tl.tensor, d: tl.tensor, T: tl.constexpr, GROUPED: tl.constexpr) -> Any:
    """Its product with a symmetric matrix; or with None, about its diagonal."""
    xs, _, shifts, n, _, threshold = problem
    image = zeros(T)
    for tile in range(tl.cdiv(n, T.rows)):
        at, mask = tile_at(tile, n, T)
        x = tl.load(xs + at, mask, 0)
        kept, radial = _jacobian(x, tl.load(shifts + at, mask, 0), threshold, GROUPED)
        if d is None:
            image += overlap(x * x, kept + radial * radial)
        elif GROUPED:
            change = times(x, d)
            image += overlap(x, kept * change + radial * tl.sum(radial * change, 1)[:, None])
        else:
            image += overlap(x, kept * times(x, d))
    return symmetric(image)


@triton.jit
def _correction(
    problem: tl.tensor,
    residual: tl.tensor,
    damping: tl.tensor,
    most: tl.tensor,
    T: tl.constexpr,
    GROUPED: tl.constexpr,
) -> Any:
    """Solve Hessian(D) = residual, with damping, in at ``most`` so many conjugate gradients."""
    diagonal, size = _hessian(problem, None, T, GROUPED) + damping, norm(residual) + TINY
    rest, solution = residual / size, zeros(T)
    search = rest / diagonal
    energy, count = tl.sum(rest * search), 0
    while (count < most) & (norm(rest) > _INEXACT):
        image = _hessian(problem, search, T, GROUPED) + damping * search
        curvature = tl.sum(search * image)
        length = tl.where(curvature > TINY, energy / curvature, 0.0)
        solution += length * search
        rest -= length * image
        previous, energy = energy, tl.sum(rest * rest / diagonal)
        search = rest / diagonal + energy / (previous + TINY) * search
        count += 1
    return solution * size


@triton.jit
def _step_length(
    problem: tl.tensor, s: tl.tensor, correction: tl.tensor, T: tl.constexpr, GROUPED: tl.constexpr
) -> Any:
    width = tl.full((), 12, tl.float32)
    exponent = -width
    for _ in range(8):
        residual, _length = _evaluate(problem, s - tl.exp2(exponent) * correction, T, GROUPED)
        width /= 2
        exponent += tl.where(tl.sum(residual * correction) > 0, width, -width)
    return tl.exp2(exponent + width)


@triton.jit(do_not_specialize=["each", "most"])
def _subproblem(
    xs: tl.tensor,
    vs: tl.tensor,
    starts: tl.tensor,
    steps: tl.tensor,
    moves: tl.tensor,
    multipliers: tl.tensor,
    iterations: tl.tensor,
    converged: tl.tensor,
    n: tl.tensor,
    each: tl.tensor,
    step: tl.tensor,
    mu: tl.tensor,
    tol: tl.tensor,
    farthest: tl.tensor,
    most: tl.tensor,
    T: tl.constexpr,
    GROUPED: tl.constexpr,
) -> Any:
    matrix = tl.program_id(0).to(tl.int64)
    step *= tl.load(steps + matrix * each)
    xs, vs, moves = xs + matrix * n * T.p, vs + matrix * n * T.p, moves + matrix * n * T.p
    problem = xs, vs, moves, n, step, step * mu
    small, inside = square_at(T)
    small += matrix * (T.p * T.p)
    s, data, distance = _survey(problem, T, GROUPED)
    if starts is not None:  # one of zero counts as none
        start = symmetric(tl.load(starts + small, inside, 0))
        s = tl.where(tl.sum(tl.abs(start)) == 0, s, step * start)
    residual, length = _evaluate(problem, s, T, GROUPED)
    error, count, best = norm(residual), 0, s
    least, done = error, error < 0
    # Every comparison fails on NaN, so what is not finite is neither valid nor done.
    valid = (distance <= farthest) & (step > 0) & (data + norm(s) + error < 1e18)
    while valid & ~done & (count < most):
        count += 1
        damping = tl.minimum(tl.maximum(error / (norm(s) + data), 16 * EPS), 1e-2)
        inner = tl.minimum(6 + 3 * count, 60)
        correction = _correction(problem, residual, damping, inner, T, GROUPED)
        reached = s - correction
        residual, length = _evaluate(problem, reached, T, GROUPED)
        error, size = norm(residual), norm(reached) + data
        done = (error <= tol * (length + tl.minimum(size, 4.0))) & (size + length < 1e18)
        # The first steps are taken whole: one that overshoots a kink reveals it to the next.
        if (count > 4) & ~done & (error > 0.7 * least):
            reached = s - _step_length(problem, s, correction, T, GROUPED) * correction
            residual, length = _evaluate(problem, reached, T, GROUPED)
            error = norm(residual)
        s, valid = reached, error + norm(reached) < 1e18
        best = tl.where(done | (valid & (error < least)), s, best)
        least = tl.minimum(error, least)
    for tile in range(tl.cdiv(n, T.rows)):
        at, mask = tile_at(tile, n, T)
        move = _move(tl.load(xs + at, mask, 0), tl.load(moves + at, mask, 0), step * mu, GROUPED)
        tl.debug_barrier()  # another thread may still have to read what this one replaces
        tl.store(moves + at, move, mask)
    tl.store(multipliers + small, best / step, inside)
    tl.store(iterations + matrix, count)
    tl.store(converged + matrix, done)


class Subproblem:
    """The kernel for matrices of one shape."""

    def __init__(self, sides: tuple[int, int], grouped: bool, device: torch.device) -> None:
        self.sides, self.grouped, self.device = tuple(sides), grouped, device
        self.name = f"for {'L21' if grouped else 'L1'} on {sides[0]} × {sides[1]}"
        self.variant = type(self), self.sides, grouped, device

    def __call__(
        self,
        x: Tensor,
        v: Tensor,
        step: float | Tensor,
        mu: float,
        start: Tensor | None,
        limits: tuple[float, float, int],
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The entries of a `ProxResult`. Where that has not converged, the direction is no use.

        ``limits`` are the tolerance, how far x may be from the manifold, and the most steps.
        """
        count, p, tiling = len(x), min(self.sides), tiling_of(*self.sides)
        x, v, start = x.contiguous(), v.contiguous(), None if start is None else start.contiguous()
        flags = x.new_empty(count, dtype=torch.int64), x.new_empty(count, dtype=torch.bool)
        results = torch.empty_like(x), x.new_empty(count, p, p), *flags
        steps, step = (step.to(x), 1.0) if isinstance(step, Tensor) else (one(x.device), step)
        launch(
            _subproblem,
            count,
            *(x, v, start, steps.contiguous(), *results, max(self.sides), int(steps.numel() > 1)),
            *(float(step), float(mu), *limits, Constants(tiling), self.grouped),
            **tiling.options,
        )
        return results
