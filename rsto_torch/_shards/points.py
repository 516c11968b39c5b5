"""Check that sharded parameters lie on their manifold, or find their nearest points.

The parameters of one call are alike. Every rank must make it, and all reach the same verdicts.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from rsto_torch._precision import compute_dtype, full_precision
from rsto_torch._shards.collectives import agreed
from rsto_torch._shards.division import Division
from rsto_torch._shards.dtensor import local
from rsto_torch._shards.redistribution import Redistribution
from rsto_torch.manifolds._adapter import geometry_of
from rsto_torch.manifolds._fixed_norm import FixedNormSpace, slice_dots, unit_slices
from rsto_torch.manifolds._orthonormalize import orthonormalize
from rsto_torch.manifolds._products import overlap
from rsto_torch.manifolds._space import Route
from rsto_torch.manifolds._validate import fault, on_manifold
from rsto_torch.manifolds.stiefel import gram_fault

_ELSEWHERE = "the rank that holds the fault gives the cause"


class _Shards:
    """This rank's shards, stacked, and the means to work on them."""

    def __init__(self, params: Sequence[Tensor], manifold: Any) -> None:
        self.division = Division(params[0], geometry_of(manifold, params[0].shape))
        self.values = torch.stack([local(p) for p in params])
        division, shape = self.division, tuple(self.values.shape[1:])
        cuts = [] if division.is_local else division.cuts
        self.redistribution = Redistribution(cuts, len(params))
        is_sphere = division.geometry.space is FixedNormSpace
        self.crossed = is_sphere and any(map(division.crosses, division.cuts))
        if self.crossed or division.by_rows:
            batch, rows, columns, _ = division.geometry.layout(shape)
            stack = self.values.to(compute_dtype(self.values.dtype))
            self.widened, stack = stack, stack.view(len(params) * batch, rows, columns)
            self.space: Any = division.of_shard(shape).at(division.layout.orient(stack))

    def agreed(self, levels: list[int]) -> list[int]:
        return agreed(levels, self.division.groups, self.values.device)


@torch.no_grad()
def faults(params: Sequence[Tensor], manifold: Any, slack: float) -> list[str | None]:
    """Why each parameter is off the manifold. One that is not finite is left to the step."""
    shards = _Shards(params, manifold)
    reasons: list[str | None] = [None] * len(params)
    with full_precision([shards.values.device.type]):
        if shards.division.by_rows:
            x, (_, long, short) = shards.space.point, shards.division.sides
            gram = shards.space.split.sum(overlap(x, x))
            gram.diagonal(0, 1, 2).sub_(1)
            distances = torch.linalg.matrix_norm(gram).view(len(params), -1) if len(x) else ()
            for index, each in enumerate(distances):
                reasons[index] = gram_fault(float(each.max()), long, short, params[0].dtype, slack)
        else:
            if shards.crossed:  # each slice stands for one of length 1 that has the same norm
                x, axes = shards.widened, manifold._axes(params[0].ndim, 1)
                pieces = shards.space.across.sum(slice_dots(x, x, axes)).sqrt()
            else:
                pieces = shards.redistribution.out(shards.values)
            for index, piece in zip(shards.redistribution.held, pieces, strict=True):
                reasons[index] = fault(piece, manifold, slack) if piece.numel() else None
    finite = [bool(values.isfinite().all()) for values in shards.values]
    levels = [bool(reason) if ok else 2 for reason, ok in zip(reasons, finite, strict=True)]
    found = zip(reasons, shards.agreed(levels), strict=True)
    return [reason or _ELSEWHERE if level == 1 else None for reason, level in found]


@torch.no_grad()
def nearest(params: Sequence[Tensor], manifold: Any, slack: float = 0.0) -> list[Tensor | str]:
    """This rank's shard of the nearest point to each parameter, or else why there is none."""
    shards = _Shards(params, manifold)
    if shards.crossed or shards.division.by_rows:
        with full_precision([shards.values.device.type]):
            points = _by_sums(shards, manifold).reshape(shards.values.shape).to(params[0].dtype)
        if not any(shards.agreed([not points.isfinite().all()])):
            return list(points)
        # Sums do not find a point for a matrix with a zero column, or tell why there is none.
        shards.redistribution = Redistribution(shards.division.cuts, len(params))
    pieces, errors = shards.redistribution.out(shards.values), [""] * len(params)
    for index, piece in zip(shards.redistribution.held, pieces, strict=True):
        try:
            if piece.numel():
                piece.copy_(on_manifold(piece, manifold, project=True, slack=slack))
        except ValueError as error:
            errors[index] = str(error)
    failed = shards.agreed(list(map(bool, errors)))
    return [
        error or f"It has no nearest point on the {manifold}: {_ELSEWHERE}." if failure else point
        for point, error, failure in zip(
            shards.redistribution.back(pieces), errors, failed, strict=True
        )
    ]


def projected(parameter: Tensor, manifold: Any) -> Tensor:
    """`nearest` for one parameter. Raises ``ValueError`` on every rank if there is no point."""
    (point,) = nearest([parameter], manifold)
    if isinstance(point, str):
        raise ValueError(point)
    return point


def _by_sums(shards: _Shards, manifold: Any) -> Tensor:
    """The nearest points, which are not finite if that has failed."""
    space, x = shards.space, shards.widened
    if shards.crossed:
        unit = unit_slices(x, manifold._axes(x.ndim - 1, 1), space.across)
        return x + 0 * unit if manifold._radius is None else unit * manifold._radius
    if not len(space.point):
        return x
    try:
        point, error = orthonormalize(space.nearest(space.point), Route.SAFE, space.split)
    except torch.linalg.LinAlgError:
        return x * math.nan
    return shards.division.layout.orient(point) if error < 1 else x * math.nan  # type: ignore[operator]
