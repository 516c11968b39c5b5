"""Where a weight goes when it is constrained, and whether its owner should hear of it."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch._geoopt import geoopt
from rsto_torch._precision import compute_dtype, full_precision
from rsto_torch._spectra import CORNER, look_of
from rsto_torch.manifolds import SPD, Blocks, Sphere, Stiefel
from rsto_torch.manifolds._base import NativeManifold
from rsto_torch.manifolds._factors import factors
from rsto_torch.manifolds._spectral import eigh
from rsto_torch.manifolds._validate import check_kind, has_values, on_manifold
from rsto_torch.manifolds.stiefel import Orthonormal

# The share of a weight's norm from which a move is far.
_FAR = 0.05
# The share of a ball's radius within which fresh points start.
_NEAR_THE_CENTRE = 0.01


class Move(NamedTuple):
    """A planned change. ``point`` is None for a weight that is on its manifold already."""

    name: str
    weight: Any
    manifold: Any
    point: Tensor | None
    drawn: bool = False


def plan(name: str, weight: Tensor, manifold: Any, pretrained: bool | None) -> Move:
    """Choose a weight's point on a manifold, and change nothing."""
    check_kind(weight, manifold)
    if _is_on(weight, manifold):
        return Move(name, weight, manifold, None)
    start = _inner_point(weight.detach(), manifold, pretrained) if weight.any() else None
    drawn = None if weight.any() else _random_point(weight, manifold)
    source = next(each for each in (start, drawn, weight) if each is not None)
    point = on_manifold(source, manifold, project=True)
    return Move(name, weight, manifold, point, drawn=drawn is not None)


def _inner_point(weight: Tensor, manifold: Any, pretrained: bool | None) -> Tensor | None:
    """A start for a fresh weight whose nearest point is on the boundary, where it cannot train."""
    if not weight.isfinite().all():
        return None
    values = weight.to(compute_dtype(weight.dtype))

    def is_fresh() -> bool:
        with full_precision([values.device.type]):
            return _looks_fresh(values) if pretrained is None else not pretrained

    if isinstance(manifold, SPD) and manifold.ndim == 2:
        spectra = eigh(values)[0]
        sizes = spectra.square().mean(-1, keepdim=True).sqrt()
        indefinite = (spectra < -_FAR * sizes).any() and sizes.all()
        fresh = indefinite and is_fresh()
        return torch.diag_embed(sizes.expand_as(spectra)).to(weight.dtype) if fresh else None
    balls = [(m, x) for m, x in factors(manifold, values) if isinstance(m, geoopt.Stereographic)]
    squares = [(-m.k.detach() * x.square().sum(-1, keepdim=True)).max() for m, x in balls]
    reach = float(max([0, *squares])) ** 0.5  # of the furthest point, as a share of the radius
    if reach < 1 or (reach < 1 + _FAR and pretrained is not False):  # trained, and then rounded
        return None
    if is_fresh():
        return weight * (_NEAR_THE_CENTRE / reach)
    raise ValueError(
        f"Its trained points lie up to {reach:.3g} radii from the centre of the ball, and at the "
        "rim they could not train. Map them into it first, for instance with manifold.expmap0("
        "weight / its largest norm), or pass pretrained=False to start near the centre."
    )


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
    # For noise of deviation 1, the largest singular value is √rows + √columns, give or take 1.5.
    usual = sum(min(side, CORNER) ** 0.5 for side in matrix.shape)
    return look_of(matrix / matrix.abs().max()).prominence <= 1 + 1.5 / usual


def report(moves: list[Move], pretrained: bool | None) -> None:
    """Warn of weights that are drawn at random, and of trained ones that move far."""
    if pretrained is False:
        return
    if drawn := [move.name for move in moves if move.drawn]:
        warnings.warn(
            f"{len(drawn)} weight(s), such as {drawn[0]!r}, are all zero and have no nearest "
            "point, so each was drawn at random. That changes the model's output.",
            stacklevel=3,
        )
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
