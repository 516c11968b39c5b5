"""A batch of subproblems, how to solve them, and the result."""

import math
from typing import NamedTuple, Self

from torch import Tensor

from rsto_torch.manifolds._split import WHOLE, Split
from rsto_torch.prox._penalties import Penalty, Step

MAX_ITERATIONS = 500
#: The plain Newton steps before slower methods take over, where the Hessian is dense and where not.
PATIENCE = {True: 15, False: 40}


class Problem(NamedTuple):
    """``x`` and ``v`` are (B, rows, columns), and a tensor ``step`` is () or (B, 1, 1).

    Attributes:
        start: The multipliers of nearby problems.
        split: It may divide the long side. Every choice then follows from sums, so the ranks make
            it alike.
    """

    x: Tensor
    v: Tensor
    step: Step
    penalty: Penalty
    start: Tensor | None = None
    split: Split = WHOLE

    def select(self, chosen: Tensor, start: Tensor) -> Self:
        """Some of them, from other multipliers."""
        step = self.step[chosen] if isinstance(self.step, Tensor) and self.step.ndim else self.step
        return self._replace(x=self.x[chosen], v=self.v[chosen], step=step, start=start[chosen])


class Limits(NamedTuple):
    """When to stop.

    Attributes:
        strict: A residual above ``tol`` is not excused as rounding error.
        farthest: A problem whose x is further from the manifold counts as not finite.
    """

    tol: float
    max_iterations: int = MAX_ITERATIONS
    strict: bool = False
    farthest: float = math.inf


class Means(NamedTuple):
    """The kernels that may run.

    Attributes:
        strict: If Triton's fails its first comparison, raise and do not warn.
        captured: What Triton's cannot finish is left unconverged, so that nothing is read.
    """

    compiled: bool = False
    triton: bool = False
    strict: bool = False
    captured: bool = False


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
