"""Notice the parameters that other code has moved off their manifolds, and bring them back."""

from collections.abc import Iterable
from functools import partial
from itertools import compress
from operator import ne
from typing import TYPE_CHECKING, Any

from torch import Tensor

from rsto_torch._shards import points
from rsto_torch._shards.dtensor import is_sharded, local
from rsto_torch.manifolds._validate import SLACK, fault, has_values, on_manifold
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._hosts.internals import no_overrides, version

if TYPE_CHECKING:
    from rsto_torch.optim._engine.step import Step


class Edits:
    """Autograd's count of the writes to each parameter, as it was when it was last marked clean."""

    def __init__(self) -> None:
        self._params: list[Tensor] = []
        self._addresses: list[int] = []
        self._versions: list[Any] = []
        self._shards: dict[Tensor, Any] = {}

    def watch(self, params: list[Tensor]) -> None:
        """Watch these, and only these. Those that are new, or have new memory, are suspect."""
        known = zip(map(id, self._params), self._addresses, strict=True)
        versions = dict(zip(known, self._versions, strict=True))
        self._params = [p for p in params if _is_watchable(p)]
        self._shards = {p: self._shards.get(p) for p in params if is_sharded(p)}
        self._addresses = [p.data_ptr() for p in self._params]
        keys = zip(map(id, self._params), self._addresses, strict=True)
        self._versions = [versions.get(key) for key in keys]

    def admit(self, parameter: Tensor) -> None:
        """Watch one more, which is clean."""
        if _is_watchable(parameter):
            self._params.append(parameter)
            self._addresses.append(parameter.data_ptr())
            self._versions.append(version(parameter))

    def _read(self) -> list[int]:
        if len(self._params) < 8:  # too few to pay for the context
            return list(map(version, self._params))
        with no_overrides():
            return list(map(version, self._params))

    def suspects(self) -> list[Tensor]:
        """The parameters that have been written to."""
        if (versions := self._read()) == self._versions:
            return []
        return list(compress(self._params, map(ne, versions, self._versions)))

    def is_suspect(self, sharded: Tensor) -> bool:
        """Whether a DTensor, or this rank's shard of it, has been written to."""
        return self._shards[sharded] != _marks(sharded)

    def mark_clean(self) -> None:
        """Take every parameter to be on its manifold."""
        self._versions = self._read()
        if self._shards:
            self._shards = {p: _marks(p) for p in self._shards}


def _marks(sharded: Tensor) -> Any:
    if not _is_watchable(shard := local(sharded)) or sharded.is_inference():
        return None
    return version(sharded), version(shard), shard.data_ptr()


def _is_watchable(parameter: Tensor) -> bool:
    return has_values(parameter) and not (parameter.is_inference() or is_sharded(parameter))


def reproject_edited(step: "Step") -> None:
    """Look at those that have been written to, or whose curvature another optimizer learns."""
    plan, stacks = step.plan, []
    if plan.ranks.stacks and (stacks := constrained_shards(step)):
        # This rank may be the only one that knows of a write.
        edited = [any(map(plan.edits.is_suspect, stack.params)) for stack in stacks]
        stacks = list(compress(stacks, plan.ranks.highest(edited)))
    if (suspects := plan.edits.suspects()) or stacks:
        reproject(step, suspects, stacks)
        plan.edits.mark_clean()  # undoing the step writes to them, which makes them suspect again
    for manifold, curvatures in plan.curvatures.items():
        if not all(curvature in plan.geometries for curvature in curvatures):
            params = [p for p, own in plan.manifolds.items() if own is manifold]
            shards = constrained_shards(step)
            stacks = [stack for stack in shards if plan.manifolds[stack.params[0]] is manifold]
            reproject(step, params, stacks, slack=0.0)


def constrained_shards(step: "Step") -> list[Stack]:
    """The sharded stacks that have a manifold."""
    return [stack for stack in step.plan.ranks.stacks if stack.params[0] in step.plan.manifolds]


def reproject(
    step: "Step", params: Iterable[Tensor], stacks: Iterable[Stack] = (), slack: float = SLACK
) -> None:
    """Move each parameter, or sharded stack, that is off by more than this to its nearest point."""
    plan = step.plan
    for stack in stacks:  # in a fixed number of collectives
        manifold = plan.manifolds[stack.params[0]]
        if not has_values(local(stack.params[0])):
            continue
        faults = zip(stack.params, points.faults(stack.params, manifold, slack), strict=True)
        if reasons := {parameter: reason for parameter, reason in faults if reason}:
            plan.ranks.drop_gathered()
            found = points.nearest(list(reasons), manifold, SLACK)
            for (parameter, reason), point in zip(reasons.items(), found, strict=True):
                _replace(step, parameter, point, reason if slack else None)
    for parameter in params:
        if (manifold := plan.manifolds.get(parameter)) is None or is_sharded(parameter):
            continue
        # One that is not finite fails the step by itself.
        if (cause := fault(parameter, manifold, slack)) and parameter.isfinite().all():
            try:
                point = on_manifold(parameter, manifold, project=True, slack=SLACK)
            except ValueError as error:
                point = str(error)
            _replace(step, parameter, point, cause if slack else None)


def _replace(step: "Step", parameter: Tensor, point: Tensor | str, reason: str | None) -> None:
    """``point`` may say why there is none. With a ``reason``, the user is told."""
    plan = step.plan
    if isinstance(point, str):
        raise ValueError(f"{plan.name(parameter)} is off its manifold. {point}")
    target = local(parameter)
    step.transaction.undo.append(partial(target.copy_, Tensor.detach(target).clone()))
    target.copy_(point)
    if reason:
        plan.warn(
            id(parameter),
            f"{plan.name(parameter)} is not on the {plan.manifolds[parameter]}: {reason}. "
            "The step starts from the nearest point. Something has loaded, initialised or "
            "averaged it as a plain weight: after that, call rsto.reproject(model).",
        )
