"""The stages of all chunks in turn, where between them there are sums over chunks or ranks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from rsto_torch.manifolds._space import Route
from rsto_torch.optim._auto.measure import AutoStep
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.proposal import Proposal, joint
from rsto_torch.optim._engine import clipping, exchanged, stages
from rsto_torch.optim._engine.judge import Judge
from rsto_torch.optim._engine.kernel_moves import KernelMove
from rsto_torch.optim._engine.propose import Proposer
from rsto_torch.optim.estimators.base import State
from rsto_torch.optim.rules import Direction


class Measured(NamedTuple):
    """What ``lr="auto"`` goes by: each group's state, the period, and the loss of a refresh."""

    tuning: dict[int, State]
    period: int | None
    full_loss: Any


def propose_together(
    proposer: Proposer,
    chunks: Sequence[Chunk],
    route: Route,
    kernel_moves: Sequence[KernelMove],
    measured: Measured,
) -> tuple[list[Proposal], dict[int, State]]:
    """The proposals, and the new state of ``lr="auto"``."""
    plan, judge, tuning = proposer.plan, proposer.judge, measured.tuning
    proposals: list[Proposal] = []
    for _ in range(plan.ties.depth):  # once, unless parameters share their memory
        proposals = proposer.estimated(chunks, plan.ties.starts(proposals) if proposals else None)
        if not plan.chunk_bytes:
            proposer.clips |= clipping.measure(proposals, list, kernel_moves, plan.groups, judge)
        general = [proposal for proposal in proposals if proposal.terms is None]
        proposer.each(exchanged.move, [proposal for proposal in proposals if proposal.terms], judge)
        proposer.precondition(general)
        auto = _size_jointly(general, measured, judge)
        proposer.each(stages.find_move, general, judge)
        proposer.each(stages.retract, general, route, judge)
        if auto is not None:
            auto.review(proposals, measured.full_loss)
            tuning, judge.alarm = auto.tuning, auto.alarm
    return proposals, tuning


def _size_jointly(proposals: list[Proposal], measured: Measured, judge: Judge) -> AutoStep | None:
    """Apply ``lr="auto"`` and ``normalize``, which take sums over all chunks."""
    auto, normalized = None, []
    if automatic := [p for p in proposals if p.group.get("auto_lr")]:
        auto = AutoStep(automatic, measured.tuning, measured.period)
        auto.propose(judge.watch)
    for proposal in proposals:
        if proposal.group.get("normalize"):
            proposal.direction = Direction(proposal.direction.scaled(proposal.space))
            normalized.append(proposal)
    if normalized:
        squares = joint(normalized, lambda p: p.space.dot(p.direction.vector, p.direction.vector))
        norm = judge.watch(squares.sqrt())
        for proposal in normalized:
            # Zhou et al.'s min(lr, lr |v| / (2 epsilon)) / |v| is lr / max(|v|, 2 epsilon).
            floor = 2 * (proposal.group["epsilon"] or 0) or torch.finfo(norm.dtype).tiny ** 0.5
            proposal.divisor = norm.clamp_min(floor).to(proposal.stack.device)
    return auto
