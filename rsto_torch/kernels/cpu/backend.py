"""The one door to compiled kernels. A back end for another device would offer the same methods.

A method that cannot take its tensors returns None or False, and the caller's own code, which is
its reference, runs instead.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from rsto_torch.kernels.cpu import compiled, spaces, threads
from rsto_torch.manifolds._space import Geometry, Layout


class Backend:
    """The C++ kernels, for real tensors on the CPU."""

    def __init__(self) -> None:
        #: (stack, tensors, whether to take their gradients): copy them into the stack.
        self.gather = compiled.gather
        #: (stack, tensors): copy the stack into them.
        self.scatter = compiled.scatter
        #: (parameters, state, keys, count): a digest of their addresses, shapes and entries.
        self.survey = compiled.survey

    def geometry(self, geometry: Geometry, layout: Layout, count: int) -> Geometry:
        """A twin whose projections and retractions are compiled, if that pays for such a stack."""
        return spaces.fused(geometry, layout, count)

    def squares(self, tensors: list[Tensor]) -> float | None:
        """The sum of the squares of all entries."""
        return compiled.squares(tensors, threads())

    def dot(self, first: Tensor, second: Tensor) -> float | None:
        """The inner product of two stacks."""
        return compiled.dot(first, second, threads())

    def orthogonalize(self, x: Tensor, quintic: Sequence[float], rounds: int) -> Tensor | None:
        """Newton-Schulz iterations with these coefficients."""
        out = torch.empty_like(x)
        return None if compiled.orthogonalize(x, out, *quintic, rounds, threads()) is None else out

    def newton(self, tensors: Sequence[Any], mu: float, tolerance: float, steps: int) -> bool:
        """Newton's method on the subproblem of an L1 penalty."""
        return compiled.newton(*tensors, mu, tolerance, steps, threads()) is not None


#: The back end of each type of device that has one.
BACKENDS = {} if compiled is None else {"cpu": Backend()}
