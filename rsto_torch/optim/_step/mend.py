"""Mend: bring back the parameters that other code has moved off their manifolds."""

import warnings
from collections.abc import Iterable
from itertools import compress

from torch import Tensor

from rsto_torch._shards import points
from rsto_torch._shards.collectives import agreed
from rsto_torch._shards.dtensor import is_sharded, local
from rsto_torch.manifolds._linalg import gram_distance
from rsto_torch.manifolds._validate import fault, has_values, on_manifold
from rsto_torch.optim._step.edits import SLACK
from rsto_torch.optim._step.retract import strained
from rsto_torch.optim._step.stack import Stack
from rsto_torch.optim._step.work import Step


def mend(step: Step) -> None:
    """Look at those that have been written to, or whose curvature another optimizer learns."""
    plan = step.plan
    edited = plan.sharded and _mend_edited_shards(step)
    if (suspects := plan.edits.suspects()) or edited:
        _mend_these(step, suspects)
        plan.edits.vouch()  # undoing the step writes to them, which makes them suspect again
    for manifold, curvatures in plan.curvatures.items():
        if not all(curvature in plan.geometries for curvature in curvatures):
            for parameter, own in plan.manifolds.items():
                if own is manifold and not is_sharded(parameter):
                    _project(step, parameter, slack=0.0)
            for stack in _constrained_shards(step):
                if plan.manifolds[stack.params[0]] is manifold:
                    _project_shards(step, stack, slack=0.0)


def mend_strained(step: Step) -> bool:
    """Look at those whose retraction has strained, as it does after a write through ``.data``."""
    suspects: list[Tensor] = []
    for work in step.works:
        stack, strain = work.stack, work.strain
        if stack.sharded:  # all are looked at below, since their strains differ between the ranks
            continue
        if isinstance(strain, Tensor) and strain.ndim:
            chosen = strained(strain)
            far = chosen[gram_distance(work.space.point[chosen]) > SLACK]
            suspects += [stack.params[i] for i in (far // stack.layout.batch).unique().tolist()]
        elif strain is not None and not strain < 1:
            suspects += stack.params
    mended = [_mend_shards(step, stack) for stack in _constrained_shards(step)]
    return _mend_these(step, suspects) or any(mended)


def _mend_these(step: Step, params: Iterable[Tensor]) -> bool:
    """Move each of these that is far off to its nearest point. Returns whether there was one."""
    plan, mended = step.plan, False
    for parameter in params:
        if parameter in plan.manifolds and (reason := _project(step, parameter, SLACK)):
            mended = True
            _report(step, parameter, reason)
    return mended


def _report(step: Step, parameter: Tensor, reason: str) -> None:
    plan = step.plan
    if id(parameter) not in plan.reported:
        warnings.warn(
            f"{plan.name(parameter)} is not on the {plan.manifolds[parameter]}: {reason}. "
            "The step starts from the nearest point. Something has loaded, initialised or "
            "averaged it as a plain weight: after that, call rsto.reproject(model).",
            stacklevel=2,
        )
        plan.reported.add(id(parameter))


def _project(step: Step, parameter: Tensor, slack: float) -> str | None:
    manifold = step.plan.manifolds[parameter]
    reason = fault(parameter, manifold, slack) if has_values(parameter) else None
    if reason is None or not parameter.isfinite().all():  # the latter fails the step by itself
        return None
    try:
        nearest = on_manifold(parameter, manifold, project=True, slack=SLACK)
    except ValueError as error:
        raise ValueError(f"{step.plan.name(parameter)} is off its manifold. {error}") from None
    step.originals.append((parameter, parameter.detach().clone()))
    parameter.copy_(nearest)
    return reason


def _constrained_shards(step: Step) -> list[Stack]:
    return [stack for stack in step.plan.sharded if stack.params[0] in step.plan.manifolds]


def _mend_edited_shards(step: Step) -> bool:
    """Returns whether any rank has written to one. It may be the only one that knows."""
    plan = step.plan
    if not (stacks := _constrained_shards(step)):
        return False
    edited = [any(map(plan.edits.is_suspect, stack.params)) for stack in stacks]
    found = list(compress(stacks, agreed(edited, plan.mesh_groups, stacks[0].device)))
    for stack in found:
        _mend_shards(step, stack)
    return bool(found)


def _mend_shards(step: Step, stack: Stack) -> bool:
    reasons = _project_shards(step, stack, SLACK)
    for parameter, reason in reasons.items():
        _report(step, parameter, reason)
    return bool(reasons)


def _project_shards(step: Step, stack: Stack, slack: float) -> dict[Tensor, str]:
    """`_project` for a whole stack, in a fixed number of collectives."""
    plan, manifold = step.plan, step.plan.manifolds[stack.params[0]]
    if not has_values(local(stack.params[0])):
        return {}
    faults = zip(stack.params, points.faults(stack.params, manifold, slack), strict=True)
    if reasons := {parameter: reason for parameter, reason in faults if reason}:
        plan.drop_gathered()
        found = points.nearest(list(reasons), manifold, SLACK)
        for parameter, point in zip(reasons, found, strict=True):
            if isinstance(point, str):
                raise ValueError(f"{plan.name(parameter)} is off its manifold. {point}")
            step.originals.append((shard := local(parameter), shard.clone()))
            shard.copy_(point)
    return reasons
