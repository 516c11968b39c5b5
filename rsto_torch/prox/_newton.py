"""Semismooth Newton on the multiplier, for a whole batch, with one host read a step.

The layout, `shift` and `move` are those of `_dual`, and `multiplier` is scaled by the step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rsto_torch.manifolds._linalg import sym
from rsto_torch.prox._dual import Dual
from rsto_torch.prox._symmetric import (
    Triangle,
    conjugate_gradients,
    factorise,
    inner,
    norm,
)

# However large the data, the move must be tangent relative to x: the tolerance stops growing here.
_LARGEST_SIZE = 4.0
# A residual above this is never excused as rounding error.
_LARGEST_ROUNDING = 1e-3
# The line search looks at lengths from 2**-_OCTAVES to 1.
_OCTAVES = 24.0


class Point(NamedTuple):
    """A multiplier and what follows from it. The norms are (B, 1, 1)."""

    multiplier: Tensor
    shift: Tensor
    move: Tensor
    residual: Tensor
    error: Tensor
    size: Tensor


class Outcome(NamedTuple):
    """Where a solver stopped. `active` is 1 for an unconverged matrix and 0 for the others."""

    multiplier: Tensor
    move: Tensor
    iterations: Tensor
    active: Tensor
    steps: int
    remaining: float  # The sum of `active`, on the host. NaN if anything was not finite.


class Newton:
    """One batch of subproblems.

    Args:
        dual: The penalty's part.
        descent: -step * v.
        tol: The tolerance on the residual, relative to the move and the data.
        careful: Spend more on each step, and accept a residual at the level of rounding.
    """

    def __init__(self, dual: Dual, descent: Tensor, tol: float, careful: bool) -> None:
        self.dual, self.descent, self.tol, self.careful = dual, descent, tol, careful
        self.eps = torch.finfo(descent.dtype).eps
        self.p, self.split = descent.shape[1], dual.split
        dense = self.p <= dual.dense_limits[careful]
        self.triangle = Triangle(self.p, descent.device) if dense else None
        size = self.split.norm(norm(descent))
        # Adding zero times the size turns inf into NaN, which reaches the host by the usual read.
        self.data_size = size.add(size, alpha=0).clamp_min_(torch.finfo(size.dtype).tiny)

    def cold_start(self) -> Tensor:
        """The solution if the move changed no sign of x."""
        return self.residual(self.dual.pull().sub_(self.descent))

    def residual(self, move: Tensor) -> Tensor:
        """The normal part of `move`, which is also the dual function's gradient."""
        return sym(self.split.sum(torch.bmm(move, self.dual.xt)))

    def evaluate(self, multiplier: Tensor) -> Point:
        """The move for this multiplier, and how far it is from tangent."""
        shift = torch.baddbmm(self.descent, multiplier, self.dual.x)
        move = self.dual.move(shift)
        residual = self.residual(move)
        size = norm(multiplier).add_(self.data_size)
        return Point(multiplier, shift, move, residual, norm(residual), size)

    def allowed(self, point: Point) -> Tensor:
        """The error that `tol` allows."""
        length = self.split.norm(norm(point.move))
        return length.add_(point.size.clamp_max(_LARGEST_SIZE)).mul_(self.tol)

    def unconverged(self, point: Point) -> Tensor:
        """1 or 0 for each matrix, or NaN."""
        excess = point.error - self.allowed(point)
        if self.dual.cancellation:
            excess -= self.dual.cancellation * self.p**0.5
        if self.careful:
            length = self.split.norm(norm(point.move))
            rounding = 2 * max(self.eps, self.dual.cancellation) * (point.size + length)
            excess -= rounding.clamp_max(_LARGEST_ROUNDING)
        return excess.ceil_().clamp_(0, 1)

    def correction(self, point: Point, damping: Tensor, count: int) -> Tensor:
        """Solve Hessian(D) = residual, with damping. The Newton step is -D."""
        dual = self.dual
        if self.triangle is not None:
            matrix = dual.hessian(point.shift, point.move, self.triangle)
            diagonal, damping = matrix.diagonal(0, 1, 2), damping.view(-1, 1)
            added = damping * 3
            if not self.careful:
                # Two columns with disjoint supports leave their entry without curvature up to a
                # nearby kink. A short step there does not overshoot it.
                added = (damping * 300).clamp_max_(0.03).sub(diagonal).clamp_min_(added)
            diagonal.add_(added)
            solve = factorise(matrix)
            packed = solve(self.triangle.pack(point.residual))
            # One refinement squares the error that damping causes where there is curvature.
            return self.triangle.unpack(packed + solve(added * packed))
        jacobian, weights = dual.jacobian(point.shift, point.move)

        def hessian(d: Tensor) -> Tensor:
            return self.residual(jacobian(torch.bmm(d, dual.x))).addcmul_(damping, d)

        diagonal = sym(self.split.sum(torch.bmm(weights, dual.xt.square()))).add_(damping)
        iterations = min(50 + 10 * count, 300) if self.careful else min(6 + 3 * count, 60)
        return conjugate_gradients(hessian, point.residual, diagonal, iterations)

    def step_length(self, multiplier: Tensor, correction: Tensor) -> Tensor:
        """Bisect the logarithm of the length on the dual function's slope.

        Its values are lost to rounding near the solution, and its slope is not. The result is the
        far end of the last bracket, so the next Hessian sees the kink that stopped this step.
        """
        shift = torch.baddbmm(self.descent, multiplier, self.dual.x)
        change = torch.bmm(correction, self.dual.x)
        width = _OCTAVES / 2
        exponent = torch.full_like(self.data_size, -width)
        for _ in range(24 if self.careful else 8):
            move = self.dual.move(shift.addcmul(exponent.exp2(), change, value=-1))
            width /= 2
            exponent.add_(self.split.sum(inner(move, change)).sign_(), alpha=width)
        return exponent.add_(width).exp2_()

    def run(self, start: Tensor | Outcome, max_steps: int) -> Outcome:
        """Step from a multiplier, or go on from an outcome, until `max_steps` in all.

        It takes at least one step. A matrix that has converged stays where it is.
        """
        if isinstance(start, Outcome):
            point = self.evaluate(start.multiplier)
            active, iterations, taken = start.active, start.iterations.clone(), start.steps
        else:
            point = self.evaluate(start)
            active, iterations, taken = (
                torch.ones_like(point.error),
                torch.zeros_like(point.error),
                0,
            )
        best = point.error
        # The first steps are taken whole: one that overshoots a kink reveals it to the next.
        whole_steps = 0 if self.careful else 4
        for count in range(taken + 1, max_steps + 1):
            # Where the Hessian is singular, this damping makes a step about as long as the data.
            damping = (point.error / point.size).clamp_(16 * self.eps, 1e-2)
            correction = self.correction(point, damping, count).mul_(active)
            previous = point.multiplier
            del point  # Lets the next point reuse its memory.
            point = self.evaluate(previous - correction)
            iterations += active
            active = self.unconverged(point)
            status = active.sum()
            if count > whole_steps:
                # One read answers two questions: the half says that a line search is needed.
                stalled = active * (point.error > 0.7 * best)
                status.add_(stalled.amax(), alpha=0.5)
            remaining, search = divmod(status.item(), 1)
            if not remaining > 0:
                break
            if search:
                length = torch.where(stalled > 0, self.step_length(previous, correction), 1)
                point = self.evaluate(previous - length * correction)
            best = torch.minimum(best, point.error)
        return Outcome(point.multiplier, point.move, iterations, active, count, remaining)

    def polish(self, multiplier: Tensor) -> tuple[Tensor, Tensor]:
        """Return the move, and whether it meets `tol`, after one last Newton step on the move.

        With a huge step the multiplier's last digit is too coarse to make the move tangent. A step
        applied to the move itself has no such limit, and keeps its zeros.
        """
        point = self.evaluate(multiplier)
        correction = self.correction(point, torch.full_like(point.error, 1e-6), 1)
        jacobian, _ = self.dual.jacobian(point.shift, point.move)
        move = point.move - jacobian(torch.bmm(correction, self.dual.x))
        error, allowed = norm(self.residual(move)), self.allowed(point)
        better = (point.error > allowed) & (error < point.error)
        return torch.where(better, move, point.move), torch.minimum(error, point.error) <= allowed
