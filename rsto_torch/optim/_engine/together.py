"""The stages of all chunks in turn, where between them there are sums over chunks or ranks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from rsto_torch.manifolds._space import Route
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.proposal import Proposal, joint
from rsto_torch.optim._engine import clipping, stages
from rsto_torch.optim._engine.auto import AutoStep, Sums
from rsto_torch.optim._engine.moves import Clips, Move
from rsto_torch.optim._engine.propose import Proposer
from rsto_torch.optim._engine.verdict import Verdict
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
    moves: Sequence[Move],
    clips: Clips,
    measured: Measured,
) -> tuple[list[Proposal], Clips, dict[int, State]]:
    """The proposals, the ``clips`` if those were not known, and the new state of ``lr="auto"``."""
    plan, verdict, tuning = proposer.plan, proposer.verdict, measured.tuning
    proposals: list[Proposal] = []
    for _ in range(plan.ties.depth):  # once, unless parameters share their memory
        proposals = proposer.estimated(chunks, plan.ties.starts(proposals) if proposals else None)
        if not plan.chunk_bytes:
            clips = clipping.measure(proposals, _squares, moves, plan.groups, verdict)
        proposer.each(stages.precondition, proposals, clips, verdict, proposer.observed)
        sums = [found for move in moves if (found := move.sums(clips, measured.period))]
        auto = _size_jointly(proposals, sums, measured, verdict)
        proposer.each(stages.find_move, proposals, verdict)
        proposer.each(stages.retract, proposals, route, verdict)
        if auto is not None:
            auto.review(proposals, plan.groups, measured.full_loss)
            tuning, verdict.alarm = auto.tuning, auto.alarm
    return proposals, clips, tuning


def _squares(proposals: list[Proposal]) -> list[torch.Tensor]:
    return [joint(proposals, lambda p: p.space.dot(p.estimate, p.estimate))]


def _size_jointly(
    proposals: list[Proposal], sums: list[Sums], measured: Measured, verdict: Verdict
) -> AutoStep | None:
    """Apply ``lr="auto"`` and ``normalize``, which take sums over all chunks."""
    auto, normalized = None, []
    if (automatic := [p for p in proposals if p.group.get("auto_lr")]) or sums:
        auto = AutoStep(automatic, sums, measured.tuning, measured.period)
        auto.propose(verdict.watch)
    for proposal in proposals:
        if proposal.group.get("normalize"):
            proposal.direction = Direction(proposal.direction.scaled(proposal.space))
            normalized.append(proposal)
    if normalized:
        squares = joint(normalized, lambda p: p.space.dot(p.direction.vector, p.direction.vector))
        norm = verdict.watch(squares.sqrt())
        for proposal in normalized:
            # Zhou et al.'s min(lr, lr |v| / (2 epsilon)) / |v| is lr / max(|v|, 2 epsilon).
            floor = 2 * (proposal.group["epsilon"] or 0) or torch.finfo(norm.dtype).tiny ** 0.5
            proposal.divisor = norm.clamp_min(floor).to(proposal.stack.device)
    return auto
