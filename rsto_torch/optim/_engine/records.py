"""Prepare the changes to an optimizer's own records, which follow the writes of a good step.

A captured step keeps them on the device, where a ``good`` that is never read selects them.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim.estimators.base import State


def of_step(
    progress: dict[str, Any],
    changes: dict[str, Any],
    old: dict[int, State],
    new: dict[int, State],
    good: Any,
) -> list[Write]:
    """Count the step, and keep what ``lr="auto"`` has measured of each group."""
    if not isinstance(steps := progress["steps"], Tensor):
        counted = partial(progress.update, changes, steps=steps + 1)
        return [counted] if new is old else [counted, partial(old.update, new)]
    good = good is True or good.to(steps.device)
    writes: list[Write] = [partial(progress.update, changes), partial(steps.add_, good)]
    if good is not True:
        writes.append(partial(progress["skipped_steps"].add_, ~good))
    for index, state in () if new is old else new.items():
        writes += _in_place(old, index, state, good)
    return writes


def _in_place(measured: dict[int, State], index: int, new: State, good: Any) -> list[Write]:
    """A graph reads tensors that stay where they are."""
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
