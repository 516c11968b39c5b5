"""Prepare the writes of a good step. All that can fail happens here, before the first of them.

``good`` is True, or else the verdict as a tensor. If that is bad, they write the old values.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds._space import Space
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.redistributed import to_step
from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim.estimators import Estimator
from rsto_torch.optim.estimators.base import State


def of_proposal(proposal: Proposal, good: Any, moves: Any) -> list[Write]:
    """Carry the state along the move, and stage it with the new points.

    ``moves`` is like ``good``, for the points alone. It may differ from matrix to matrix.
    """
    space, state, point = proposal.space, proposal.state, proposal.point
    if moves is not True:
        point = proposal.point = torch.where(moves.to(point.device), point, space.point)
    if type(space).carry is not Space.carry:
        for key in proposal.method.estimator.carried + proposal.method.rule.carried:
            if key in state:
                state[key] = space.carry(state[key], proposal.move, proposal.scale, point)
    return of_points(proposal.chunk, point, state, proposal.old, good)


def of_points(chunk: Chunk, point: Tensor, state: State, old: State, good: Any) -> list[Write]:
    """Those of new points, their master copies, and the state that replaces ``old``."""
    if chunk.form.dtype is not chunk.form.storage_dtype:
        state["master"] = point
    return chunk.stage(point, state, old, good if good is True else good.to(point.device))


def of_idle(idle: Sequence[Chunk], estimator: Estimator, refreshed: bool, good: Any) -> list[Write]:
    """Those of a two-gradient method's chunks that have no gradient."""
    writes = []
    for chunk in idle:
        if len(chunk.store.columns) > 1 or (refreshed and chunk.stack.trainable):
            chunk.counts()
            point, old, *_ = (chunk := to_step(chunk)).read(own=True)
            state = estimator.rest(chunk.geometry.at(point), old, refreshed)
            if refreshed and not chunk.stack.trainable:
                # Their full gradient is unknown. With no reference, thawing them forces a refresh.
                state.pop("reference", None)
            writes += chunk.stage(None, state, old, good is True or good.to(point.device))
    return writes
