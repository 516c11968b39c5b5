"""Parameters that are stepped by one batched call: gathering them, and scattering new values."""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import chain, repeat
from operator import attrgetter, is_
from typing import Any, Self

import torch
from torch import Tensor

from rsto_torch._shards import dtensor
from rsto_torch._shards.collectives import averaged
from rsto_torch.kernels import Backend
from rsto_torch.kernels.matrices import Matrices
from rsto_torch.kernels.reference.lists import copy_each
from rsto_torch.manifolds._space import Space
from rsto_torch.manifolds._validate import has_values
from rsto_torch.optim._chunks.form import Entry
from rsto_torch.optim._chunks.schema import Schema
from rsto_torch.optim._groups.checks import bind_penalty
from rsto_torch.optim._hosts.internals import count_writes, no_overrides

#: Changes a parameter or its state. It only copies, and so cannot fail.
Write = Callable[[], Any]
#: The positions of some parameters in their stack.
Places = frozenset[int]
NONE: Places = frozenset()

# Below this many entries, making a view of a parameter's part of a stack costs more than a copy.
_SMALL, _MOST_STAGED = 2048, 2**18
_TRAITS = attrgetter("dtype", "shape", "requires_grad")


def is_trainable(parameter: Tensor) -> bool:
    """A frozen ``Parameter`` is left alone. A plain tensor may be given gradients by hand."""
    return parameter.requires_grad or not isinstance(parameter, torch.nn.Parameter)


