"""How a DTensor is cut into shards. Nothing else reads placements, or torch's strided one."""

import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor


class Cut(NamedTuple):
    """The division of one dimension, or of what earlier cuts have left of it, over a group."""

    mesh_dim: int
    dim: int
    group: Any
    rank: int
    lengths: tuple[int, ...]  # of each rank's part


def is_sharded(tensor: Any) -> bool:
    """Whether this is a DTensor. Importing that class is slow, and needless if none exists."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def is_fully_sharded(module: torch.nn.Module) -> bool:
    """Whether ``fully_shard`` has been called on this very module."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    return fsdp is not None and isinstance(module, fsdp.FSDPModule)


def resharded(model: torch.nn.Module) -> list[Tensor]:
    """The parameters that optimizers hold. A forward pass alone leaves gathered ones in place."""
    for module in filter(is_fully_sharded, model.modules()):
        module.reshard()  # type: ignore[operator]
    return list(model.parameters())


def local(tensor: Any) -> Tensor:
    """This rank's part of a tensor: the shard itself, and no view of it."""
    with torch.no_grad():
        return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """All of a tensor. Every rank must ask."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def spread_of(tensor: Any) -> tuple[Any, ...]:
    """The mesh and the placements, or nothing for an ordinary tensor."""
    return (tensor.device_mesh, tuple(tensor.placements)) if is_sharded(tensor) else ()


def mesh_groups(tensors: Iterable[Any]) -> list[Any]:
    """Process groups that together span the meshes of all these tensors."""
    meshes = dict.fromkeys(t.device_mesh for t in tensors if is_sharded(t))
    groups = [group for mesh in meshes for group in mesh.get_all_groups() if group.size() > 1]
    return list({tuple(dist.get_process_group_ranks(group)): group for group in groups}.values())


def spans_world(tensors: Iterable[Any]) -> bool:
    """Whether the mesh of any of these tensors has all ranks."""
    return any(t.device_mesh.size() == dist.get_world_size() for t in tensors if is_sharded(t))


def cuts_of(shape: Sequence[int], mesh: Any, placements: Sequence[Any]) -> list[Cut]:
    """The cuts in the order in which they were made: FSDP's come after tensor parallelism's."""
    sizes, cuts = list(shape), []
    for index, way in sorted(enumerate(placements), key=lambda pair: _stride(pair[1]) > 1):
        if not way.is_replicate() and (ranks := mesh.size(index)) > 1:
            dim, rank = way.dim % len(sizes), mesh.get_local_rank(index)
            chunk = -(-sizes[dim] // ranks)
            lengths = tuple(min(chunk, max(0, sizes[dim] - chunk * r)) for r in range(ranks))
            cuts.append(Cut(index, dim, mesh.get_group(index), rank, lengths))
            sizes[dim] = lengths[rank]
    return cuts


def why_unknown(tensor: Any) -> str | None:
    """Why `cuts_of` cannot tell where a DTensor's entries are, if it cannot."""
    mesh, placements = spread_of(tensor)
    for index, way in enumerate(placements):
        later = [
            mesh.size(i)
            for i in range(index + 1, mesh.ndim)
            if getattr(placements[i], "dim", None) == getattr(way, "dim", -1)
        ]
        if way.is_partial() or _stride(way) not in (1, math.prod(later)):
            return f"its placement {way!r} is not one that FSDP2 or tensor parallelism gives"
    return None


def _stride(way: Any) -> int:
    return getattr(way, "split_factor", 1)


def moved(placements: Sequence[Any], dims: dict[int, int]) -> tuple[Any, ...]:
    """Placements that cut these dimensions, by the mesh's dimension, and replicate otherwise."""
    from torch.distributed.tensor import Replicate, Shard

    def place(way: Any, dim: int) -> Any:
        return type(way)(dim, split_factor=_stride(way)) if _stride(way) > 1 else Shard(dim)

    return tuple(place(w, dims[i]) if i in dims else Replicate() for i, w in enumerate(placements))


def assembled(shard: Tensor, shape: Sequence[int], spread: tuple[Any, ...]) -> Tensor:
    """A copy of this rank's shard, as a tensor of this shape that is spread in this way."""
    shard = shard.detach().clone()  # torch.save fails on a DTensor whose shard has an offset
    if not spread:
        return shard
    from torch.distributed.tensor import DTensor

    stride = tuple(math.prod(shape[dim + 1 :]) for dim in range(len(shape)))
    return DTensor.from_local(shard, *spread, shape=torch.Size(shape), stride=stride)


def share_of(tensor: Tensor, spread: tuple[Any, ...]) -> Tensor:
    """A view of this rank's shard of a tensor that every rank has."""
    for cut in cuts_of(tensor.shape, *spread) if spread else ():
        tensor = tensor.narrow(cut.dim, sum(cut.lengths[: cut.rank]), cut.lengths[cut.rank])
    return tensor


def pending_sums(gradient: Any, parameter: Any) -> list[Any] | None:
    """The groups over which a gradient must be summed to lie like its parameter, if that does."""
    groups = []
    for index, (way, own) in enumerate(zip(gradient.placements, parameter.placements, strict=True)):
        if way.is_partial() and way.reduce_op == "sum" and own.is_replicate():
            groups.append(parameter.device_mesh.get_group(index))
        elif way != own:
            return None
    return groups
