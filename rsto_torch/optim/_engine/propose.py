"""From chunks to their new points and state. Nothing is written here."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from rsto_torch._geoopt import geoopt
from rsto_torch._precision import noise_of
from rsto_torch.manifolds._space import Mixed, Route, Space
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.parts import by_part
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._engine import exchanged, stages
from rsto_torch.optim._engine.clipping import Clips
from rsto_torch.optim._engine.gradients import CURRENT, FULL, REFERENCE
from rsto_torch.optim._engine.judge import Judge
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._engine.ranks import failed_elsewhere
from rsto_torch.optim._engine.settings import Settings
from rsto_torch.optim.estimators import Sample
from rsto_torch.optim.rules import sizes
from rsto_torch.prox import L1, L21


class NotFinite(Exception):
    """An equation has raised an exception on gradients that are not finite, as ``eigh`` does."""


class Proposer:
    """Reads chunks, and takes them through the `stages`.

    Attributes:
        clips: The factor for each value of ``max_grad_norm``, once it has been measured.
        retries: Whether the first attempt has failed.
    """

    retries = False

    def __init__(
        self, plan: Plan, settings: Settings, judge: Judge, refreshes: bool, observed: bool
    ) -> None:
        self.plan, self.judge, self._settings = plan, judge, settings
        self._refreshes, self._observed = refreshes, observed
        self.clips: Clips = {}

    def propose(self, chunk: Chunk, route: Route) -> Proposal:
        """Step one chunk alone."""
        proposal, judge = self._read(chunk, None), self.judge
        try:
            stages.estimate(proposal)
            stages.precondition(proposal, self.clips, judge, self._observed)
            stages.find_move(proposal, judge)
        except Exception:
            if judge.looks and _is_spoiled(proposal.sample):
                raise NotFinite from None
            raise
        if not self._observed:  # so that the temporaries of stages, and of chunks, do not add up
            proposal.release()
        stages.retract(proposal, route, judge)
        if type(proposal.space).carry is Space.carry and not proposal.method.estimator.paired:
            del proposal.move
        return proposal

    def estimated(self, chunks: Sequence[Chunk], starts: Any = None) -> list[Proposal]:
        """Proposals as far as their estimates."""
        proposals = [self._read(chunk, starts) for chunk in chunks]
        self.each(stages.estimate, [proposal for proposal in proposals if proposal.sample])
        return proposals

    def precondition(self, proposals: list[Proposal]) -> None:
        """Take them from their estimates to their directions."""
        self.each(stages.precondition, proposals, self.clips, self.judge, self._observed)

    def each(self, stage: Callable[..., None], proposals: list[Proposal], *args: Any) -> None:
        """Run a stage that may call the user's code. If that raises on one rank, it does on all."""
        shared = self.plan.ranks.mesh_groups and any(map(_calls_users_code, proposals))
        spoiled, faults = 0, []
        for proposal in proposals:
            try:
                stage(proposal, *args)
            except Exception as error:
                if self.judge.looks and _is_spoiled(proposal.sample):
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
        plan, stack, observed = self.plan, chunk.stack, self._observed
        group = plan.groups[stack.group]
        estimator, rule = method = stack.schema.method
        # The point may be a view of the parameter, unless it may be read after that is written: by
        # a tied weight's state, a monitor that measures or transports there, or a user's estimator.
        own = plan.together and id(stack.params[0]) in plan.ties.tied
        if observed or estimator.paired:
            kind, options = stack.geometry[:2]
            uses_point = kind.metric_varies or self._refreshes or kind.waits(options)
            own = own or bool(observed and uses_point) or not (stack.flat or method.takes_parts)
        point, state, count, gradients = chunk.read(own)
        space = origin = chunk.geometry.at(point)
        if starts and id(stack.params[0]) in starts:
            origin = space.at(starts[id(stack.params[0])])
        if plan.capturable and (not method.takes_parts or space.waits(space.options)):
            gradients = [
                g if g is None else self.judge.watch(g).nan_to_num(0, 0, 0) for g in gradients
            ]
        # Two gradients must be decayed at the points where they were taken.
        decayed_at = point if estimator.paired else origin.point
        size, growth = self._settings.size(stack, count), None
        terms = None if self.retries else exchanged.terms_for(chunk, self._settings, plan.room)
        known = method, state, size, space, origin
        if terms and not observed and group["max_grad_norm"] is None:
            return Proposal(chunk, stack, group, *known, None, terms=terms)  # type: ignore[arg-type]
        if chunk.geometry.learns:
            slopes = _prepared(gradients[FULL if self._refreshes else CURRENT], point, group)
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
        if self._refreshes:
            sample.full_gradient = _prepared(gradients[FULL], point, group)
            self.judge.watch(sample.gradient)
        elif reference is not None:
            sample.reference_gradient = _prepared(gradients[REFERENCE], reference, group)
        if not stack.flat and (rule.normalizes or group.get("normalize")):
            coarsest = (
                torch.bfloat16 if space.mixed is Mixed.PROJECTIONS else stack.form.storage_dtype
            )
            sample.drop_normal(noise_of(coarsest, isinstance(count, int) and not count))
        return Proposal(chunk, stack, group, *known, sample, growth=growth, terms=terms)


def _calls_users_code(proposal: Proposal) -> bool:
    space, penalty = proposal.space, proposal.stack.penalty
    if space.kind == "geoopt" and type(space.options[0]) not in vars(geoopt.manifolds).values():
        return True
    return not (proposal.method.takes_parts and (penalty is None or type(penalty) in (L1, L21)))


def _is_spoiled(sample: Sample | None) -> bool:
    """Whether an input is not finite, or so large that its squares are not."""
    if sample is None:
        return False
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
