"""Numbers and pictures from what a step left behind. Nothing here talks to another rank."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._linalg import gram_distance
from rsto_torch.manifolds._space import Space
from rsto_torch.manifolds._validate import violation
from rsto_torch.manifolds.spd import SPDSpace
from rsto_torch.manifolds.stiefel import StiefelSpace
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._groups.checks import manifold_in

_PICTURE_SIDE = 1024


class Estimate(NamedTuple):
    """A stack's gradient estimate before clipping, and the tangent spaces in which it lies."""

    stack: Stack
    space: Space
    vector: Tensor


def estimate_of(proposal: Proposal) -> Estimate:
    """A step's estimate."""
    vector = proposal.estimate if proposal.unclipped is None else proposal.unclipped
    return Estimate(proposal.stack, proposal.space, vector)


def needs_other_ranks(space: Space) -> bool:
    """Whether projecting on these tangent spaces takes a sum over the ranks."""
    if isinstance(space, FixedNormSpace):
        return space.across.divided
    return isinstance(space, StiefelSpace) and space.split.divided


def length(estimate: Estimate) -> Tensor:
    """An estimate's Riemannian norm."""
    _, space, vector = estimate
    if space.metric_varies:
        return space.dot(vector, vector).sqrt()
    return torch.linalg.vector_norm(vector)


def norm(lengths: Sequence[Tensor]) -> Tensor:
    """The norm over all stacks, given that of each."""
    return lengths[0] if len(lengths) == 1 else torch.linalg.vector_norm(_joined(lengths))


def error(previous: Sequence[Estimate], exact: Sequence[Estimate]) -> Tensor | None:
    """The distance from the last estimates, transported, to the full gradients.

    It is None unless both cover the same parameters, and this rank can transport them alone.
    """

    def key(stack: Stack) -> tuple[Any, ...]:
        return stack.geometry, stack.form.dtype, stack.device, *map(id, stack.params)

    before = {key(estimate.stack): estimate for estimate in previous}
    if before.keys() != {key(estimate.stack) for estimate in exact}:
        return None
    if any(needs_other_ranks(estimate.space) for estimate in exact):
        return None
    differences = []
    for stack, space, gradient in exact:
        _, source, vector = before[key(stack)]
        differences.append(Estimate(stack, space, space.transport(source, vector) - gradient))
    return norm(list(map(length, differences)))


def distance(proposal: Proposal, parts: int) -> Tensor:
    """The largest distance from the manifold in each of ``parts`` equal parts of a stack."""
    stack, form, point = proposal.stack, proposal.stack.form, proposal.point
    if form.storage_dtype != form.dtype:
        point = point.to(form.storage_dtype).to(form.dtype)
    if isinstance(proposal.space, StiefelSpace):
        return largest(gram_distance(point), parts)
    if isinstance(proposal.space, SPDSpace):
        # Eigenvalues would cost more than the step, and eigh raises on NaN.
        skew = torch.linalg.vector_norm(point - point.mT, dim=(1, 2)) / 2
        failed = torch.linalg.cholesky_ex(point).info != 0
        return largest(skew.masked_fill(failed, torch.inf), parts)
    if isinstance(proposal.space, FixedNormSpace):
        whole, exact = proposal.chunk.widened(proposal.point)
        space, point = whole.geometry.at(exact), exact.to(form.storage_dtype).to(form.dtype)
        assert isinstance(space, FixedNormSpace)
        reached = space.to_columns(point).norm(dim=1).flatten()
        # With radius=None, the norm that a slice must have is that of its exact new point.
        return largest((reached - space.radii().flatten()).abs(), parts)
    manifold = manifold_in(proposal.group, stack.params[0])
    points = proposal.chunk.unpack(point)
    pieces = points.unbind() if proposal.space.kind == "blocks" else points.chunk(parts)
    return largest(torch.stack([violation(piece, manifold) for piece in pieces]), parts)


def largest(values: Tensor, parts: int) -> Tensor:
    """The maximum of each of ``parts`` equal parts of a vector."""
    return values if len(values) == parts else values.reshape(parts, -1).amax(1)


def sparsity(proposal: Proposal, parts: int, threshold: float) -> Tensor:
    """The share of entries that count as zero, in each of ``parts`` equal parts of a stack."""
    zeros = proposal.point.abs().le_(threshold)
    return zeros.mean() if parts == 1 else zeros.unflatten(0, (parts, -1)).mean((1, 2, 3))


def pattern(stack: Stack, index: int, threshold: float) -> Tensor:
    """One parameter as a grey picture, long side across: white for zeros, black for the rest."""
    values = stack.gather([stack.params[index]], own=False)
    zeros = (stack.form.layout.orient(values).abs() <= threshold).flatten(0, 1).float()
    if min(zeros.shape) == 1:  # a long vector is wrapped, like text
        zeros = zeros.flatten()
        width = min(len(zeros), max(64, int(2 * len(zeros) ** 0.5)))
        zeros = torch.nn.functional.pad(zeros, (0, -len(zeros) % width), value=1).view(-1, width)
    zeros = zeros.T if len(zeros) > zeros.shape[1] else zeros
    height, width = (min(side, _PICTURE_SIDE) for side in zeros.shape)
    if (height, width) != zeros.shape:
        zeros = torch.nn.functional.adaptive_avg_pool2d(zeros[None], (height, width))[0]
    return zeros.cpu().repeat_interleave(max(1, width // (4 * height)), 0)


class Row:
    """One step's values by tag. Those in tensors stay on their device until all are known."""

    def __init__(self) -> None:
        self._values: dict[str, float] = {}
        self._tags: list[str] = []
        self._tensors: list[Tensor] = []

    def add(self, tag: str, value: float | Tensor) -> None:
        """Add one number."""
        if isinstance(value, Tensor):
            self._tags.append(tag)
            self._tensors.append(value)
        else:
            self._values[tag] = value

    def add_each(self, section: str, names: list[str], values: Tensor) -> None:
        """Add a number for each name."""
        self._tags += [f"{section}/{name}" for name in names]
        self._tensors.append(values)

    def read(self) -> dict[str, float]:
        """All values, in one read from the device."""
        numbers = _joined(self._tensors).tolist() if self._tensors else []
        found: dict[str, float] = {}
        for tag, number in zip(self._tags, numbers, strict=True):  # a large weight comes in pieces
            found[tag] = max(number, found.get(tag, number))
        return self._values | found


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    device = tensors[-1].device
    return torch.hstack([t if t.device == device else t.to(device) for t in tensors])
