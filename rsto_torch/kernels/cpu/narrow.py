"""The whole step of SGD or Adam on narrow orthonormal matrices, in one call.

Each matrix is projected and retracted while it is in the cache. Its reference is the general step.
"""

from typing import Any

import torch
from torch import Tensor

from rsto_torch.kernels.cpu import compiled, threads
from rsto_torch.kernels.cpu.descent import descent_of
from rsto_torch.kernels.jobs import Job, Kernel, Write
from rsto_torch.manifolds._space import Geometry


def supports(geometry: Geometry, clips: bool) -> bool:
    """A clipped step needs every estimate before any move."""
    return geometry.space.fused and geometry.options[0] == "qr" and not clips


def start(job: Job) -> Kernel | None:
    """Find the new points and state. None unless all are good, after one pass of Cholesky-QR."""
    if job.clips or (numbers := descent_of(job)) is None:
        return None
    assert job.matrices is not None
    tensors = job.weights, job.gradients, *job.state
    turns = job.matrices.constraint == "stiefel"
    found = compiled.descend(tensors, *job.matrices.sides, (*numbers, turns), threads())
    return found and _Narrow(job, *found)


class _Narrow(Kernel):
    """It holds its results."""

    surveys = False

    def __init__(self, job: Job, results: Any, squares: float) -> None:
        self.job, self._results, self._squares = job, results, squares

    def check(self) -> list[Any]:
        return []

    def squares(self) -> Tensor:
        return torch.tensor(self._squares, dtype=self.job.weights[0].dtype, device="cpu")

    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        return lambda good: compiled.commit(self._results) if good else None
