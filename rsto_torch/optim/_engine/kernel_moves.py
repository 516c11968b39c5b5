"""Bounded moves that a kernel takes in place. The general step is what ``fused=False`` selects."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch import kernels
from rsto_torch._shards.dtensor import spread_of
from rsto_torch.kernels.jobs import WORTH_TRUSTING, Kernel, Write
from rsto_torch.optim._chunks.base import Chunk, Whole
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim._engine.jobs import Terms, fits, terms_of
from rsto_torch.optim._engine.output import Output
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._engine.settings import Settings
from rsto_torch.optim._hosts import internals


def claim(
    chunks: Sequence[Chunk],
    plan: Plan,
    settings: Settings,
    output: Output,
    clips: dict[float, Tensor],
    traced: bool,
) -> list["KernelMove"]:
    """The moves of those chunks that a kernel can step. The state that they lack is allocated.

    ``clips`` will hold the factor for each ``max_grad_norm`` by the time that they are taken.
    """
    moves: dict[Any, KernelMove | None] = {}
    for chunk in chunks:
        stack, store = chunk.stack, chunk.store
        if stack.shortcut != "kernel" or type(chunk) is not Whole:
            continue
        history = plan.capturable or store.counts.value, *store.columns
        shape = stack.geometry.role if stack.flat else (stack.geometry, stack.form.shape)
        kind = stack.group, stack.params[0].dtype, stack.device, shape, history
        if kind not in moves:
            method = stack.schema.method
            terms = terms_of(store, settings, plan.room)
            moves[kind] = terms and KernelMove(method, terms, plan, output, clips, traced)
        if move := moves[kind]:
            move.add(chunk)
    return [move for move in moves.values() if move and move.chunks and move.choose()]


class KernelMove:
    """Like chunks of one group, which a kernel for each of their parts steps. See `Bounded`."""

    pieces: Sequence[Chunk] = ()
    _checked = _launched = False

    def __init__(
        self,
        method: Method,
        terms: Terms,
        plan: Plan,
        output: Output,
        clips: dict[float, Tensor],
        traced: bool,
    ) -> None:
        self._plan, self._output, self._clips, self._traced = plan, output, clips, traced
        self.chunks: list[Whole] = []
        self._method, self._terms = method, terms
        self._keys = list(dict.fromkeys(key for keys in terms.keys for key in keys))
        self._tensors: dict[str, list[Tensor]] = {}
        self._prepared: list[Write] | None = None

    def add(self, chunk: Whole) -> None:
        """Take a chunk in, if all its tensors lie in memory as its parameters do."""
        stack, gradients = chunk.stack, chunk.stack.grads()
        if any([g is None or g.layout is not torch.strided or g.is_conj() for g in gradients]):
            return
        if stack.sharded and set(map(spread_of, gradients)) != {spread_of(stack.params[0])}:
            return
        found = {"weights": stack.local(stack.params), "gradients": stack.local(gradients)}
        found.update(self._state(chunk))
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

    def _state(self, chunk: Whole) -> dict[str, list[Tensor]]:
        stack, store, form = chunk.stack, chunk.store, chunk.stack.whole
        keys = self._keys + ["master"] * (form.dtype is not form.storage_dtype)
        if any(key not in store.columns for key in keys):
            chunk.allocate_declared()
        columns = store.columns | chunk.new
        return {key: stack.local(columns[key].tensors) for key in keys}

    def choose(self) -> bool:
        """Find the kernels, and say whether there is one for each part."""
        store, stack, tensors = self.chunks[0].store, self.chunks[0].stack, self._tensors
        group, stores = self._plan.groups[stack.group], [chunk.store for chunk in self.chunks]
        self.limit = group["max_grad_norm"]
        shared: dict[str, Any] = {key: tensors[key] for key in ("weights", "gradients")}
        shared.update(masters=tensors.get("master", []), clips=self.limit is not None)
        if self._plan.capturable:
            shared.update(counts=[count for each in self.chunks for count in each.counts().tensors])
        else:
            shared.update(trusts_weights=stack.flat and self._are_as_left(group))
            known = (each.checked is not None or not each.columns for each in stores)
            shared.update(trusts_state=all(known), counts=store.counts.value)
        triton, self._kernels = stack.triton and not self._traced, list[Kernel]()
        for part, keys in zip(stack.parts or [None], self._terms.keys, strict=True):
            job = self._terms.job(stack, part, state=[tensors[key] for key in keys], **shared)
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

    def check(self) -> list[Any]:
        self._checked, self._launched, self._prepared = True, False, None
        return [error for kernel in self._kernels for error in kernel.check()]

    def _surveyed(self) -> list[Kernel]:
        """Under ``on_nonfinite="ignore"`` nobody asks for the check, whose sums they may need."""
        if not self._checked and any(kernel.surveys for kernel in self._kernels):
            self.check()
        return self._kernels

    def squares(self) -> list[Tensor]:
        """Terms of the estimate's squared norm."""
        return [kernel.squares() for kernel in self._surveyed()]

    def _batches(self) -> list[Any]:
        clip = None if self.limit is None else self._clips[float(self.limit)]
        return [partial(k.prepare, b, clip) for k in self._surveyed() for b in k.batches()]

    def reserve(self) -> None:
        if self._launched:
            return
        if self._output.observers and not self.chunks[0].stack.flat:
            self._length = torch.stack(self.squares()).sum().sqrt()
        if not self._plan.chunk_bytes:  # a small model moves as a whole, or not at all
            self._prepared = [prepare() for prepare in self._batches()]

    def launch(self, good: Any) -> None:
        """Write the tensors, unless ``good`` says no on the device. `write` does the rest."""
        self._launched = True
        if isinstance(good, Tensor):
            good = good.to(self.chunks[0].stack.device)
        for prepare in self._batches() if self._prepared is None else ():
            self._output.write([partial(prepare(), good)])
        self._output.write([partial(write, good) for write in self._prepared or ()])
        self._prepared = None

    def write(self, good: Any) -> None:
        if not self._launched:
            self.launch(good)
        for chunk in () if self._traced else self.chunks:
            internals.count_writes(chunk.stack.params)
            chunk.store.checked = list(map(internals.version, chunk.stack.params))
        if self._output.observers and not self.chunks[0].stack.flat:
            self._show()

    def _show(self) -> None:
        """The monitors get the new points. Of the estimate they want only the joint length."""
        for chunk in self.chunks:
            space, stack = chunk.geometry.at(chunk.read().point), chunk.stack
            group = self._plan.groups[stack.group]
            known: Any = self._method, {}, self._terms.lr, space, space, None
            seen = Proposal(chunk, stack, group, *known)
            seen.state, seen.point = {}, space.point
            seen.estimate = self._length * (chunk is self.chunks[0])
            self._output.show([seen])


def _lies_like(tensor: Tensor, point: Tensor) -> bool:
    if tensor.shape != point.shape:
        return False
    if point.is_contiguous():
        return tensor.is_contiguous()
    order = sorted(range(point.ndim), key=point.stride().__getitem__, reverse=True)
    return point.permute(order).is_contiguous() and tensor.permute(order).is_contiguous()
