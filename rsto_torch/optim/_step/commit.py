"""Commit: write a good step into the state and the parameters."""

from rsto_torch.optim._step.work import Reading, Step
from rsto_torch.optim.estimators import Estimator
from rsto_torch.optim.estimators.base import State


def settle(step: Step, estimator: Estimator) -> list[tuple[Reading, State]]:
    """Complete each new state, and return those of the stacks that do not move."""
    for work in step.works:
        state = work.state
        for key in work.estimator.carried + work.rule.carried:
            if key in state and not work.released:
                state[key] = work.space.carry(state[key], work.move, work.scale, work.point)
        if work.stack.dtype is not work.stack.storage_dtype:
            state["master"] = work.point
    if not (step.idle and estimator.paired and step.works):
        return []
    refreshed = step.refresh is not None
    return [
        (reading, _rest(reading, estimator, refreshed))
        for reading in step.idle
        if reading.state or (refreshed and reading.store.stack.trainable)
    ]


def _rest(reading: Reading, estimator: Estimator, refreshed: bool) -> State:
    stack = reading.store.stack
    state = estimator.rest(stack.geometry.at(reading.points(own=False)), reading.state, refreshed)
    if refreshed and not stack.trainable:
        # Their full gradient is unknown; without a reference, thawing them forces a refresh.
        state.pop("reference", None)
    return state


def commit(step: Step, estimator: Estimator) -> None:
    """All that can fail comes before the first write."""
    plan, works, resting = step.plan, step.works, settle(step, estimator)
    # The state first, since it may keep a point that is still a view of its parameter.
    uneven = bool(step.idle)
    for work in works:
        store = work.reading.store
        if store.write(work.state, work.reading.state, advance=True):
            added = work.state.keys() - work.reading.state.keys()
            plan.learnt.update(key for key in added if not store.owns(key))
            uneven = True
    for reading, state in resting:
        reading.store.write(state, reading.state, advance=False)
    for work in works:
        work.stack.write(work.point)
    for stack, point in step.following:
        stack.write(point)
    for batch in step.in_place:
        uneven = batch.apply() or uneven
    step.committed = True

    plan.edits.vouch()
    if step.split:
        plan.expire()
    elif uneven:
        plan.expire_if_mergeable()
