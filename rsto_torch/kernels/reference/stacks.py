"""Read runs of a job's matrices as float32 stacks, and write new ones back."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch._precision import refined
from rsto_torch.kernels.jobs import Job, Write
from rsto_torch.kernels.reference.lists import copy_each
from rsto_torch.manifolds._fixed_norm import slice_dots


class Change(NamedTuple):
    """New values for some matrices: a temporary stack, plus ``alpha`` times any ``term``.

    Attributes:
        targets: The matrices. Those of a weight may be followed by its masters.
        old: What they hold, which a bad verdict writes again. With None they are read for that.
    """

    targets: list[Tensor]
    old: Tensor | None
    new: Tensor
    term: Tensor | None = None
    alpha: float = 1


def _in_memory_order(tensor: Tensor) -> Tensor:
    tensor = Tensor.detach(tensor)
    if tensor.is_contiguous():
        return tensor
    return tensor.permute(sorted(range(tensor.ndim), key=tensor.stride, reverse=True))


def stack(matrices: list[Tensor]) -> Tensor:
    """It may share their memory."""
    return (matrices[0][None] if len(matrices) == 1 else torch.stack(matrices)).float()


def writer(changes: list[Change]) -> Write:
    """Prepare to write these."""

    def write(good: Any) -> None:
        for targets, old, new, term, alpha in changes:
            if term is not None and good is True and len(targets) == 1:  # this saves a pass
                torch.add(new[0], term[0], alpha=alpha, out=targets[0])
                continue
            if term is not None:
                new.add_(term, alpha=alpha)
            if good is not True:
                torch.where(good, new, stack(targets) if old is None else old, out=new)
            copy_each(targets, new.unbind() * (len(targets) // len(new)))

    return write


class Stacks:
    """A job's tensors as lists of matrices."""

    def __init__(self, job: Job) -> None:
        assert job.matrices is not None
        self._job, self._matrices = job, job.matrices
        self.weights, self.masters = self._views(job.weights), self._views(job.masters)
        self.gradients = self._views(job.gradients)

    def _views(self, tensors: list[Tensor]) -> list[Tensor]:
        _, _, (rows, columns), pitch, offsets = self._matrices
        tables = [_in_memory_order(tensor).view(-1, pitch) for tensor in tensors]
        if tables and tables[0].shape == (rows, columns):
            return tables
        corners = [divmod(offset, pitch) for offset in offsets]
        return [table[i : i + rows, j : j + columns] for table in tables for i, j in corners]

    @functools.cached_property
    def state(self) -> list[list[Tensor]]:
        """Each entry has a value for each entry of a matrix, or for each of its slices."""
        entries, shape = self._job.weights[0].numel(), (-1, *self._matrices.slices)
        return [
            self._views(tensors)
            if tensors[0].numel() == entries
            else [part for tensor in tensors for part in tensor.view(shape).unbind()]
            for tensors in self._job.state
        ]

    def points(self, batch: range) -> Tensor:
        """The weights, with the further digits of their masters."""
        weights = stack(self.weights[batch.start : batch.stop])
        if not self.masters:
            return weights
        masters = stack(self.masters[batch.start : batch.stop])
        return refined(weights, masters, self.weights[0].dtype)

    def targets(self, batch: range) -> list[Tensor]:
        """The weights, and then any masters."""
        return self.weights[batch.start : batch.stop] + self.masters[batch.start : batch.stop]

    def dots(self, first: Tensor, second: Tensor) -> Tensor:
        """The inner product of each pair of slices, with no temporary if that can be had."""
        flat = self._matrices.whole and len(first) == 1 and first is not second
        if flat and first.is_contiguous() and second.is_contiguous():
            return torch.dot(first.view(-1), second.view(-1)).view(1, 1, 1)
        return slice_dots(first, second, self._matrices.axes)

    def numbers(self) -> Any:
        """The number of this step, from 1: an int, or a tensor with one for each matrix."""
        if isinstance(counts := self._job.counts, int):
            return counts + 1
        each = len(self._matrices.offsets)
        return (torch.stack(counts).float() + 1)[:, None].expand(-1, each).reshape(-1, 1, 1)

    def range_error(self, squares: Tensor) -> Tensor:
        """Below 1 where the squared norm of a slice is within the job's bounds."""
        least, most = self._job.bounds()
        return (least / squares).maximum(squares / most)
