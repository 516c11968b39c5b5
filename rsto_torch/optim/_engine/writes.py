"""Prepare the writes of a good step. All that can fail happens here, before the first of them.

Under ``capturable=True`` the verdict ``good`` is a tensor, and a bad step writes the old values.
"""

from collections.abc import Sequence
from functools import partial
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

_POINTS = ("reference", "anchor")  # entries that start at the point, and not at zero


def of_counts(progress: dict[str, Any], good: Any, skips: bool) -> list[Write]:
    """Those of the counts of steps, where they are on the device."""
    taken = good if good is True else good.to(progress["steps"].device)
    writes: list[Write] = [partial(progress["steps"].add_, taken)]
    if taken is not True and skips:
        writes.append(partial(progress["skipped_steps"].add_, ~taken))
    return writes


def of_proposal(proposal: Proposal, good: Any) -> list[Write]:
    """Carry the state along the move, and stage it with the new points."""
    space, state, point, form = proposal.space, proposal.state, proposal.point, proposal.stack.form
    if good is not True:
        good = good.to(point.device)
        point = proposal.point = torch.where(good, point, space.point)
    if type(space).carry is not Space.carry:
        for key in proposal.method.estimator.carried + proposal.method.rule.carried:
            if key in state:
                state[key] = space.carry(state[key], proposal.move, proposal.scale, point)
    if good is not True:
        _select(good, state, proposal.old, space.point)
    if form.dtype is not form.storage_dtype:
        state["master"] = point
    return proposal.chunk.stage(point, state, proposal.old)


def _select(good: Tensor, state: State, old: State, point: Tensor) -> None:
    for key, value in state.items():
        if value is not old.get(key):
            state[key] = torch.where(good, value, old.get(key, point if key in _POINTS else 0))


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
            if good is not True:
                _select(good.to(point.device), state, old, point)
            writes += chunk.stage(None, state, old)
    return writes


def of_tuning(measured: dict[int, State], index: int, new: State, good: Any) -> list[Write]:
    """Those of what ``lr="auto"`` has measured of a group, in tensors that stay where they are."""
    kept, size = measured.get(index, new), new["step"]
    old = kept["step"]
    placed = isinstance(old, Tensor) and (old.dtype, old.device) == (size.dtype, size.device)
    if kept is new or not placed:
        with torch.inference_mode(False), torch.no_grad():
            kept = {key: torch.as_tensor(kept[key]).to(new[key], copy=True) for key in new}
    if good is not True:
        new = {key: torch.where(good.to(size.device), new[key], kept[key]) for key in new}
    copies = [partial(kept[key].copy_, new[key]) for key in new]
    return [partial(measured.__setitem__, index, kept), *copies]
