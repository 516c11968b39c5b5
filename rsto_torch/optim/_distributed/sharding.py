"""What changes when parameters are sharded over ranks, as by FSDP2."""

import math
import sys
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from rsto_torch.optim._hosts.internals import is_flattened


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor. Importing that class is slow, and needless if none exists."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def is_divided(tensor: Tensor) -> bool:
    """Whether either version of FSDP has sharded or flattened this parameter."""
    return is_sharded(tensor) or is_flattened(tensor)


def shard_groups(tensor: Any) -> list[Any]:
    """The process groups over which a tensor's entries are divided."""
    if not is_sharded(tensor):
        return []
    mesh = tensor.device_mesh
    return [mesh.get_group(i) for i, way in enumerate(tensor.placements) if not way.is_replicate()]


def mesh_groups(tensors: Iterable[Any]) -> list[Any]:
    """The process groups that span the mesh of the first sharded tensor, if there is one."""
    return next((t.device_mesh.get_all_groups() for t in tensors if is_sharded(t)), [])


def like(parameter: Any, shard: Tensor) -> Tensor:
    """A local shard as a tensor distributed like ``parameter``."""
    mesh, placements = parameter.device_mesh, parameter.placements
    shard = shard.clone()  # torch.save fails on a DTensor whose shard has a storage offset
    return type(parameter).from_local(
        shard, mesh, placements, shape=parameter.shape, stride=parameter.stride()
    )


def all_reduce(tensor: Tensor, groups: list[Any], operation: Any = None) -> None:
    """Reduce in place. Offloaded parameters are on the CPU, which NCCL cannot reach."""
    for group in groups:
        kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
        sent = tensor if tensor.device.type in kinds else tensor.to(kinds[0])
        dist.all_reduce(sent, dist.ReduceOp.SUM if operation is None else operation, group)
        if sent is not tensor:
            tensor.copy_(sent)


def summed(tensor: Tensor, groups: list[Any]) -> Tensor:
    """The sum over the ranks of these groups."""
    if groups:
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        all_reduce(tensor, groups)
    return tensor


def averaged(tensor: Tensor, flags: list[bool], groups: list[Any]) -> tuple[Tensor, list[bool]]:
    """The mean over the ranks of these groups, and which flags any of them has set."""
    joined = torch.cat([tensor.reshape(-1), tensor.new_tensor(flags)])
    all_reduce(joined, groups)
    joined /= math.prod(group.size() for group in groups)
    mean, shares = joined.split([tensor.numel(), len(flags)])
    return mean.view(tensor.shape), (shares != 0).tolist()
