"""How far a point is from stationary, with or without a penalty."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from rsto_torch._precision import full_precision
from rsto_torch._shards.dtensor import whole
from rsto_torch.manifolds._space import Geometry
from rsto_torch.optim._groups.checks import geometry_in
from rsto_torch.optim.rproxsgd import RProxSGD
from rsto_torch.prox import Penalty

_GROUP_KEYS = ("params", "manifold", "prox", "weight_decay", "decoupled_weight_decay", "maximize")


def stationarity(
    params: ParamsT, full_closure: Callable[[], Any], *, gamma: float, prox: Penalty | None = None
) -> float:
    """Return ``|X - Retr(ξ)| / gamma``, the measure of Wang, Ma and Xue, over all parameters.

    ξ solves the proximal subproblem at the full gradient and the step ``gamma``, so the measure is
    zero exactly at stationary points. With no penalty it tends to the Frobenius norm of the
    Riemannian gradient as ``gamma`` shrinks. Rounding hides values under about
    ``eps * |X| / gamma``. On SPD and on geoopt's curved metrics the move is measured in the
    manifold's metric, so the units of the data do not matter. Parameters and their ``.grad`` are
    left as they were.

    Args:
        params: Parameters, or groups such as ``optimizer.param_groups``. A group's ``"manifold"``,
            ``"prox"``, ``"maximize"`` and weight decay count; its other entries do not.
        full_closure: Computes the smooth loss on all data, and calls ``backward()``.
        gamma: The subproblem's step.
        prox: The penalty of every group that does not name one.
    """
    if not 0 < gamma < math.inf:
        raise ValueError(f"gamma must be positive and finite; got {gamma}.")
    members: Any = params
    if not isinstance(params, torch.Tensor):  # torch explains why a lone tensor is refused
        members = [
            {key: each[key] for key in _GROUP_KEYS if key in each}
            if isinstance(each, dict)
            else each
            for each in params
        ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* found no constrained parameter")
        probe = RProxSGD(members, gamma, prox=prox)
    parameters = [each for group in probe.param_groups for each in group["params"]]
    for each in parameters:
        if each.dtype in (torch.float16, torch.bfloat16):
            raise TypeError(f"A move is lost to rounding in {each.dtype}. Measure a float32 copy.")
    before = [(each, each.detach().clone(), each.grad) for each in parameters]
    try:
        for each in parameters:
            each.grad = None
        probe.step(full_closure)
        geometries = [geometry_in(g, each) for g in probe.param_groups for each in g["params"]]
        moves = [
            _length(geometry, point, each.detach())
            for geometry, (each, point, _) in zip(geometries, before, strict=True)
        ]
    finally:
        for each, point, grad in before:
            each.detach().copy_(point)
            each.grad = grad
    return math.hypot(*moves) / gamma


def _length(geometry: Geometry, start: torch.Tensor, end: torch.Tensor) -> float:
    if geometry.space.kind not in ("spd", "geoopt"):
        return float(whole((end - start).norm()))
    layout, start, end = geometry.layout(tuple(start.shape)), whole(start), whole(end)
    with torch.no_grad(), full_precision([start.device.type]):
        space = geometry.at(layout.pack(start))
        move = (
            space.log(layout.pack(end)) if space.kind == "spd" else space.towards(layout.pack(end))
        )
        return float(space.dot(move, move).clamp_min(0).sqrt())
