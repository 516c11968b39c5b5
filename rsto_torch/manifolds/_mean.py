"""The Riemannian mean: the point with the least weighted sum of squared distances."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rsto_torch._arrays import as_tensor
from rsto_torch.manifolds._linalg import in_double, real_product
from rsto_torch.manifolds._space import Route, Space

_MAX_ITERATIONS = 1000
# How many iterations may pass without progress before rounding is taken to be the cause.
_PATIENCE = 12
_EPS = torch.finfo(torch.float64).eps

#: From the spaces at some means to the logarithms of the points: (points, means, rows, columns).
Logs = Callable[[Any], Tensor]


def checked_weights(points: Tensor, weights: Any, manifold: Any) -> Tensor:
    """The weights in float64, with a sum of 1, once the points have the shape of a set."""
    if not isinstance(points, Tensor):
        raise TypeError(
            f"points must be a tensor or an array of numbers, not {type(points).__name__}. "
            "Use torch.stack."
        )
    if points.ndim <= manifold.ndim or not len(points):
        raise ValueError(
            f"points has shape {tuple(points.shape)}, but must hold one or more points of the "
            f"{manifold} along its first dimension."
        )
    manifold.assert_check_point(points[0])
    if weights is None:
        weights = torch.ones(len(points), device="cpu")
    elif not isinstance(weights := as_tensor(weights), Tensor):
        weights = torch.as_tensor(weights, dtype=torch.float64, device="cpu")
    if weights.is_complex() or weights.shape != points.shape[:1]:
        raise ValueError(
            f"weights must be {len(points)} real numbers, one for each point, not {weights.dtype} "
            f"of shape {tuple(weights.shape)}."
        )
    weights = in_double(weights.detach())
    if not (weights.isfinite().all() and weights.min() >= 0 and weights.max() > 0):
        raise ValueError(
            "weights must be finite, not negative and not all zero, but they range from "
            f"{weights.min():g} to {weights.max():g}."
        )
    weights = weights / weights.max()
    return (weights / weights.sum()).view(-1, 1, 1, 1)


def check_points(points: Tensor, manifold: Any) -> None:
    """Refuse points that are off the manifold."""
    fault = manifold._fault(points, 1e-3) if points.isfinite().all() else "it is not finite"
    if fault is not None:
        raise ValueError(
            f"One of the points is not on the {manifold}: {fault}. Mend or project it first."
        )


def logs_of(points: Tensor) -> Logs:
    """The logarithms by the space's own ``log``."""

    def logs(space: Space) -> Tensor:
        repeated = space.at(space.point.expand(points.shape).flatten(0, 1))
        return repeated.log(points.flatten(0, 1)).reshape(points.shape)

    return logs


def _dots(first: Tensor, second: Tensor) -> Tensor:
    return real_product(first, second).sum((-2, -1), keepdim=True)


def karcher(space: Space, logs: Logs, weights: Tensor, noise: Tensor | float = 0.0) -> Tensor:
    """Descend from ``space.point``, each mean with its own Barzilai-Borwein step.

    The usual step of 1 diverges on widely spread SPD matrices and crawls on spheres. ``noise`` is
    the residual that rounding may leave, where that is more than usual.
    """

    def measure(space: Space) -> tuple[Tensor, Tensor]:
        vectors = logs(space)
        return (weights * vectors).sum(0), (weights * _dots(vectors, vectors)).sum(0)

    # Symmetric data can put the start on a saddle, which a small push leaves.
    x, generator = space.point, torch.Generator().manual_seed(0)
    push = torch.randn(x.shape[1:], dtype=x.dtype, device="cpu", generator=generator)
    push = space.project((push / push.norm()).to(x.device).expand(x.shape).contiguous())
    space = space.at(space.retract(push * measure(space)[1].clamp(max=1), 1e-2, Route.SAFE).point)

    pull, cost = measure(space)
    step, idle = torch.ones_like(cost), torch.zeros_like(cost)
    best, least, lowest = space.point, _dots(pull, pull), cost
    for _ in range(_MAX_ITERATIONS):
        settled = least.sqrt() <= noise + 1e-10 * (1 + cost.sqrt())
        if ((least <= _EPS**2) | (idle >= _PATIENCE * torch.where(settled, 1, 8))).all():
            break
        trial = space.at(space.retract(pull * step, 1.0, Route.SAFE).point)
        new_pull, new_cost = measure(trial)
        old_pull, residual = trial.transport(space, pull), _dots(new_pull, new_pull)
        # Near the mean the cost no longer resolves progress, and the residual does.
        blur = (noise + 1e-12) * (cost + cost.sqrt())
        taken, lower = new_cost <= cost + blur, new_cost < lowest - blur
        better = lower | (taken & (residual < least))
        bend = _dots(old_pull, old_pull - new_pull) / _dots(old_pull, old_pull)
        step = torch.where(taken, step / bend.nan_to_num(1.0).clamp_min(0.1), step / 4)
        step = step.clamp(1e-12, 1e6)
        idle = torch.where(lower | (better & (residual < 0.99 * least)), 0, idle + 1)
        best, least = torch.where(better, trial.point, best), torch.where(better, residual, least)
        lowest = torch.where(lower, new_cost, lowest)
        space = space.at(torch.where(taken, trial.point, space.point))
        pull, cost = torch.where(taken, new_pull, pull), torch.where(taken, new_cost, cost)
    if not (least.sqrt() <= noise + 1e-10 * (1 + cost.sqrt())).all():
        warnings.warn(
            "The mean did not converge: the weighted sum of the logarithms still has the length "
            f"{least.max().sqrt():.3g}. The points may be too widely spread to have one mean.",
            RuntimeWarning,
            stacklevel=4,
        )
    return best
