"""Keep points on a manifold whose own parameters, such as a curvature, move in the same step."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.redistributed import to_step
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._engine.verdict import Verdict


def projected(manifold: Any, chunk: Chunk, point: Tensor) -> Tensor:
    """The nearest points, by geoopt's method."""
    if not point.numel():
        return point.clone()
    nearest = manifold.projx(chunk.unpack(point))
    return chunk.form.pack(nearest.to(point.dtype), len(nearest))


def follow(
    proposals: list[Proposal], idle: Sequence[Chunk], plan: Plan, verdict: Verdict
) -> list[tuple[Any, Tensor]]:
    """Project the points of each such manifold, as it will be once the step is written.

    Returns the new points that belong to no proposal. It writes for a moment, so signals must wait.
    """
    following = []
    learnt = {id(p) for found in plan.curvatures.values() for p in found}
    bending = [p for p in proposals if not learnt.isdisjoint(map(id, p.stack.params))]
    if not bending:
        return []

    def follows(chunk: Chunk) -> bool:
        return plan.manifolds.get(chunk.stack.params[0]) in plan.curvatures

    before = [p.stack.gather(p.stack.params, own=True) for p in bending]
    try:
        for proposal in bending:
            proposal.stack.write(proposal.point)
        moving = [(p.chunk, p.point, p) for p in proposals if follows(p.chunk)]
        resting = [(c, c.read().point, None) for c in map(to_step, filter(follows, idle))]
        for chunk, point, owner in (*moving, *resting):
            whole, points = chunk.widened(point)
            points = projected(plan.manifolds[whole.stack.params[0]], whole, points)
            verdict.watch(points, (owner or bending[0]).stack)
            if owner is not None and whole is chunk:
                owner.point = points
            else:
                following.append((whole, points))
        return following
    finally:
        for proposal, point in zip(bending, before, strict=True):
            proposal.stack.write(point)
