"""What is done to a chunk that has been read: estimate, precondition, find the move, retract."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds._space import Layout, Route, Space
from rsto_torch.optim._chunks.parts import by_part, direct, unnumbered
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._engine import curvature
from rsto_torch.optim._engine.moves import Clips
from rsto_torch.optim._engine.verdict import Verdict
from rsto_torch.optim._groups.checks import Group, manifold_in
from rsto_torch.optim.estimators.base import State
from rsto_torch.optim.rules.proximal import curved_move, factor_steps, flat_move, inner_step
from rsto_torch.prox._problem import Means


def estimate(proposal: Proposal) -> None:
    """Run the estimator."""
    estimator, sample, old = proposal.method.estimator, proposal.sample, proposal.old
    proposal.estimate, changes = estimator.update(sample, old, proposal.group)
    if old and proposal.is_captured and not estimator.starts_at_zero(proposal.group):
        changes = _unless_first(proposal, changes)
    proposal.state = {**(old if sample.full_gradient is None else estimator.forget(old)), **changes}


def _unless_first(proposal: Proposal, changes: State) -> State:
    """Where the count is on the device, a state may be there before the first good step."""
    sample = copy.copy(proposal.sample)
    sample.reference = sample.reference_gradient = None
    estimate, first = proposal.method.estimator.update(sample, {}, proposal.group)
    is_first = torch.as_tensor(sample.count == 1)
    if estimate is not proposal.estimate:
        proposal.estimate = torch.where(is_first, estimate, proposal.estimate)
    both = {key: torch.where(is_first, first[key], changes[key]) for key in first if key in changes}
    return {**changes, **both}


def precondition(proposal: Proposal, clips: Clips, verdict: Verdict, observed: bool) -> None:
    """Clip the estimate, and run the rule."""
    rule, sample, group = proposal.method.rule, proposal.sample, proposal.group
    if group["max_grad_norm"] is not None:
        # Only the step is clipped: a clipped memory would bias every later estimate.
        factor = clips[float(group["max_grad_norm"])].to(proposal.stack.device)
        is_gradient = sample.is_riemannian(proposal.estimate)
        proposal.unclipped = proposal.estimate if observed else None
        proposal.estimate = proposal.estimate * factor
        if is_gradient:
            sample.riemannian = proposal.estimate
        else:
            sample.gain = sample.gain * factor
    proposal.direction, changes = direct(rule, proposal.estimate, sample, proposal.old, group)
    if changes:
        proposal.state.update(changes)
        for key in changes if rule.watched else ():
            if unnumbered(key, proposal.stack.geometry) in rule.watched:
                verdict.watch(changes[key], proposal.stack)


def find_move(proposal: Proposal, verdict: Verdict) -> None:
    """Apply the step size, decoupled decay and any penalty to the direction."""
    space, origin, size, stack = proposal.space, proposal.origin, proposal.size, proposal.stack
    if stack.flat and proposal.group["decoupled_weight_decay"] and proposal.group["weight_decay"]:
        origin = origin.at(origin.point * (1 - size * proposal.group["weight_decay"]))
    if proposal.divisor is not None:
        size = proposal.size = size / proposal.divisor
    if stack.penalty is not None:
        verdict.watch(proposal.direction.vector, stack)  # a prox may clamp an infinity away
        move, scale = _proximal_move(proposal, origin, verdict)
    elif isinstance(size, float):
        move, scale = proposal.direction.scaled(space), -float(size)
    else:
        move, scale = proposal.direction.scaled(space) * size, -1.0
    proposal.origin, proposal.move, proposal.scale = origin, move, scale


def retract(proposal: Proposal, route: Route, verdict: Verdict) -> None:
    """Find the new points. `Route.SAFE` is taken only where the fast one fails."""
    space, origin, stack = proposal.space, proposal.origin, proposal.stack
    move, scale, captured = proposal.move, proposal.scale, proposal.is_captured
    if origin is not space and stack.penalty is None:
        move = origin.transport(space, move)
    if captured and origin.orthonormal:  # there will be no second try
        route = Route.NO_READ
    first = Route.FAST if route is Route.SAFE else route
    try:
        # A captured step cannot reproject, so its retraction must take points from afar.
        if space.mixed and isinstance(proposal.size, float) and not captured:
            length = proposal.size * proposal.method.rule.longest
            point, error = origin.retract_within(move, scale, first, length)
        else:
            point, error = origin.retract(move, scale, first)
        if route is Route.SAFE:
            point, error = _safely(origin, move, scale, point, error)
        # Our own retractions leave no drift to remove, but some of geoopt's do.
        every = space.kind == "geoopt" and proposal.group.get("stabilize")
        if every and (proposal.chunk.store.counts.value + 1) % every == 0:
            point = curvature.projected(
                manifold_in(proposal.group, stack.params[0]), proposal.chunk, point
            )
    except torch.linalg.LinAlgError:  # eigh and svd refuse NaN
        if not (verdict.checks or captured or stack.shard_groups):
            raise
        point, error = torch.full_like(origin.point, torch.nan), math.nan
    if proposal.growth is not None:
        point = point.addcmul_(point, verdict.watch(proposal.growth[0], stack))
        proposal.state.update(proposal.growth[1])
    proposal.point, proposal.error = point, error
    if error is not None:
        verdict.errors.append((error, stack))
    elif captured:
        verdict.watch(point, proposal.stack)
    if stack.form.storage_dtype is torch.float16:
        verdict.watch(point.half().float(), proposal.stack)


def _safely(origin: Space, move: Tensor, scale: float, point: Tensor, error: Any) -> Any:
    """Repeat by the safe route the retraction of each matrix whose error is too large."""
    if isinstance(error, Tensor) and error.ndim:
        if len(chosen := too_large(error)):
            part = origin.at(origin.point[chosen])
            point[chosen], error = part.retract(move[chosen], scale, Route.SAFE)
        return point, error
    if isinstance(error, Tensor) and origin.split.divided:
        error = origin.split.sum(error.clone())  # the ranks must try again together
    return (point, error) if error < 1 else origin.retract(move, scale, Route.SAFE)


def too_large(error: Tensor) -> Tensor:
    """The matrices in whose row an error is not below 1."""
    return (~(error < 1)).any(1).nonzero().flatten()


def means_of(stack: Stack, group: Group) -> Means:
    """Those by which its penalty's subproblem is solved."""
    return Means(False, stack.triton, bool(group["fused"]), group["capturable"])


