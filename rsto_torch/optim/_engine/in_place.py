"""Plain parameters under Adam or SGD: a bounded move that torch's own fused kernel takes.

The general step, which ``fused=False`` selects, is the reference.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from rsto_torch._native.backend import BACKENDS
from rsto_torch._shards.dtensor import spread_of
from rsto_torch.optim._chunks.base import Chunk, Whole
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim._engine.bounded import LARGEST_OPTION, size_error
from rsto_torch.optim._engine.propose import estimated
from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim._hosts import internals
from rsto_torch.optim.estimators import Estimator, Momentum
from rsto_torch.optim.rules import Adam, Rule

if TYPE_CHECKING:
    from rsto_torch.optim._engine.step import Step

_WORTH_SKIPPING = 2**16  # entries


def join(batches: dict[Any, "InPlace"], step: "Step", chunk: Whole, method: Method) -> bool:
    """Add a chunk to those that one call of a kernel steps, if there is one for it."""
    stack, store, group = chunk.stack, chunk.store, step.plan.groups[chunk.stack.group]
    size = step.optimizer._step_size(stack.geometry, store.counts.value, group)
    if (keys := _entries(method, group, size)) is None:
        return False
    name = "sgd" if len(keys) < 2 else "adamw" if group["decoupled_weight_decay"] else "adam"
    if (kernel := internals.fused_kernel(name)) is None:
        return False
    kind = stack.group, stack.form.dtype, stack.device, keys, size, tuple(store.columns)
    batch = batches.get(kind) or InPlace(kernel, group, keys, size)
    return batch.admit(chunk) and bool(batches.setdefault(kind, batch))


def _entries(method: Method, group: Group, size: float) -> tuple[str, ...] | None:
    """The state that torch's kernel keeps, if it computes exactly these classes' equations."""
    estimator, rule = method
    if type(estimator) not in (Estimator, Momentum) or group["max_grad_norm"] is not None:
        return None
    if max(size, group["weight_decay"]) > LARGEST_OPTION or group.get("normalize"):
        return None
    momentum = type(estimator) is Momentum and group["momentum"]
    if type(rule) is Rule:
        return ("momentum_buffer",) if momentum else ()
    if type(rule) is not Adam or momentum or not group.get("bias_correction", True):
        return None
    if not rule.is_bounded(group) or (rule.entrywise and not group["betas"][0]):
        return None
    return ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")[: 3 if group.get("amsgrad") else 2]


class InPlace:
    """The chunks of one group that one call of a kernel steps. See `Bounded`."""

    pieces: Sequence[Chunk] = ()

    def __init__(self, kernel: Any, group: Group, keys: tuple[str, ...], size: float) -> None:
        self.chunks: list[Whole] = []
        self._kernel, self._group, self._keys, self._size = kernel, group, keys, size
        self._points: list[Tensor] = []
        self._gradients: list[Tensor] = []
        self._unchecked: list[Tensor] = []
        self._writes: list[Write] = []

    def admit(self, chunk: Whole) -> bool:
        """Take a chunk in, if all its tensors lie in memory as its parameters do."""
        stack, store, gradients = chunk.stack, chunk.store, chunk.stack.grads()
        if any([g is None or g.layout is not torch.strided or g.is_conj() for g in gradients]):
            return False
        if stack.sharded and set(map(spread_of, gradients)) != {spread_of(stack.params[0])}:
            return False
        points, gradients = stack.local(stack.params), stack.local(gradients)
        state = [stack.local(store.columns[k].tensors) for k in self._keys if k in store.columns]
        if not all(all(map(_lies_like, tensors, points)) for tensors in (gradients, *state)):
            return False
        self.chunks.append(chunk)
        self._points += points
        self._gradients += gradients
        if store.checked is None:
            self._unchecked += [tensor for tensors in state for tensor in tensors]
        if not self._is_as_left(chunk):
            self._unchecked += points
        return True

    def _is_as_left(self, chunk: Whole) -> bool:
        """Whether a large weight has only been stepped since it was last read.

        Unless a decay feeds it back, no number of steps on such gradients can make it overflow.
        """
        decay, params = self._group["weight_decay"], chunk.stack.params
        if decay and not (self._group["decoupled_weight_decay"] and decay * self._size <= 1):
            return False
        large = params[0].numel() >= _WORTH_SKIPPING
        return large and chunk.store.checked == list(map(internals.version, params))

    def check(self, step: "Step") -> list[Any]:
        on_host = self._points[0].device.type in BACKENDS
        return [size_error([*self._gradients, *self._unchecked], on_host)]

    def reserve(self, step: "Step") -> None:
        state: list[list[Tensor]] = [[], [], []]
        for chunk in self.chunks:
            stack, store = chunk.stack, chunk.store
            for key, tensors in zip(self._keys, state, strict=False):
                if (column := store.columns.get(key)) is None:
                    column = store.allocate(key, stack.whole.full)
                tensors += stack.local(column.tensors)
            if step.observers:
                step.show(estimated(step, [chunk]))
            self._writes += store.close(True)
        self._writes[:0] = self._calls(state)

    def _calls(self, state: list[list[Tensor]]) -> list[Write]:
        group, points, stores = self._group, self._points, [chunk.store for chunk in self.chunks]
        decay, calls = float(group["weight_decay"]), []
        options = {"lr": self._size, "weight_decay": decay, "maximize": bool(group["maximize"])}
        if len(self._keys) > 1:
            options.update(zip(("beta1", "beta2"), map(float, group["betas"]), strict=True))
            options.update(eps=float(group["eps"]), amsgrad=bool(state[2]))
            counts = {
                count: torch.full((), count + 1, dtype=torch.float32, device=points[0].device)
                for count in {store.counts.value for store in stores}
            }
            state.append([counts[s.counts.value] for s in stores for _ in s.stack.params])
        else:
            if group["decoupled_weight_decay"] and decay:
                calls.append(partial(internals.scale_each, points, 1 - self._size * decay))
                options["weight_decay"] = 0.0
            del state[1:]
            options.update(momentum=float(group["momentum"]) if self._keys else 0.0)
            options.update(dampening=float(group.get("dampening") or 0))
            options.update(is_first_step="momentum_buffer" not in stores[0].columns)
            options.update(nesterov=bool(self._keys and group.get("nesterov")))
        return [*calls, partial(self._kernel, points, self._gradients, *state, **options)]

    def write(self, step: "Step", good: Any) -> None:
        step.write(self._writes)
        for chunk in self.chunks:
            internals.count_writes(chunk.stack.params)
            chunk.store.checked = list(map(internals.version, chunk.stack.params))


def _lies_like(tensor: Tensor, point: Tensor) -> bool:
    if tensor.dtype is not point.dtype or tensor.shape != point.shape:
        return False
    if point.is_contiguous():
        return tensor.is_contiguous()
    order = sorted(range(point.ndim), key=point.stride().__getitem__, reverse=True)
    return point.permute(order).is_contiguous() and tensor.permute(order).is_contiguous()
