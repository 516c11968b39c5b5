"""Prepare the writes of a good step. All that can fail happens here, before the first of them.

Under ``capturable=True`` the verdict ``good`` is a tensor, and a bad step writes the old values.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from rsto_torch.manifolds._space import Space
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.redistributed import to_step
from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim.estimators.base import State

if TYPE_CHECKING:
    from rsto_torch.optim._engine.step import Step

_POINTS = ("reference", "anchor")  # entries that start at the point, and not at zero


def of_step(step: "Step", proposals: list[Proposal], good: Any) -> list[Write]:
    """Those of the held proposals, of idle chunks, and of the optimizer's own records."""
    plan, progress, writes = step.plan, step.progress, []
    if not step.chunks:
        return [] if step.traced else [step.transaction.come_back, plan.edits.mark_clean]
    for proposal in proposals:
        writes += of_proposal(step, proposal, good)
    if step.idle or step.following or step.tuning is not step.measured:
        writes += _of_the_rest(step, good)
    changes = {} if step.traced else step.optimizer._advance(proposals, step.refresh is not None)
    if plan.capturable:
        steps = progress["steps"]
        taken = good if good is True else good.to(steps.device)
        writes.append(partial(steps.add_, taken))
        if taken is not True and step.optimizer.defaults["on_nonfinite"] == "skip":
            writes.append(partial(progress["skipped_steps"].add_, ~taken))
    else:
        changes["steps"] = progress["steps"] + 1
    writes.append(partial(progress.update, changes))
    if not step.traced:
        writes.append(plan.edits.mark_clean)
    uneven = step.idle or step.refresh is not None
    if len(plan.stores) > 1 and (uneven or any(map(_grows, step.chunks))):
        writes.append(plan.expire_if_mergeable)
    return writes


def _grows(chunk: Chunk) -> bool:
    return bool(chunk.store.pending or not chunk.store.columns)


def of_proposal(step: "Step", proposal: Proposal, good: Any) -> list[Write]:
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
    writes = proposal.chunk.stage(point, state, proposal.old, good)
    if (store := proposal.chunk.store).pending:
        new = [key for key in store.pending if key != "step" and not store.owns(key)]
        writes.append(partial(step.plan.learnt.update, new))
    return writes


def _select(good: Tensor, state: State, old: State, point: Tensor) -> None:
    for key, value in state.items():
        if value is not old.get(key):
            state[key] = torch.where(good, value, old.get(key, point if key in _POINTS else 0))


def _of_the_rest(step: "Step", good: Any) -> list[Write]:
    """Those of the chunks that have no gradient, and of what ``lr="auto"`` has measured."""
    writes, estimator, refreshed = [], step.optimizer.estimator, step.refresh is not None
    for chunk in step.idle if estimator.paired else ():
        if len(chunk.store.columns) > 1 or (refreshed and chunk.stack.trainable):
            point, old, *_ = (chunk := to_step(chunk)).read(own=True)
            state = estimator.rest(chunk.geometry.at(point), old, refreshed)
            if refreshed and not chunk.stack.trainable:
                # Their full gradient is unknown. With no reference, thawing them forces a refresh.
                state.pop("reference", None)
            if good is not True:
                _select(good.to(point.device), state, old, point)
            writes += chunk.stage(None, state, old, False)
    writes += [chunk.writer(point) for chunk, point in step.following]
    for index, new in () if step.tuning is step.measured else step.tuning.items():
        if step.plan.capturable:
            writes += _of_tuning(step, index, new, good)
        else:
            writes.append(partial(step.measured.__setitem__, index, new))
    return writes


def _of_tuning(step: "Step", index: int, new: State, good: Any) -> list[Write]:
    """On the device, the tensors stay where they are."""
    kept, size = step.measured.get(index, new), new["step"]
    old = kept["step"]
    placed = isinstance(old, Tensor) and (old.dtype, old.device) == (size.dtype, size.device)
    if kept is new or not placed:
        with torch.inference_mode(False), torch.no_grad():
            kept = {key: torch.as_tensor(kept[key]).to(new[key], copy=True) for key in new}
    if good is not True:
        new = {key: torch.where(good.to(size.device), new[key], kept[key]) for key in new}
    copies = [partial(kept[key].copy_, new[key]) for key in new]
    return [partial(step.measured.__setitem__, index, kept), *copies]
