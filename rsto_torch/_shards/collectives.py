"""The two collectives that a step uses."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from rsto_torch.manifolds._validate import has_values


def _sendable(tensor: Tensor, group: Any) -> Tensor:
    """Offloaded parameters are on the CPU, which NCCL cannot reach."""
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
    return tensor if tensor.is_meta or tensor.device.type in kinds else tensor.to(kinds[0])


def all_reduce(tensor: Tensor, groups: Sequence[Any], operation: Any = None) -> None:
    """Reduce in place."""
    for group in groups:
        sent = _sendable(tensor, group)
        dist.all_reduce(sent, dist.ReduceOp.SUM if operation is None else operation, group)
        if sent is not tensor:
            tensor.copy_(sent)


def summed(tensor: Tensor, groups: Sequence[Any]) -> Tensor:
    """The sum over the ranks of these groups."""
    if groups:
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        all_reduce(tensor, groups)
    return tensor


def count_ranks(groups: Sequence[Any]) -> int:
    """The number of terms in a sum over these groups."""
    return math.prod(group.size() for group in groups)


def averaged(tensor: Tensor, flags: list[bool], groups: Sequence[Any]) -> tuple[Tensor, list[bool]]:
    """The mean over the ranks of these groups, and which flags any of them has set."""
    joined = torch.cat([tensor.reshape(-1), tensor.new_tensor(flags)])
    all_reduce(joined, groups)
    joined /= count_ranks(groups)
    mean, shares = joined.split([tensor.numel(), len(flags)])
    return mean.view(tensor.shape), (shares != 0).tolist() if has_values(shares) else flags


def agreed(levels: Sequence[int], groups: Sequence[Any], device: torch.device) -> list[int]:
    """The highest level that any rank has given in each place."""
    tensor = torch.tensor(levels, dtype=torch.int32, device=device)
    all_reduce(tensor, groups, dist.ReduceOp.MAX)
    return tensor.tolist() if has_values(tensor) else list(levels)


def exchanged(flat: Tensor, sent: list[int], received: list[int], group: Any) -> Tensor:
    """Send each rank so many entries of a vector in turn, and join those that arrive."""
    source = _sendable(flat, group)
    target = source.new_empty(sum(received))
    ends = [torch.view_as_real(t) if t.is_complex() else t for t in (target, source)]
    dist.all_to_all_single(ends[0], ends[1], received, sent, group)
    return target.to(flat.device)
