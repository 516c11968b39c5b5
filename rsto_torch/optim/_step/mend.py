"""Mend: bring back the parameters that other code has moved off their manifolds."""

import warnings
from collections.abc import Iterable

from torch import Tensor

from rsto_torch.manifolds._linalg import gram_distance
from rsto_torch.manifolds._validate import fault, has_values, on_manifold
from rsto_torch.optim._step.edits import SLACK
from rsto_torch.optim._step.retract import strained
from rsto_torch.optim._step.work import Step


def mend(step: Step) -> None:
    """Look at those that have been written to, or whose curvature another optimizer learns."""
    plan = step.plan
    if suspects := plan.edits.suspects():
        _mend_these(step, suspects)
        plan.edits.vouch()  # undoing the step writes to them, which makes them suspect again
    for manifold, curvatures in plan.curvatures.items():
        if not all(curvature in plan.geometries for curvature in curvatures):
            for parameter in (p for p, own in plan.manifolds.items() if own is manifold):
                _project(step, parameter, slack=0.0)


def mend_strained(step: Step) -> bool:
    """Look at those whose retraction has strained, as it does after a write through ``.data``."""
    suspects: list[Tensor] = []
    for work in step.works:
        stack, strain = work.stack, work.strain
        if isinstance(strain, Tensor) and strain.ndim:
            chosen = strained(strain)
            far = chosen[gram_distance(work.space.point[chosen]) > SLACK]
            suspects += [stack.params[i] for i in (far // stack.layout.batch).unique().tolist()]
        elif strain is not None and not strain < 1:
            suspects += stack.params
    return _mend_these(step, suspects)


def _mend_these(step: Step, params: Iterable[Tensor]) -> bool:
    """Move each of these that is far off to its nearest point. Returns whether there was one."""
    plan, mended = step.plan, False
    for parameter in params:
        if parameter in plan.manifolds and (reason := _project(step, parameter, SLACK)):
            mended = True
            if id(parameter) not in plan.reported:
                warnings.warn(
                    f"{plan.name(parameter)} is not on the {plan.manifolds[parameter]}: {reason}. "
                    "The step starts from the nearest point. Something has loaded, initialised or "
                    "averaged it as a plain weight: after that, call rsto.reproject(model).",
                    stacklevel=2,
                )
                plan.reported.add(id(parameter))
    return mended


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
