"""Where a weight goes when it is constrained, and whether its owner should hear of it."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch._geoopt import geoopt
from rsto_torch._precision import compute_dtype, full_precision
from rsto_torch.manifolds import Blocks, Sphere, Stiefel
from rsto_torch.manifolds._base import NativeManifold
from rsto_torch.manifolds._validate import check_kind, has_values, on_manifold
from rsto_torch.manifolds.stiefel import Orthonormal

# The share of a weight's norm from which a move is far.
_FAR = 0.05


class Move(NamedTuple):
    """A planned change. ``point`` is None for a weight that is on its manifold already."""

    name: str
    weight: Any
    manifold: Any
    point: Tensor | None
    drawn: bool = False


def plan(name: str, weight: Tensor, manifold: Any) -> Move:
    """Choose a weight's point on a manifold, and change nothing."""
    check_kind(weight, manifold)
    if _is_on(weight, manifold):
        return Move(name, weight, manifold, None)
    start = None if weight.any() else _random_point(weight, manifold)
    point = on_manifold(weight if start is None else start, manifold, project=True)
    return Move(name, weight, manifold, point, drawn=start is not None)


def _is_on(weight: Tensor, manifold: Any) -> bool:
    try:
        data = on_manifold(weight, manifold, project=False)
    except ValueError:
        return False
    if isinstance(manifold, (NativeManifold, geoopt.Stiefel)) or not has_values(data):
        return True
    # The check of geoopt's other manifolds lets through far more than rounding in 16 bits.
    gap = on_manifold(data, manifold, project=True) - data
    limit = max(2 * torch.finfo(data.dtype).eps, 1e-4)
    return not gap.any() or bool(gap.abs().max() <= limit * data.abs().max())


def _keeps_size(manifold: Any) -> bool:
    if isinstance(manifold, Stiefel):
        return not isinstance(manifold.scale, float)
    return isinstance(manifold, Sphere) and manifold._radius is None


def _random_point(weight: Tensor, manifold: Any) -> Tensor | None:
    """A start for a zero weight, on the manifolds whose points are all equally near to zero."""
    if isinstance(manifold, Blocks):
        leaves = manifold._leaves(tuple(weight.shape))
        if any(_keeps_size(leaf) for leaf, *_ in leaves):
            return None
    elif _keeps_size(manifold):
        return None
    if isinstance(manifold, geoopt.Stiefel):
        manifold = Stiefel()
    if isinstance(manifold, geoopt.Sphere):
        manifold = Sphere()
    if isinstance(manifold, (Orthonormal, Sphere, Blocks)):
        return manifold.random(*weight.shape, dtype=weight.dtype, device=weight.device)
    return None


def _is_a_factor(matrix: Tensor) -> bool:
    """Whether it has orthogonal rows, or columns, of unlike lengths: PiSSA's factors of an SVD."""
    rows = matrix if len(matrix) < matrix.shape[1] else matrix.mH
    lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
    units = rows / lengths
    cosines = (units @ units.mH).fill_diagonal_(0)
    apart = cosines.abs().max() < 0.05 / rows.shape[1] ** 0.5  # in noise, the usual one is 1 / √n
    return bool(apart and lengths.max() > 1.002 * lengths.min())


def _looks_fresh(weight: Tensor) -> bool:
    """Whether no direction stands out, as in independent noise and unlike in trained weights."""
    matrix = weight.reshape(len(weight), -1) if weight.ndim > 1 else weight.reshape(1, -1)
    if _is_a_factor(matrix):
        return False
    matrix = matrix - matrix.mean()
    if not matrix.any():
        return True
    matrix = matrix / matrix.abs().max()
    rows, columns = matrix.shape
    gram = matrix @ matrix.mH if rows < columns else matrix.mH @ matrix
    largest = torch.linalg.eigvalsh(gram.cpu())[-1].sqrt()
    # For noise of deviation 1, the largest singular value is about √rows + √columns.
    return bool(largest <= matrix.std(correction=0).cpu() * (rows**0.5 + columns**0.5 + 1.5))


def _is_at_the_rim(move: Move) -> bool:
    if move.point is None or not isinstance(move.manifold, geoopt.Stereographic):
        return False
    return bool((-move.manifold.k * move.weight.detach().square().sum(-1) >= 1).any())


def report(moves: list[Move], pretrained: bool | None) -> None:
    """Warn of weights that are drawn at random, and of trained ones that move far."""
    if drawn := [move.name for move in moves if move.drawn]:
        warnings.warn(
            f"{len(drawn)} weight(s), such as {drawn[0]!r}, are all zero and have no nearest "
            "point, so each was drawn at random. That changes the model's output. In a LoRA "
            "adapter, constrain lora_A and leave lora_B at zero.",
            stacklevel=3,
        )
    if rim := [move.name for move in moves if _is_at_the_rim(move)]:
        warnings.warn(
            f"{rim[0]!r} had points outside the ball, which now lie at its rim, where they hardly "
            "train. Start near the centre: torch.nn.init.uniform_(weight, -1e-3, 1e-3) first.",
            stacklevel=3,
        )
    if pretrained is False:
        return
    far, trained = {}, bool(pretrained)
    for name, weight, _, point, was_drawn in moves:
        if point is None or was_drawn or not has_values(weight) or not weight.any():
            continue
        old = weight.detach().to(compute_dtype(weight.dtype))
        with full_precision([old.device.type]):
            share = float((point - old).norm() / old.norm())
            if share > _FAR:
                far[name] = share
                trained = trained or not _looks_fresh(old)
    if far and trained:
        least, most = f"{min(far.values()):.0%}", f"{max(far.values()):.0%}"
        warnings.warn(
            f"Constraining moved {len(far)} trained weight(s) by "
            f"{most if least == most else f'{least} to {most}'} of their norm, "
            f"{max(far, key=far.__getitem__)!r} the most, so the model's output has changed. "
            "Fine-tune it, or use rsto.Sphere(radius=None), which moves nothing. Pass "
            "pretrained=False if the old values do not matter.",
            stacklevel=3,
        )
