"""Make small entries exactly zero, without leaving the manifold."""

import math
from numbers import Real

import torch
from torch import Tensor

from rsto_torch._shards.dtensor import is_sharded
from rsto_torch.manifolds import Blocks
from rsto_torch.manifolds._adapter import geometry_of
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._linalg import gram_distance, real_product
from rsto_torch.manifolds._scaled import ScaledSpace
from rsto_torch.manifolds._validate import fault
from rsto_torch.manifolds.stiefel import StiefelSpace

__all__ = ["sparsify"]

#: A point is near if no column or slice moves by more than this share of its length.
_NEAR = 0.5
_ROUNDS, _PULLING_ROUNDS, _CONJUGATE_STEPS = 60, 20, 300


def sparsify(parameter: Tensor, threshold: float) -> None:
    """Set the entries below ``threshold`` in size to zero, in place.

    The others move as little as they can to put the point back on its manifold. If a column or a
    sphere's slice would have to move by more than half its length, nothing is changed.

    Raises:
        ValueError: If no point with those zeros is near.
    """
    if not isinstance(parameter, Tensor):
        raise TypeError(f"sparsify takes one parameter, not a {type(parameter).__name__}.")
    if not isinstance(threshold, Real | Tensor) or not 0 <= float(threshold) < math.inf:
        raise ValueError(f"threshold={threshold!r} must be a finite number, 0 or more.")
    if is_sharded(parameter):
        raise ValueError("sparsify needs a whole tensor. Call it on the model once it is gathered.")
    values = parameter.detach()
    if not values.isfinite().all():
        raise ValueError("The parameter holds NaN or infinity, so no point is near it.")
    if not _set_zeros(parameter, values.abs() < threshold):
        raise ValueError(
            f"No point on the {parameter.manifold} that is near this one has zeros at all "
            f"entries below threshold={threshold}. Nothing was changed. Lower the threshold."
        )


@torch.no_grad()
def _set_zeros(parameter: Tensor, zeros: Tensor) -> bool:
    """Move to the nearest point that has these zeros, and say whether there was one."""
    manifold = getattr(parameter, "manifold", None)
    geometry, shape = geometry_of(manifold, parameter.shape), parameter.shape
    layout = geometry.layout(tuple(shape))
    if not parameter.numel() or geometry.space.kind == "euclidean":
        parameter.masked_fill_(zeros, 0)
        return True
    if isinstance(manifold, Blocks):
        point = parameter.detach().clone()
        for leaf, (block, mask) in manifold._blocks(point, zeros):
            block.manifold = leaf  # type: ignore[attr-defined]
            if not _set_zeros(block, mask):
                return False
        parameter.copy_(point)
        return True
    precise = torch.promote_types(parameter.dtype, torch.float64)
    start, kept = layout.pack(parameter.detach().to("cpu", precise)), ~layout.pack(zeros.cpu())
    space, end = geometry.at(start), start * kept
    if isinstance(space, FixedNormSpace):
        columns = space.to_columns(end)
        columns = columns * (space.radii() / torch.linalg.vector_norm(columns, dim=1, keepdim=True))
        moves = torch.linalg.vector_norm(columns - space.to_columns(start), dim=1, keepdim=True)
        end, near = space.from_columns(columns), (moves <= _NEAR * space.radii()).all()
    elif isinstance(space, StiefelSpace | ScaledSpace):
        scales = getattr(space, "scales", 1)
        end = _orthonormal(end / scales, kept)
        moves = torch.linalg.vector_norm(end - start / scales, dim=1)
        exact = gram_distance(end) <= 50 * start.shape[2] * torch.finfo(parameter.dtype).eps
        end, near = end * scales, (moves <= _NEAR).all() & exact.all()
    else:  # an open set, such as the SPD matrices or a ball, or else a surface that was not left
        near = torch.tensor(True)
    point = layout.orient(end).reshape(shape).to(parameter).masked_fill(zeros, 0)
    if not near or fault(point, manifold, 0.0) is not None:
        return False
    parameter.copy_(point)
    return True


def _orthonormal(target: Tensor, kept: Tensor) -> Tensor:
    """The orthonormal matrices nearest to these that are zero where they are not ``kept``.

    At such a Y, Y - target is the kept part of Y Λ for a symmetric Λ. Each round solves that with
    the constraint linearised. The later ones stop pulling, and are Newton's method on YᵀY = I.
    """
    point, identity = target, torch.eye(target.shape[2], dtype=target.dtype)
    for rounds, pulls in ((_PULLING_ROUNDS, True), (_ROUNDS, False)):
        for _ in range(rounds):
            pull, excess = (target - point) * pulls, point.mH @ point - identity
            wanted = -_twice_symmetric(excess / 2 + point.mH @ pull)
            if not (pulls or excess.abs().max() > 2e-15):
                break
            move = pull + kept * (point @ _multiplier(point, kept, wanted, excess))
            point = point + move
            if pulls and not move.abs().max() > 1e-10:
                break
    return point


def _twice_symmetric(matrices: Tensor) -> Tensor:
    return matrices + matrices.mH


def _multiplier(point: Tensor, kept: Tensor, wanted: Tensor, excess: Tensor) -> Tensor:
    """The Λ whose move changes YᵀY by ``wanted``, by conjugate gradients."""

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return real_product(first, second).sum((1, 2), keepdim=True)

    # Levenberg and Marquardt's damping, since columns that share few entries make it singular.
    damping = excess.abs().amax((1, 2), keepdim=True) + 1e-13
    inverse = 1 / (_twice_symmetric(point.abs().square().mT @ kept.double()) + damping)
    solution, residual = torch.zeros_like(wanted), wanted
    direction = inverse * residual
    size = first = dot(residual, direction)
    for _ in range(_CONJUGATE_STEPS):
        if not (active := size > 1e-10 * first).any():
            break
        change = _twice_symmetric(point.mH @ (kept * (point @ direction))) + damping * direction
        length = torch.where(active, size / dot(direction, change), 0)
        solution, residual = solution + length * direction, residual - length * change
        size, before = dot(residual, inverse * residual), size
        direction = inverse * residual + torch.where(active, size / before, 0) * direction
    return solution
