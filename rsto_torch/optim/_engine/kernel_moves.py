"""Bounded moves that a kernel takes in place. The general step is what ``fused=False`` selects."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from rsto_torch import kernels
from rsto_torch._shards.dtensor import spread_of
from rsto_torch.kernels.jobs import WORTH_TRUSTING, Kernel, Write
from rsto_torch.kernels.reference.lists import add_each
from rsto_torch.optim._chunks.base import Chunk, Whole
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.schema import Method, foresee
from rsto_torch.optim._engine.jobs import Terms, fits, terms_of
from rsto_torch.optim._engine.propose import estimated
from rsto_torch.optim._hosts import internals

if TYPE_CHECKING:
    from rsto_torch.optim._engine.step import Step


def claim(step: "Step") -> list["KernelMove"]:
    """The moves of those chunks that a kernel can step. The state that they lack is allocated."""
    moves: dict[Any, KernelMove | None] = {}
    for chunk in step.chunks:
        stack, store = chunk.stack, chunk.store
        if stack.shortcut != "kernel" or type(chunk) is not Whole:
            continue
        history = step.plan.capturable or store.counts.value, *store.columns
        shape = stack.geometry.role if stack.flat else (stack.geometry, stack.form.shape)
        kind = stack.group, stack.params[0].dtype, stack.device, shape, history
        if kind not in moves:
            method = step.optimizer._method(stack.geometry, step.plan.groups[stack.group])
            terms = terms_of(step, store, method)
            moves[kind] = terms and KernelMove(method, terms)
        if move := moves[kind]:
            move.admit(step, chunk)
    return [move for move in moves.values() if move and move.chunks and move.choose(step)]


class KernelMove:
    """Like chunks of one group, which a kernel for each of their parts steps. See `Bounded`."""

    pieces: Sequence[Chunk] = ()
    _checked = _launched = False

    def __init__(self, method: Method, terms: Terms) -> None:
        self.chunks: list[Whole] = []
        self._method, self._terms = method, terms
        self._keys = list(dict.fromkeys(key for keys in terms.keys for key in keys))
        self._tensors: dict[str, list[Tensor]] = {}
        self._prepared: list[Write] | None = None

    def admit(self, step: "Step", chunk: Whole) -> None:
        """Take a chunk in, if all its tensors lie in memory as its parameters do."""
        stack, gradients = chunk.stack, chunk.stack.grads()
        if any([g is None or g.layout is not torch.strided or g.is_conj() for g in gradients]):
            return
        if stack.sharded and set(map(spread_of, gradients)) != {spread_of(stack.params[0])}:
            return
        found = {"weights": stack.local(stack.params), "gradients": stack.local(gradients)}
        found.update(self._state(step, chunk))
        first = self._tensors.get("gradients", found["gradients"])[0]
        form, weights = stack.form, found["weights"]
        if first.dtype not in (form.dtype, form.storage_dtype):
            return
        for key, tensors in found.items():
            dtype = first.dtype if key == "gradients" else form.dtype
            own = not stack.flat and key in self._keys[1:] and tensors[0].shape != form.shape
            for tensor, like in () if tensors is weights else zip(tensors, weights, strict=True):
                placed = tensor.is_contiguous() if own else _lies_like(tensor, like)
                if tensor.dtype is not dtype or not placed:
                    return
        for part, keys in zip(stack.parts, self._terms.keys, strict=False):
            if not fits(self._terms, part, [found[key] for key in keys]):
                return
        self.chunks.append(chunk)
        for key, tensors in found.items():
            self._tensors.setdefault(key, []).extend(tensors)

    def _state(self, step: "Step", chunk: Whole) -> dict[str, list[Tensor]]:
        stack, store, form = chunk.stack, chunk.store, chunk.stack.whole
        keys = self._keys + ["master"] * (form.dtype is not form.storage_dtype)
        if missing := [key for key in keys if key not in store.columns]:
            group, entries = step.plan.groups[stack.group], dict.fromkeys(missing, form.full)
            if not stack.flat:
                entries = foresee(form, stack.geometry, stack.device, group, self._method)
            for key in missing:
                store.allocate(key, entries[key])
        columns = store.columns | store.pending if missing else store.columns
        return {key: stack.local(columns[key].tensors) for key in keys}

    def choose(self, step: "Step") -> bool:
        """Find the kernels, and say whether there is one for each part."""
        store, stack, tensors = self.chunks[0].store, self.chunks[0].stack, self._tensors
        group, stores = step.plan.groups[stack.group], [chunk.store for chunk in self.chunks]
        self._limit = group["max_grad_norm"]
        shared: dict[str, Any] = {key: tensors[key] for key in ("weights", "gradients")}
        shared.update(masters=tensors.get("master", []), clips=self._limit is not None)
        if step.plan.capturable:
            shared.update(counts=[count for each in stores for count in each.steps()])
        else:
            shared.update(trusts_weights=stack.flat and self._are_as_left(group))
            known = (each.checked is not None or not each.columns for each in stores)
            shared.update(trusts_state=all(known), counts=store.counts.value)
        triton, self._kernels = stack.triton and not step.traced, list[Kernel]()
        for part, keys in zip(stack.parts or [None], self._terms.keys, strict=True):
            job = self._terms.job(step, stack, part, state=[tensors[key] for key in keys], **shared)
            if (kernel := kernels.choose(job, triton, strict=bool(group["fused"]))) is None:
                return False
            self._kernels.append(kernel)
        self.conditional = all(kernel.conditional for kernel in self._kernels)
        self.largest = max(kernel.held for kernel in self._kernels)
        return True

    def _are_as_left(self, group: dict[str, Any]) -> bool:
        """Whether the large weights have only been stepped since they were last read.

        Unless a decay feeds it back, no number of steps on such gradients can make one overflow.
        """
        decay = group["weight_decay"]
        if decay and not (group["decoupled_weight_decay"] and decay * self._terms.lr <= 1):
            return False
        large = [c for c in self.chunks if c.stack.params[0].numel() >= WORTH_TRUSTING]
        return all(c.store.checked == list(map(internals.version, c.stack.params)) for c in large)

    def check(self, step: "Step") -> list[Any]:
        self._checked, self._launched, self._prepared = True, False, None
        return [error for kernel in self._kernels for error in kernel.check()]

    def _surveyed(self, step: "Step") -> list[Kernel]:
        """Under ``on_nonfinite="ignore"`` nobody asks for the check, whose sums they may need."""
        if not self._checked and any(kernel.surveys for kernel in self._kernels):
            self.check(step)
        return self._kernels

    def squares(self, step: "Step") -> list[Tensor]:
        """Terms of the estimate's squared norm."""
        return [kernel.squares() for kernel in self._surveyed(step)]

    def _batches(self, step: "Step") -> list[Any]:
        clip = None if self._limit is None else step.clips[float(self._limit)]
        return [partial(k.prepare, b, clip) for k in self._surveyed(step) for b in k.batches()]

    def reserve(self, step: "Step") -> None:
        if self._launched:
            return
        if step.observers and self.chunks[0].stack.flat:
            for chunk in self.chunks:
                step.show(estimated(step, [chunk]))
        elif step.observers:
            self._length = torch.stack(self.squares(step)).sum().sqrt()
        if not step.plan.chunk_bytes:  # a small model moves as a whole, or not at all
            self._prepared = [prepare() for prepare in self._batches(step)]
        self._closing = [w for c in self.chunks for w in c.store.close(not step.plan.capturable)]
        new = [key for key in self._keys if not self.chunks[0].store.owns(key)]
        self._closing.append(partial(step.plan.learnt.update, new))

    def launch(self, step: "Step", good: Any) -> None:
        """Write the tensors, unless ``good`` says no on the device. `write` does the rest."""
        self._launched = True
        if isinstance(good, Tensor):
            good = good.to(self.chunks[0].stack.device)
        for prepare in self._batches(step) if self._prepared is None else ():
            step.write([partial(prepare(), good)])
        step.write([partial(write, good) for write in self._prepared or ()])
        self._prepared = None

    def write(self, step: "Step", good: Any) -> None:
        if not self._launched:
            self.launch(step, good)
        step.write(self._closing)
        for chunk in () if step.traced else self.chunks:
            internals.count_writes(chunk.stack.params)
            chunk.store.checked = list(map(internals.version, chunk.stack.params))
        if step.observers and not self.chunks[0].stack.flat:
            self._show(step)

    def _show(self, step: "Step") -> None:
        """The monitors get the new points. Of the estimate they want only the joint length."""
        for chunk in self.chunks:
            space, stack = chunk.geometry.at(chunk.read().point), chunk.stack
            group = step.plan.groups[stack.group]
            known: Any = self._method, {}, self._terms.lr, space, space, None
            seen = Proposal(chunk, stack, group, *known)
            seen.state, seen.point = {}, space.point
            seen.estimate = self._length * (chunk is self.chunks[0])
            step.show([seen])


def count_captured(moves: Sequence[KernelMove], good: Any) -> None:
    """Count a captured step, for all these parameters in one launch on each device."""
    counts: dict[torch.device, list[Tensor]] = {}
    for chunk in (chunk for move in moves for chunk in move.chunks):
        counts.setdefault(chunk.stack.device, []).extend(chunk.store.steps())
    for tensors in counts.values():
        add_each(tensors, torch.ones_like(tensors[0]) if good is True else good.to(tensors[0]))


def _lies_like(tensor: Tensor, point: Tensor) -> bool:
    if tensor.shape != point.shape:
        return False
    if point.is_contiguous():
        return tensor.is_contiguous()
    order = sorted(range(point.ndim), key=point.stride().__getitem__, reverse=True)
    return point.permute(order).is_contiguous() and tensor.permute(order).is_contiguous()
