"""Parameters that are stepped by one batched call."""

import copy
import enum
from collections.abc import Hashable, Sequence
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch._native import kernels
from rsto_torch._precision import compute_dtype
from rsto_torch._shards import dtensor
from rsto_torch._shards.collectives import averaged
from rsto_torch.manifolds._space import Geometry, Layout, Space
from rsto_torch.manifolds._validate import has_values
from rsto_torch.optim._hosts.internals import copy_each, count_writes, no_overrides

# Below this many entries, making a view of a parameter's part of a stack costs more than a copy.
_SMALL = 2048
_TRAITS = attrgetter("dtype", "shape", "requires_grad")


class Shortcut(enum.Enum):
    """A way of stepping a stack in place, where its method allows."""

    TORCH = enum.auto()  # see in_place
    SPANS = enum.auto()  # see spans


class Gathered(NamedTuple):
    """A stack's gradients, with zeros for the missing ones, and which parameters have one."""

    tensor: Tensor
    present: list[bool] | None  # None if all do


def is_trainable(parameter: Tensor) -> bool:
    """A frozen ``Parameter`` is left alone. A plain tensor may be given gradients by hand."""
    return parameter.requires_grad or not isinstance(parameter, torch.nn.Parameter)


def _is_large_and_sparse(gradient: Tensor | None) -> bool:
    return (
        gradient is not None and gradient.layout is not torch.strided and gradient.numel() >= 2**16
    )


