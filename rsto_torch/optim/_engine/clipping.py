"""The factors by which ``max_grad_norm`` shortens the estimates."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from rsto_torch.optim._chunks.proposal import Proposal, joint
from rsto_torch.optim._engine.judge import Judge
from rsto_torch.optim._engine.kernel_moves import KernelMove
from rsto_torch.optim._groups.checks import Group

#: The factor for each value of ``max_grad_norm``.
Clips = dict[float, Tensor]


def measure(
    items: Iterable[Any],
    estimates: Callable[[list[Any]], Iterable[Proposal]],
    kernel_moves: Sequence[KernelMove],
    groups: list[Group],
    judge: Judge,
) -> Clips:
    """Find them from the ``estimates`` of some chunks or proposals, and from those of kernels."""
    members: dict[float, list[Any]] = {}
    for item in items:
        if (limit := groups[item.stack.group]["max_grad_norm"]) is not None:
            members.setdefault(float(limit), []).append(item)
    squares: dict[float, list[Tensor]] = {}
    for limit, chosen in members.items():
        squares[limit] = [joint(estimates(chosen), lambda p: p.space.dot(p.estimate, p.estimate))]
    for move in kernel_moves:
        if move.limit is not None:
            squares.setdefault(float(move.limit), []).extend(move.squares())
    clips = {}
    for limit, (total, *others) in squares.items():
        if others:
            total = torch.stack([total, *(other.to(total.device) for other in others)]).sum()
        clips[limit] = (limit / judge.watch(total.sqrt())).clamp(max=1)
    return clips
