"""Bring back the parameters that other code has moved off their manifolds."""

from collections.abc import Iterable
from functools import partial
from itertools import compress

from torch import Tensor

from rsto_torch._shards import points
from rsto_torch._shards.dtensor import is_sharded, local
from rsto_torch.manifolds._validate import SLACK, fault, has_values, on_manifold
from rsto_torch.optim._chunks.stack import Stack, Write
from rsto_torch.optim._engine.plan import Plan


def reproject_edited(plan: Plan, undo: list[Write]) -> None:
    """Look at those that have been written to, or whose curvature another optimizer learns."""
    stacks = []
    if plan.ranks.stacks and (stacks := constrained_shards(plan)):
        # This rank may be the only one that knows of a write.
        edited = [any(map(plan.edits.is_suspect, stack.params)) for stack in stacks]
        stacks = list(compress(stacks, plan.ranks.highest(edited)))
    if (suspects := plan.edits.suspects()) or stacks:
        reproject(plan, undo, suspects, stacks)
        plan.edits.mark_clean()  # undoing the step writes to them, which makes them suspect again
    for manifold, curvatures in plan.curvatures.items():
        if not all(curvature in plan.geometries for curvature in curvatures):
            params = [p for p, own in plan.manifolds.items() if own is manifold]
            shards = constrained_shards(plan)
            stacks = [stack for stack in shards if plan.manifolds[stack.params[0]] is manifold]
            reproject(plan, undo, params, stacks, slack=0.0)


def constrained_shards(plan: Plan) -> list[Stack]:
    """The sharded stacks that have a manifold."""
    return [stack for stack in plan.ranks.stacks if stack.params[0] in plan.manifolds]


def reproject(
    plan: Plan,
    undo: list[Write],
    params: Iterable[Tensor],
    stacks: Iterable[Stack] = (),
    slack: float = SLACK,
) -> None:
    """Move each parameter, or sharded stack, that is off by more than this to its nearest point."""
    for stack in stacks:  # in a fixed number of collectives
        manifold = plan.manifolds[stack.params[0]]
        if not has_values(local(stack.params[0])):
            continue
        faults = zip(stack.params, points.faults(stack.params, manifold, slack), strict=True)
        if reasons := {parameter: reason for parameter, reason in faults if reason}:
            plan.ranks.drop_gathered()
            found = points.nearest(list(reasons), manifold, SLACK)
            for (parameter, reason), point in zip(reasons.items(), found, strict=True):
                _replace(plan, undo, parameter, point, reason if slack else None)
    for parameter in params:
        if (manifold := plan.manifolds.get(parameter)) is None or is_sharded(parameter):
            continue
        # One that is not finite fails the step by itself.
        if (cause := fault(parameter, manifold, slack)) and parameter.isfinite().all():
            try:
                point = on_manifold(parameter, manifold, project=True, slack=SLACK)
            except ValueError as error:
                point = str(error)
            _replace(plan, undo, parameter, point, cause if slack else None)


def _replace(
    plan: Plan, undo: list[Write], parameter: Tensor, point: Tensor | str, reason: str | None
) -> None:
    """``point`` may say why there is none. With a ``reason``, the user is told."""
    if isinstance(point, str):
        raise ValueError(f"{plan.name(parameter)} is off its manifold. {point}")
    target = local(parameter)
    undo.append(partial(target.copy_, Tensor.detach(target).clone()))
    target.copy_(point)
    if reason:
        plan.warn(
            id(parameter),
            f"{plan.name(parameter)} is not on the {plan.manifolds[parameter]}: {reason}. "
            "The step starts from the nearest point. Something has loaded, initialised or "
            "averaged it as a plain weight: after that, call rsto.reproject(model).",
        )