class Stack:
    """Parameters of one group with the same geometry, shape, dtype and device.

    They keep their own storage and are read again in every step, so edits are respected.

    Attributes:
        schema: Their method, and the entries of their state.
        form: That of this rank's part of each; ``whole`` is that of all its shards.
        backend: The compiled kernels, if they may read it. Python may then read its scalars too.
        given: Gradients to use in the place of the parameters' own.
        shard_groups: The process groups over which its entries are divided.
        replica_groups: Those over which its gradients must be averaged.
        portion: How many parameters one process would stack, if sharing collectives joins more.
        parts: The matrices of each part, if a kernel may step it. A plain parameter has one, None.
        in_place: Whether that kernel reads the parameters and their gradients where they lie.
        triton: Whether it may be one of Triton's; ``compiled`` says that it is in C++, and
            ``narrow`` that it takes a `Recurrence`.
        kind: Equal for two stacks that only their states keep apart.
    """

    sharded = redistributed = in_place = triton = compiled = narrow = _copies_natively = False
    backend: Backend | None = None
    given: list[Tensor | None] | None = None
    shard_groups: Sequence[Any] = ()
    replica_groups: Sequence[Any] = ()
    portion: int | None = None
    parts: tuple[Matrices | None, ...] = ()
    kind: Hashable = None
    _view: Tensor | None = None  # a small lone parameter; its gradient then goes into `_like`
    _staging: tuple[Tensor, Sequence[Tensor]] | None = None

    def __init__(self, params: list[Tensor], group: int, schema: Schema) -> None:
        first, geometry = params[0], schema.geometry
        self.params, self.group, self.schema, self.geometry = params, group, schema, geometry
        self.form = self.whole = schema.form
        self.penalty = bind_penalty(schema.group, first, geometry)
        self.flat, self.device = geometry.space is Space, first.device
        self.trainable = is_trainable(first) and first.numel() > 0

    @functools.cached_property
    def runs_users_code(self) -> bool:
        """Whether its manifold, its method or its penalty is not one of ours or geoopt's."""
        geometry, parts = self.schema.geometry, list[Any](self.schema.method)
        parts += [geometry.options[0]] if geometry.space.kind == "geoopt" else []
        parts += [] if self.penalty is None else [self.penalty]
        return not all(type(p).__module__.startswith(("rsto_torch.", "geoopt.")) for p in parts)

    @functools.cached_property
    def may_raise(self) -> bool:
        """Whether its step may wait for the device, and raise on what is not finite."""
        geometry, method = self.schema.geometry, self.schema.method
        return (
            self.runs_users_code
            or not method.takes_parts
            or bool(geometry.space.waits(geometry.options))
        )

    def use(self, backend: Backend, reuse: bool) -> None:
        """Step by these kernels, and gather and scatter by them too unless that is wasteful.

        ``reuse`` says that the equations keep no stack beyond its step.
        """
        form, count, data = self.form, len(self.params), self.params[0].data
        self.backend, self.geometry = backend, backend.geometry(self.geometry, form.layout, count)
        small = count > 1 or data.numel() <= 8 * _SMALL  # or else it is read where it lies
        self._copies_natively = small and form.storage_dtype is form.dtype and not form.as_real
        self._like = data.new_empty(()).expand(count * form.layout.batch, *form.layout[1:3])
        if self._copies_natively and count == 1 and reuse and data.is_contiguous():
            self._view, self._like = form.pack(data, 1), self._like.contiguous()

    def signature(self) -> list[Any]:
        """What must stay as it is for these parameters to be this stack."""
        params = self.params
        addressable = not self.sharded and has_values(params[0])
        place = Tensor.data_ptr if addressable else attrgetter("device")
        with no_overrides():
            traits = chain.from_iterable(map(_TRAITS, params))
            return [*traits, *map(place, params), *[p.__dict__.get("manifold") for p in params]]

    def subset(self, chosen: Sequence[int]) -> Self:
        """A stack of some of the parameters."""
        part = copy.copy(self)
        part.params, part._staging = [self.params[i] for i in chosen], None
        part.given = self.given and [self.given[i] for i in chosen]
        return part

    def select(self, stacked: Tensor, chosen: Sequence[int]) -> Tensor:
        """The part of a stacked tensor that belongs to these parameters."""
        pieces = stacked.unflatten(0, (len(self.params), self.form.layout.batch))
        return self.form.ordered(torch.cat([pieces[i] for i in chosen]))

    def local(self, tensors: list[Any]) -> list[Tensor]:
        """Views of this rank's part of tensors like the parameters, with real entries if flat."""
        if self.sharded:
            tensors = list(map(dtensor.local, tensors))
        return list(map(self.form.real, tensors)) if self.form.as_real else tensors

    def gather(self, tensors: list[Tensor], own: bool) -> Tensor:
        """Tensors like the parameters as a stack. Unless ``own``, it may share their memory."""
        if self._view is not None and tensors is self.params and not own:
            (p,), view = tensors, self._view
            if p.data_ptr() == view.data_ptr() and p.is_contiguous():
                return view
        if self._copies_natively and (stacked := self._gathered(tensors, False, True)) is not None:
            return stacked
        form, tensors = self.form, self.local(tensors)
        with no_overrides():
            if len(tensors) == 1:
                joined = Tensor.detach(tensors[0])
            else:
                joined, own = torch.cat(tensors) if form.shape else torch.stack(tensors), False
        if own or joined.dtype is not form.dtype:
            joined = joined.to(form.dtype, copy=True, memory_format=torch.contiguous_format)
        return form.pack(joined.contiguous(), len(tensors))

    def _gathered(self, tensors: list[Tensor], gradients: bool, own: bool) -> Tensor | None:
        backend: Any = self.backend
        stacked = torch.empty_like(self._like) if own or self._view is None else self._like
        if len(tensors) == 1:
            done = backend.gather(stacked, tensors, gradients)
        else:
            with no_overrides():
                done = backend.gather(stacked, tensors, gradients)
        return None if not done else stacked.mT if self.form.layout.transposed else stacked

    def writer(self, stacked: Tensor, targets: list[Tensor]) -> Write:
        """Prepare to write a stack into tensors like the parameters."""
        values = stacked.mT if self.form.layout.transposed else stacked
        count = len(targets)
        if self._copies_natively:
            return partial(self._scatter, values.contiguous(), targets)
        # A view is taken only as it is written: FSDP may replace a shard in a forward pass.
        if count == 1 and not (self.sharded or self.form.as_real):
            return partial(targets[0].copy_, values.reshape(self.form.shape))
        if count == 1 or values.numel() > min(_SMALL * count, _MOST_STAGED):
            return partial(self._copy, targets, values.reshape(count, *self.form.shape).unbind())
        if self._staging is None:
            with torch.inference_mode(False):  # later steps must be able to write to it
                buffer = values.new_empty((count, *self.form.shape), dtype=self.form.dtype)
                self._staging = buffer.view(values.shape), buffer.unbind()
        return partial(self._copy, targets, self._staging[1], (self._staging[0], values))

    def copier(self, value: Tensor, target: Tensor, good: Any) -> Write:
        """Prepare to copy one stack into another, unless ``good`` is a tensor that says no."""
        if self._copies_natively and good is True and not self.form.layout.transposed:
            return partial(self._scatter, value, [target])
        return copier(value, target, good)

    def _scatter(self, values: Tensor, targets: list[Tensor]) -> None:
        if self.backend.scatter(values, targets):  # type: ignore[union-attr]
            count_writes(targets)
        else:
            self._copy(targets, values.view(len(targets), *targets[0].shape).unbind())

    def _copy(self, targets: list[Tensor], parts: Sequence[Tensor], first: Any = None) -> None:
        if first:
            Tensor.copy_(*first)
        targets = self.local(targets)
        with no_overrides():
            copy_each(targets, parts)

    def write(self, points: Tensor) -> None:
        """Set the parameters now."""
        self.writer(points, self.params)()

    def grads(self) -> list[Any]:
        """Each parameter's gradient, or None."""
        with no_overrides():
            return self.given or [p.grad for p in self.params]

    def gradients(self, own: bool) -> tuple[Tensor | None, Places]:
        """The stacked gradients, if there is any, and the places at which zeros stand for one."""
        stacked = self._gathered(self.params, True, own) if self._copies_natively else None
        if stacked is not None:
            return stacked, NONE
        grads, missing = self.grads(), NONE
        if any([g is None or g.layout is not torch.strided for g in grads]):
            missing = missing_in(grads)
            # Another rank may have them, and then this one must take part in the step.
            if len(missing) == len(grads) and not (self.replica_groups or self.shard_groups):
                return None, missing
            zero = torch.zeros_like(self.params[0]) if missing else None
            grads = [zero if g is None else g.to_dense() for g in grads]
        stacked = self.gather(grads, own)
        if self.replica_groups:
            present = [index not in missing for index in range(len(grads))]
            stacked, present = averaged(stacked, present, self.replica_groups)
            return self.form.ordered(stacked), missing_in([flag or None for flag in present])
        return stacked, missing

    def entry(self, key: str, stacked: Tensor) -> Entry:
        """What each parameter keeps of a new entry of the state."""
        return self.form.entry(stacked, len(self.params))

    def zeros(self, entry: Entry, together: bool) -> list[Tensor]:
        """Such an entry for each parameter, as consecutive views of one buffer if ``together``."""
        count, zeros = len(self.params), partial(torch.zeros, dtype=entry.dtype, device=self.device)
        if together:
            return [part.detach() for part in zeros((count, *entry.shape)).unbind()]
        return [zeros(entry.shape) for _ in range(count)]


def copier(value: Tensor, target: Tensor, good: Any) -> Write:
    """See `Stack.copier`. Either way it is one launch."""
    if good is True:
        return partial(target.copy_, value)
    return partial(torch.where, good, value.to(target.dtype), target, out=target)


def missing_in(grads: Sequence[Any]) -> Places:
    """The places that hold None."""
    if not any(map(is_, grads, repeat(None))):
        return NONE
    return frozenset([index for index, gradient in enumerate(grads) if gradient is None])