class Stack:
    """Parameters of one group with the same geometry, shape, dtype and device.

    They keep their own storage and are read again in every step, so edits are respected.

    Attributes:
        on_host: Whether the compiled kernels may read it, and Python its scalars.
        is_small: Whether they also gather and scatter it.
        given: Gradients to use in the place of the parameters' own.
        shard_groups: The process groups over which its entries are divided.
        replica_groups: Those over which its gradients must be averaged.
        portion: How many parameters one process would stack, if sharing collectives joins more.
    """

    on_host = is_small = False
    shortcut: Shortcut | None = None
    given: list[Tensor | None] | None = None
    shard_groups: tuple[Any, ...] = ()
    portion: int | None = None

    def __init__(self, params: list[Tensor], group: int, geometry: Geometry, penalty: Any) -> None:
        first = params[0]
        self.params = params
        self.group = group
        self.geometry = geometry
        self.penalty = penalty
        self.kind: Hashable = None  # equal for two stacks that only their states keep apart
        self.flat = geometry.space is Space
        self.trainable = is_trainable(first) and first.numel() > 0
        self.device = first.device
        self.sharded = dtensor.is_sharded(first)
        self.replica_groups: list[Any] = []
        self.densified = False  # whether a large sparse gradient has been made dense
        self._as_real = first.is_complex() and self.flat
        local = self.local([first.detach()])[0]
        self.shape = tuple(local.shape)
        self.storage_dtype = local.dtype
        self.dtype = compute_dtype(local.dtype)
        self.layout = geometry.layout(self.shape)
        self._staging: tuple[Tensor, tuple[Tensor, ...]] | None = None

    @property
    def held(self) -> range:
        """The parameters that are in this rank's stacked tensors."""
        return range(len(self.params))

    @property
    def whole_layout(self) -> Layout:
        """The layout of a parameter with all its shards."""
        return self.geometry.layout(self.whole_shape(self.params[0]))

    def whole_shape(self, tensor: Tensor) -> tuple[int, ...]:
        """The shape that `local` would give a tensor if it were not sharded."""
        return (*tensor.shape, 2) if self._as_real and tensor.is_complex() else tuple(tensor.shape)

    def portions(self) -> list[slice]:
        """This rank's matrices of each stack that one process would make of these parameters."""
        count, held, batch = len(self.params), self.held, self.layout.batch
        ends = [*range(0, count, self.portion or count), count]
        ends = [min(max(end - held.start, 0), len(held)) * batch for end in ends]
        return list(map(slice, ends, ends[1:]))

    def use_kernels(self, geometry: Geometry) -> None:
        """Step in this twin of the geometry, and gather and scatter by the compiled kernels."""
        self.geometry, self.on_host = geometry, True
        self._like = torch.empty(0, dtype=self.dtype, device=self.device)
        # A large lone parameter is read where it lies.
        small = len(self.params) > 1 or self.params[0].numel() <= 8 * _SMALL
        self.is_small = small and self.storage_dtype is self.dtype and not self._as_real

    def signature(self) -> list[Any]:
        """What must stay as it is for these parameters to be this stack."""
        params = self.params
        place = (
            Tensor.data_ptr if not self.sharded and has_values(params[0]) else attrgetter("device")
        )
        with no_overrides():
            traits = chain.from_iterable(map(_TRAITS, params))
            return [*traits, *map(place, params), *[p.__dict__.get("manifold") for p in params]]

    def subset(self, chosen: Sequence[int]) -> "Stack":
        """A stack of some of the parameters."""
        part = copy.copy(self)
        part.params, part._staging = [self.params[i] for i in chosen], None
        part.given = self.given and [self.given[i] for i in chosen]
        return part

    def local(self, tensors: list[Any]) -> list[Tensor]:
        """Views of this rank's part of tensors like the parameters, with real entries if flat."""
        if self.sharded:
            tensors = list(map(dtensor.local, tensors))
        if self._as_real:
            tensors = [
                torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors
            ]
        return tensors

    def like_parameter(self, local: Tensor) -> Tensor:
        """The inverse of `local`, for one tensor."""
        tensor = torch.view_as_complex(local) if self._as_real else local
        if not self.sharded:
            return tensor
        return dtensor.assembled(tensor, self.params[0].shape, dtensor.spread_of(self.params[0]))

    def gather(self, tensors: list[Tensor], own: bool) -> Tensor:
        """Tensors like the parameters as a stack. Unless ``own``, it may share their memory."""
        if self.is_small and (stacked := self._gathered(tensors, False)) is not None:
            return stacked
        batch, rows, columns, transposed = self.layout
        if self.sharded or self._as_real:
            tensors = self.local(tensors)
        with no_overrides():
            if len(tensors) == 1 and not own:
                joined = Tensor.detach(tensors[0])
            else:
                joined = torch.cat(tensors) if self.shape else torch.stack(tensors)
            joined = joined.contiguous().view(len(tensors) * batch, rows, columns)
        if joined.dtype != self.dtype:
            joined = joined.to(self.dtype)
        return joined.mT if transposed else joined

    def _gathered(self, tensors: list[Tensor], gradients: bool) -> Tensor | None:
        batch, rows, columns, transposed = self.layout
        stacked = self._like.new_empty((len(tensors) * batch, rows, columns))
        with no_overrides():
            if not kernels.gather(stacked, tensors, gradients):
                return None
        return stacked.mT if transposed else stacked

    def scatter(self, stacked: Tensor, targets: list[Tensor]) -> None:
        """Write a stack into tensors like the parameters."""
        values = stacked.mT if self.layout.transposed else stacked
        if self.is_small and kernels.scatter(values, targets):
            count_writes(targets)
            return
        if self.sharded or self._as_real:
            targets = self.local(targets)
        with no_overrides():
            if len(targets) == 1:
                targets[0].copy_(values.reshape(self.shape))
            elif stacked.numel() > _SMALL * len(targets):
                copy_each(targets, self.unpack(stacked).unbind())
            else:
                if self._staging is None:
                    with torch.inference_mode(False):  # later steps must be able to write to it
                        shape = (len(targets), *self.shape)
                        buffer = stacked.new_empty(shape, dtype=self.dtype)
                        self._staging = buffer.view(values.shape), buffer.unbind()
                self._staging[0].copy_(values)
                copy_each(targets, self._staging[1])

    def unpack(self, stacked: Tensor) -> Tensor:
        """A stack of points or vectors, shaped (parameters, *shape)."""
        return self.layout.orient(stacked).reshape(len(self.params), *self.shape)

    def pack(self, unpacked: Tensor) -> Tensor:
        """The inverse of `unpack`."""
        batch, rows, columns, _ = self.layout
        return self.layout.orient(unpacked.reshape(len(self.params) * batch, rows, columns))

    def ordered(self, stacked: Tensor) -> Tensor:
        """The same values in the memory order of a fresh gather.

        Rounding depends on that order, and a resumed run must round like an unbroken one.
        """
        return stacked.mT.contiguous().mT if self.layout.transposed else stacked.contiguous()

    def select(self, stacked: Tensor, chosen: Sequence[int]) -> Tensor:
        """The part of any stacked tensor that belongs to these parameters."""
        pieces = stacked.split(self.layout.batch)
        return self.ordered(torch.cat([pieces[i] for i in chosen]))

    def points(self, own: bool, master: Tensor | None = None) -> Tensor:
        """The current points, with the digits that ``master`` has beyond the parameters' dtype."""
        points = self.gather(self.params, own)
        if master is None or self.dtype == self.storage_dtype:
            return points
        # An entry that no longer rounds to the parameter's has been edited since the last step.
        return self.ordered(torch.where(master.to(self.storage_dtype) == points, master, points))

    def write(self, points: Tensor) -> None:
        """Set the parameters."""
        self.scatter(points, self.params)

    def widened(self, points: Tensor) -> tuple["Stack", Tensor]:
        """The stack of the whole parameters, and all their points once these have been written."""
        return self, points

    def gradients(self, own: bool) -> Gathered | None:
        """The parameters' gradients, or None if there is none or they are frozen."""
        if not self.trainable:
            return None
        if self.is_small and (tensor := self._gathered(self.params, True)) is not None:
            return Gathered(tensor, None)
        with no_overrides():
            grads: list[Any] = self.given or [p.grad for p in self.params]
        present = None
        if any([g is None or g.layout is not torch.strided for g in grads]):
            present = [g is not None for g in grads]
            if not any(present) and not self.replica_groups:
                return None
            zero = None if all(present) else torch.zeros_like(self.params[0])
            self.densified = self.densified or any(map(_is_large_and_sparse, grads))
            grads = [zero if g is None else g.to_dense() for g in grads]
            present = None if all(present) else present
        tensor = self.gather(grads, own)
        if self.replica_groups:
            flags = present or [True] * len(grads)  # they may differ between the ranks
            tensor, flags = averaged(tensor, flags, self.replica_groups)
            if not any(flags):
                return None
            tensor, present = self.ordered(tensor), None if all(flags) else flags
        return Gathered(tensor, present)
