"""Retract: from each move to new points."""

import math
from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds._space import Route
from rsto_torch.manifolds.stiefel import StiefelSpace
from rsto_torch.optim._step.stack import Stack
from rsto_torch.optim._step.work import Step, Work


def retract(step: Step, works: list[Work], route: Route) -> None:
    """Fill in the new points and their strains."""
    for work in works:
        _retract(step, work, route)


def retry(step: Step) -> None:
    """Repeat by the safe route the retraction of each matrix that has strained the quick one."""
    for work in step.works:
        strain = work.strain
        if work.space.split.divided and isinstance(strain, Tensor) and not strain.ndim:
            strain = work.space.split.sum(strain.clone())  # the ranks must try again together
        if isinstance(strain, Tensor) and strain.ndim:
            if len(chosen := strained(strain)):
                _retract(step, work, Route.SAFE, chosen)
        elif strain is not None and not strain < 1:
            _retract(step, work, Route.SAFE)
    if step.plan.curvatures:
        follow_curvatures(step)


def strained(strain: Tensor) -> Tensor:
    """The matrices in whose row a strain is not below 1."""
    return (~(strain < 1)).any(1).nonzero().flatten()


def _retract(step: Step, work: Work, route: Route, chosen: Tensor | None = None) -> None:
    move, origin, on_device = work.move, work.origin, step.plan.capturable
    if origin is not work.space and work.stack.penalty is None:
        move = origin.transport(work.space, move)
    if on_device and isinstance(origin, StiefelSpace):  # there will be no second try
        route = Route.BLIND
    try:
        if chosen is None:
            work.point, work.strain = origin.retract(move, work.scale, route)
        else:
            part = origin.at(origin.point[chosen])
            work.point[chosen], work.strain = part.retract(move[chosen], work.scale, route)
        if (every := work.group.get("stabilize")) and work.sample.count % every == 0:
            _stabilize(step, work)
    except torch.linalg.LinAlgError:  # eigh and svd refuse NaN
        if route is Route.BLIND and not (on_device or work.stack.shard_groups):
            raise
        work.point, work.strain = torch.full_like(origin.point, torch.nan), math.nan
    if on_device and work.strain is None:
        work.watched.append(work.point)


def _projected(stack: Stack, manifold: Any, point: Tensor) -> Tensor:
    if not point.numel():
        return point.clone()
    return stack.pack(manifold.projx(stack.unpack(point)).to(point.dtype))


def _stabilize(step: Step, work: Work) -> None:
    """Our own retractions leave no drift to remove, but some of geoopt's do."""
    if work.space.kind == "geoopt":
        manifold = step.plan.manifolds[work.stack.params[0]]
        work.point = _projected(work.stack, manifold, work.point)


def follow_curvatures(step: Step) -> None:
    """Project the points of each manifold whose own parameters move, as those will be."""
    plan, step.following = step.plan, []
    learnt = {id(p) for found in plan.curvatures.values() for p in found}
    bending = [work for work in step.works if not learnt.isdisjoint(map(id, work.stack.params))]
    if not bending:
        return
    before = [work.stack.points(own=True) for work in bending]
    try:
        for work in bending:
            work.stack.write(work.point)
        for work in step.works:
            if (manifold := plan.manifolds.get(work.stack.params[0])) in plan.curvatures:
                whole, points = work.stack.widened(work.point)
                work.watched.append(points := _projected(whole, manifold, points))
                if whole is work.stack:
                    work.point = points
                else:
                    step.following.append((whole, points))
        for reading in step.idle:
            if (manifold := plan.manifolds.get(reading.store.stack.params[0])) in plan.curvatures:
                stack, point = reading.store.stack.widened(reading.points(own=True))
                step.following.append((stack, point := _projected(stack, manifold, point)))
                bending[0].watched.append(point)
    finally:
        for work, point in zip(bending, before, strict=True):
            work.stack.write(point)
