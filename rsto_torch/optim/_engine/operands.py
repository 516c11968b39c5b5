"""A chunk's tensors as a kernel takes them: where they lie, if they all lie alike."""

import torch
from torch import Tensor

from rsto_torch._shards.dtensor import spread_of
from rsto_torch.optim._chunks.base import Whole
from rsto_torch.optim._engine.gradients import REFERENCE
from rsto_torch.optim._engine.jobs import Operands, Terms, fits


def operands_of(chunk: Whole, terms: Terms, others: Operands | None) -> Operands | None:
    """The state that they lack is allocated. The gradients must be like those of any ``others``."""
    stack, store, gradients = chunk.stack, chunk.store, chunk.grads
    weights = stack.local(stack.params)
    if not stack.compiled:  # the C++ kernels look for themselves, at a tenth of the cost
        if any([g is None or g.layout is not torch.strided or g.is_conj() for g in gradients]):
            return None
        if stack.sharded and set(map(spread_of, gradients)) != {spread_of(stack.params[0])}:
            return None
        gradients = stack.local(gradients)
        dtype = (others["gradients"] if others else gradients)[0].dtype
        known = dtype in (stack.form.dtype, stack.form.storage_dtype)
        if not (known and _lie_like(gradients, weights, dtype)):
            return None
    keys, state = store.operands
    if keys != terms.keys:
        state = _state(chunk, terms, weights)
        if not (chunk.new or stack.sharded):  # the plan notices if these are replaced or moved
            store.operands = terms.keys, state
    if state is not None and stack.schema.method.estimator.paired:
        if (earlier := chunk.gradients[REFERENCE]) is None:
            return None
        state = {**state, "earlier": [stack.form.layout.orient(earlier).contiguous()]}
    return None if state is None else {"weights": weights, "gradients": gradients, **state}


def _state(chunk: Whole, terms: Terms, weights: list[Tensor]) -> Operands | None:
    stack, form = chunk.stack, chunk.stack.form
    vectors = [keys[0] for keys in terms.keys if keys]
    vectors += ["master"] * (form.dtype is not form.storage_dtype)
    names = [*vectors, *(key for keys in terms.keys for key in keys[1:])]
    if any(key not in chunk.store.columns for key in names):
        chunk.allocate_declared()
    columns, state = chunk.store.columns | chunk.new, Operands()
    for key in names:
        tensors = state[key] = stack.local(columns[key].tensors)
        if stack.flat or key in vectors or tensors[0].shape == form.shape:
            placed = _lie_like(tensors, weights, form.dtype)
        else:
            placed = all(t.dtype is form.dtype and t.is_contiguous() for t in tensors)
        if not placed:
            return None
    if not fits(terms, stack.parts, state):
        return None
    for key in names if stack.compiled else ():
        if (stacked := columns[key].stacked) is not None:
            state[key] = [form.layout.orient(stacked)]
    return state


def _lie_like(tensors: list[Tensor], weights: list[Tensor], dtype: torch.dtype) -> bool:
    for tensor, weight in zip(tensors, weights, strict=True):
        if tensor.dtype is not dtype or tensor.shape != weight.shape:
            return False
        if not weight.is_contiguous():
            order = sorted(range(weight.ndim), key=weight.stride().__getitem__, reverse=True)
            tensor, weight = tensor.permute(order), weight.permute(order)
        if not (tensor.is_contiguous() and weight.is_contiguous()):
            return False
    return True
