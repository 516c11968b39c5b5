"""The factors by which ``max_grad_norm`` shortens the estimates."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from rsto_torch.optim._engine.moves import Clips, Move
from rsto_torch.optim._engine.verdict import Verdict
from rsto_torch.optim._groups.checks import Group


def measure(
    held: Sequence[Any],
    squares: Callable[[list[Any]], list[Tensor]],
    moves: Sequence[Move],
    groups: list[Group],
    verdict: Verdict,
) -> Clips:
    """Find them from the ``squares`` of some chunks or proposals, and from those of the moves."""
    members: dict[float, list[Any]] = {}
    for item in held:
        if (limit := groups[item.stack.group]["max_grad_norm"]) is not None:
            members.setdefault(float(limit), []).append(item)
    terms = {limit: squares(chosen) for limit, chosen in members.items()}
    for move in moves:
        if (limit := groups[move.chunks[0].stack.group]["max_grad_norm"]) is not None:
            terms.setdefault(float(limit), []).extend(move.squares())
    clips = {}
    for limit, (total, *others) in terms.items():
        if others:
            total = torch.stack([total, *(other.to(total.device) for other in others)]).sum()
        clips[limit] = (limit / verdict.watch(total.sqrt())).clamp(max=1)
    return clips