def _proximal_move(proposal: Proposal, origin: Space, verdict: Verdict) -> tuple[Tensor, float]:
    """The move (size / gamma) * zeta, with zeta the subproblem's solution at gamma."""
    chunk, size, (vector, divisor, _) = proposal.chunk, proposal.size, proposal.direction
    if not isinstance(size, Tensor) and (size := float(size)) == 0:
        return vector, 0.0
    gamma, penalty = inner_step(size, proposal.group.get("gamma")), chunk.stack.penalty
    inner = gamma if divisor is None else gamma / divisor
    if chunk.stack.flat:
        x, v = chunk.unpack(origin.point), chunk.unpack(vector)
        move = chunk.form.pack(flat_move(x, v, inner, penalty), len(x))
    else:
        means = means_of(chunk.stack, proposal.group)

        def solve(space: Space, old: State, layout: Layout, vector: Tensor, step: Any) -> Any:
            problem = space, layout, vector, factor_steps(space, step), penalty
            move, result = curved_move(*problem, old.get("multiplier"), means)
            if proposal.is_captured:
                verdict.errors.append((~result.converged, chunk.stack))
            proposal.iterations = result.iterations if space is origin else None
            return move, {"multiplier": result.multiplier}

        move, changes = by_part(solve, origin, proposal.old, chunk.form.layout, vector, inner)
        proposal.state.update(changes)
    return (move * (size / gamma), 1.0) if isinstance(size, Tensor) else (move, float(size / gamma))
