"""Keep points on a manifold whose own parameters, such as a curvature, move in the same step."""

from typing import TYPE_CHECKING

from torch import Tensor

from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.redistributed import to_step

if TYPE_CHECKING:
    from rsto_torch.optim._engine.step import Step


def projected(step: "Step", chunk: Chunk, point: Tensor) -> Tensor:
    """The nearest points, by geoopt's method."""
    if not point.numel():
        return point.clone()
    nearest = step.plan.manifolds[chunk.stack.params[0]].projx(chunk.unpack(point))
    return chunk.form.pack(nearest.to(point.dtype), len(nearest))


def follow(step: "Step", proposals: list[Proposal]) -> None:
    """Project the points of each such manifold, as it will be once the step is written."""
    plan, following = step.plan, []
    learnt = {id(p) for found in plan.curvatures.values() for p in found}
    bending = [p for p in proposals if not learnt.isdisjoint(map(id, p.stack.params))]
    if not bending:
        return

    def follows(chunk: Chunk) -> bool:
        return plan.manifolds.get(chunk.stack.params[0]) in plan.curvatures

    step.transaction.held = True
    before = [p.stack.gather(p.stack.params, own=True) for p in bending]
    try:
        for proposal in bending:
            proposal.stack.write(proposal.point)
        moving = [(p.chunk, p.point, p) for p in proposals if follows(p.chunk)]
        idle = [(c, c.read().point, None) for c in map(to_step, filter(follows, step.idle))]
        for chunk, point, owner in (*moving, *idle):
            whole, points = chunk.widened(point)
            points = step.judge.watch(projected(step, whole, points), (owner or bending[0]).stack)
            if owner is not None and whole is chunk:
                owner.point = points
            else:
                following.append((whole, points))
        step.following = following
    finally:
        for proposal, point in zip(bending, before, strict=True):
            proposal.stack.write(point)
