"""Count what the operations of a block of code send and allocate."""

import weakref
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


def held_bytes(tensors: Iterable[Tensor]) -> int:
    """The bytes of this rank's part of some tensors."""
    parts = [t.to_local() if isinstance(t, DTensor) else t for t in tensors]
    return sum(part.numel() * part.element_size() for part in parts)


class Meter(TorchDispatchMode):
    """On meta tensors every read gives zero, which is the verdict of a good step.

    Attributes:
        collectives: The name of each one.
        sent: The bytes that leave this rank. An all-reduce counts as a ring's.
        peak: The most bytes that new tensors held at once. A kernel's own workspace is not seen.
    """

    def __init__(self) -> None:
        super().__init__()
        self.collectives: list[str] = []
        self.sent = self.peak = self._live = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if DTensor in types:
            return NotImplemented  # it comes back as operations on the shards
        if func is torch.ops.aten._local_scalar_dense.default and args[0].is_meta:
            return 0.0
        if "c10d" in func.namespace:
            self._note(func.__name__.partition(".")[0], args)
        given = {id(storage) for storage in _storages((args, kwargs))}
        result = func(*args, **(kwargs or {}))
        for storage in _storages(result):
            if id(storage) not in given:
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, size: int) -> None:
        self._live += size
        self.peak = max(self.peak, self._live)

    def _note(self, name: str, args: Any) -> None:
        self.collectives.append(name)
        if name == "allreduce_":
            ranks = dist.ProcessGroup.unbox(args[1]).size()
            self.sent += 2 * (ranks - 1) * held_bytes(args[0]) // ranks
        elif name == "alltoall_base_":
            source, splits = args[1], args[4]
            kept = splits[dist.ProcessGroup.unbox(args[2]).rank()]
            self.sent += held_bytes([source[kept:]])
        elif name == "alltoall_":
            parts, own = args[1], dist.ProcessGroup.unbox(args[2]).rank()
            self.sent += held_bytes(parts) - held_bytes([parts[own]])
        else:
            raise NotImplementedError(f"The bytes of {name} are not counted.")


def _storages(values: Any) -> list[Any]:
    return [t.untyped_storage() for t in tree_leaves(values) if isinstance(t, Tensor)]
