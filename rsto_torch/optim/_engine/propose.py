"""From chunks to their new points and state. Nothing is written here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rsto_torch._precision import noise_of
from rsto_torch.manifolds._space import Mixed, Route, Space
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.parts import by_part
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._engine import auto, stages
from rsto_torch.optim._engine.gradients import CURRENT, FULL, REFERENCE
from rsto_torch.optim._engine.moves import Clips
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._engine.ranks import failed_elsewhere
from rsto_torch.optim._engine.settings import Settings
from rsto_torch.optim._engine.verdict import Verdict
from rsto_torch.optim.estimators import Sample
from rsto_torch.optim.rules import sizes


class NotFinite(Exception):
    """An equation has raised an exception on gradients that are not finite, as ``eigh`` does."""


@dataclass(slots=True)
class Proposer:
    """Reads chunks, and takes them through the `stages`. Monitors see them if ``observed``."""

    plan: Plan
    settings: Settings
    verdict: Verdict
    observed: bool

    def propose(self, chunk: Chunk, route: Route, clips: Clips, step: Any = None) -> Proposal:
        """Step one chunk alone. ``step`` is the factor that ``lr="auto"`` has found, if any."""
        proposal, verdict = self._read(chunk, None), self.verdict
        try:
            stages.estimate(proposal)
            stages.precondition(proposal, clips, verdict, self.observed)
            if step is not None:
                auto.apply(proposal, step)
            stages.find_move(proposal, verdict)
        except Exception:
            if verdict.checks and _is_spoiled(proposal.sample):
                raise NotFinite from None
            raise
        if not self.observed:  # so that the temporaries of stages, and of chunks, do not add up
            proposal.release()
        stages.retract(proposal, route, verdict)
        if type(proposal.space).carry is Space.carry and not self.settings.holds:
            del proposal.move
        return proposal

    def estimated(self, chunks: Sequence[Chunk], starts: Any = None) -> list[Proposal]:
        """Proposals as far as their estimates."""
        proposals = [self._read(chunk, starts) for chunk in chunks]
        self.each(stages.estimate, proposals)
        return proposals

    def squares(self, chunks: Sequence[Chunk]) -> list[Tensor]:
        """The squared norm of each estimate, which is then dropped to save memory."""

        def measure(proposal: Proposal) -> Tensor:
            return proposal.space.dot(proposal.estimate, proposal.estimate)

        return [measure(*self.estimated([chunk])) for chunk in chunks]

    def each(self, stage: Callable[..., None], proposals: list[Proposal], *args: Any) -> None:
        """Run a stage that may call the user's code. If that raises on one rank, it does on all."""
        shared = self.plan.ranks.mesh_groups and any(p.stack.runs_users_code for p in proposals)
        spoiled, faults = 0, []
        for proposal in proposals:
            try:
                stage(proposal, *args)
            except Exception as error:
                if self.verdict.checks and _is_spoiled(proposal.sample):
                    spoiled = 1
                elif shared:  # this rank must still take part in the others' sums
                    faults.append(error)
                else:
                    raise
        raised, spoiled = (
            self.plan.ranks.highest([len(faults), spoiled]) if shared else (0, spoiled)
        )
        if raised:
            raise faults[0] if faults else failed_elsewhere()
        if spoiled:
            raise NotFinite

    def _read(self, chunk: Chunk, starts: dict[int, Tensor] | None) -> Proposal:
        """``starts`` says where a tied parameter's forerunners have left it."""
        plan, stack, observed = self.plan, chunk.stack, self.observed
        group, refreshes = plan.groups[stack.group], self.settings.refreshes
        estimator, rule = method = stack.schema.method
        # The point may be a view of the parameter, unless it may be read after that is written: by
        # a tied weight's state, a monitor that measures or transports there, or a user's estimator.
        own = plan.together and id(stack.params[0]) in plan.ties.tied
        if observed or estimator.paired:
            kind, options = stack.geometry[:2]
            uses_point = kind.metric_varies or refreshes or kind.waits(options)
            own = own or bool(observed and uses_point) or not (stack.flat or method.takes_parts)
        point, state, count, gradients = chunk.read(own)
        space = origin = chunk.geometry.at(point)
        if starts and id(stack.params[0]) in starts:
            origin = space.at(starts[id(stack.params[0])])
        if (captured := plan.capturable) and stack.may_raise:  # the host could not tell why
            gradients = [
                g if g is None else self.verdict.watch(g).nan_to_num(0, 0, 0) for g in gradients
            ]
        # Two gradients must be decayed at the points where they were taken.
        decayed_at = point if estimator.paired else origin.point
        size, growth = self.settings.size(stack, count), None
        if chunk.geometry.learns:
            slopes = _prepared(gradients[FULL if refreshes else CURRENT], point, group)
            if stack.penalty is not None:  # only L1 is allowed
                slopes = torch.add(slopes, point.sign(), alpha=stack.penalty.mu)
            growth = by_part(sizes.growth, space, state, slopes, count + 1, size)
        if (space.mixed and space.orthonormal) or growth is not None:
            group = {**group, "weight_decay": 0.0}  # a normal vector, which must not turn the point
        sample = Sample(space, _prepared(gradients[CURRENT], decayed_at, group), count + 1)
        sample.transposed, sample.averaged = chunk.form.layout.transposed, estimator.averages
        sample.gain = estimator.gain(group)
        if (reference := state.get("reference") if estimator.paired else None) is not None:
            sample.reference = space.at(reference)
        if refreshes:
            sample.full_gradient = _prepared(gradients[FULL], point, group)
            self.verdict.watch(sample.gradient)
        elif reference is not None:
            sample.reference_gradient = _prepared(gradients[REFERENCE], reference, group)
        if not stack.flat and (rule.normalizes or group.get("normalize")):
            coarsest = (
                torch.bfloat16 if space.mixed is Mixed.PROJECTIONS else stack.form.storage_dtype
            )
            sample.drop_normal(noise_of(coarsest, not (captured or count)))
        return Proposal(
            chunk, stack, group, method, state, size, space, origin, sample, captured, growth=growth
        )


def _is_spoiled(sample: Sample) -> bool:
    """Whether an input is not finite, or so large that its squares are not."""
    inputs = sample.space.point, sample.gradient, sample.reference_gradient, sample.full_gradient
    finite = (t is None or math.isfinite(t.abs().square().sum()) for t in inputs)
    return not all(finite)


def _prepared(gradient: Tensor | None, point: Tensor, group: dict[str, Any]) -> Tensor:
    """The gradient of what is minimised, with its weight decay. A missing one is zero."""
    gradient = torch.zeros_like(point) if gradient is None else gradient
    if group["maximize"]:
        gradient = -gradient
    if group["weight_decay"] and not group["decoupled_weight_decay"]:
        return torch.add(gradient, point, alpha=group["weight_decay"])
    return gradient
