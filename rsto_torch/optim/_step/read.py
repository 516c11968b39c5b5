"""Read: choose for each stack of a one-gradient method how it is stepped."""

from collections.abc import Callable
from typing import Any

from rsto_torch.optim._step import spans
from rsto_torch.optim._step.groups import Group
from rsto_torch.optim._step.in_place import InPlace, entries_for
from rsto_torch.optim._step.shards import Method
from rsto_torch.optim._step.stack import Shortcut
from rsto_torch.optim._step.state import StackState
from rsto_torch.optim._step.work import Reading, Step

Size = Callable[[StackState, Group], Any]


def read(step: Step, stores: list[StackState], method: Method, size: Size) -> None:
    """Add each stack to the step's readings, or to those that torch's kernels step in place."""
    batches: dict[Any, InPlace] = {}
    for store in stores:
        stack, reading = store.stack, None
        if stack.shortcut is not None:
            group = step.plan.groups[stack.group]
            if stack.shortcut is Shortcut.SPANS:
                reading = spans.reading_of(store, method(stack, group))
            elif _joins(batches, store, group, method, size(store, group)):
                continue
        step.readings.append(reading or Reading.of(store))
    for batch in batches.values():
        if batch.stores:
            batch.inspect()
            step.in_place.append(batch)


def _joins(
    batches: dict[Any, InPlace], store: StackState, group: Group, method: Method, size: float
) -> bool:
    stack = store.stack
    keys = entries_for(method(stack, group), group, size)
    if keys is None:
        return False
    fresh = not store.has("momentum_buffer")
    kind = stack.group, stack.dtype, stack.device, keys, size, fresh
    if kind not in batches:
        batches[kind] = InPlace(group, keys, size, fresh)
    return batches[kind].admit(store)
