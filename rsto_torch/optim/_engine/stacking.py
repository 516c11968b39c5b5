"""Part like parameters by their histories and sizes, and choose the kernels that may step them."""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from rsto_torch import kernels
from rsto_torch._precision import multiplies_bfloat16
from rsto_torch.kernels import BACKENDS
from rsto_torch.kernels.matrices import Matrices, matrices_of
from rsto_torch.manifolds._block_space import Part, with_precision
from rsto_torch.manifolds._space import Geometry, Mixed
from rsto_torch.optim._chunks import counts
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim._chunks.shards import Shards
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._chunks.state import NO_ENTRIES, States, Store
from rsto_torch.optim._engine.jobs import parts_of
from rsto_torch.optim._engine.recurrence import is_narrow
from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim.rules import Rule

# From so many entries on, stacking a parameter with others would only cost memory. A stack holds
# at most 64 times as many.
LARGE, _LARGE_ON_AN_ACCELERATOR = 2**16, 2**23
# The short side from which precision="auto" may choose half precision. On an accelerator that saves
# launches too.
_LEAST_MIXED, _LEAST_MIXED_ON_AN_ACCELERATOR = 128, 32


class Limits(NamedTuple):
    """What the whole of a plan means for each of its stacks."""

    capturable: bool
    chunk_bytes: int
    on_a_mesh: bool
    curves: bool  # whether a manifold has parameters that are learnt
    tied: set[int]
    loaded: bool  # whether the state has just been


class Misfit(ValueError):
    """An entry of the state does not fit its parameter."""


def _large(parameter: Tensor) -> int:
    return LARGE if parameter.is_cpu else _LARGE_ON_AN_ACCELERATOR


def is_large(parameter: Tensor) -> bool:
    """Whether it is stepped alone."""
    return parameter.numel() >= _large(parameter)


def stores(
    stack: Stack, states: States, limits: Limits, name: Callable[[Tensor], str]
) -> Iterator[Store]:
    """The parts of a stack, each with its state."""
    schema, method, group = stack.schema, stack.schema.method, stack.schema.group
    members: dict[Hashable, list[int]] = {}
    most = _most_in(stack, limits)
    if stack.whole.dtype is torch.float32:
        choose = partial(_precise, stack, min(most, len(stack.params)))
        stack.geometry = with_precision(stack.geometry, stack.whole.shape, choose)
    for index, parameter in enumerate(stack.params):
        entries = states.get(parameter, NO_ENTRIES)
        tensors, step = schema.tensors(entries), entries.get("step")
        count = step is None if limits.capturable else counts.value_of(step)
        history = count, *((key, tensor.shape) for key, tensor in tensors.items())
        if history not in members and (key := schema.misfit(tensors)):
            raise Misfit(
                f"The entry {key!r} of the state of {name(parameter)} has shape "
                f"{tuple(tensors[key].shape)}, which does not fit the parameter's shape "
                f"{tuple(parameter.shape)}. Resize it too, or start afresh with "
                "del optimizer.state[parameter]."
            )
        if isinstance(stack, Shards):
            stack.align(entries, tensors)
        members.setdefault(history, []).append(index)
    loaded = limits.loaded and not (limits.capturable or stack.sharded)
    parts = [same[i : i + most] for same in members.values() for i in range(0, len(same), most)]
    for number, part in enumerate(map(stack.subset, parts)):
        part.kind = (part.kind, number) if len(part.params) == most else part.kind
        _equip(part, method, group, limits)
        strided = part.in_place and not (
            part.sharded or all(map(Tensor.is_contiguous, part.params))
        )
        yield Store(part, states, limits.capturable, strided).adopt(loaded)


def _precise(stack: Stack, count: int, part: Part) -> Geometry:
    """A part's geometry, with the products that it is to use on so many parameters."""
    geometry, group, device = part.geometry, stack.schema.group, stack.device
    plain = type(Tensor.detach(stack.params[0])) is Tensor  # neither a shard nor a stand-in
    triton = group["fused"] is not False and plain and kernels.runs_triton(device)
    if triton and group["precision"] == "auto" and is_narrow(stack):
        return geometry  # its kernel, in float32, takes far fewer launches than a mixed step
    mixed, products = _precision(stack.schema.method.rule, group["precision"], device, part), None
    if triton and group["precision"] != "full" and geometry.space.orthonormal:
        count, sides = count * part.layout.batch, geometry.sides(part.shape)
        products = kernels.for_products(count, sides, device, bool(group["fused"]))
    return geometry._replace(mixed=mixed, products=products or geometry.products)


def _precision(rule: Rule, precision: str, device: torch.device, part: Part) -> Mixed:
    """Which of the products that find a part's direction are to run in half precision."""
    side, orthonormal = min(part.geometry.sides(part.shape)), part.geometry.space.orthonormal
    if precision == "auto":
        least = _LEAST_MIXED if device.type == "cpu" else _LEAST_MIXED_ON_AN_ACCELERATOR
        mixed = rule.approximate and side >= least and multiplies_bfloat16(device)
    else:
        mixed = precision == "mixed" and side > 1 and (rule.approximate or orthonormal)
    level = Mixed.DIRECTION if rule.approximate else Mixed.PROJECTIONS
    return level if mixed else Mixed.NONE


def _most_in(stack: Stack, limits: Limits) -> int:
    first, form = stack.params[0], stack.form
    most = 64 * _large(first) // max(1, first.numel())
    if limits.chunk_bytes:
        most = min(most, limits.chunk_bytes // max(1, math.prod(form.shape) * form.dtype.itemsize))
    most = 1 if limits.on_a_mesh and is_large(first) else max(1, most)
    if stack.replica_groups or (stack.shard_groups and not getattr(stack, "entrywise", False)):
        stack.portion, most = most, len(stack.params) + 1  # so that they share collectives
    return most


def _equip(stack: Stack, method: Method, group: Group, limits: Limits) -> None:
    form, first, kind = stack.form, stack.params[0], stack.device.type
    halves = form.dtype is not form.storage_dtype
    if group["fused"] is False or stack.replica_groups:
        return
    # The parameters must be the numbers at their addresses, with no subclass between.
    for data in stack.local([Tensor.detach(p) for p in stack.params]):
        if type(data) is not Tensor or data.is_inference():
            return
    if kind in BACKENDS and not (form.dtype.is_complex or stack.sharded or limits.capturable):
        stack.use(BACKENDS[kind], method.takes_parts)
    stack.triton = form.dtype is torch.float32 and kernels.runs_triton(stack.device)
    joint = limits.curves or group.get("normalize") or id(first) in limits.tied
    empty = 0 in (stack.whole if stack.redistributed else form).shape  # all ranks exchange alike
    if joint or empty or kind not in ("cpu", "cuda", "meta"):
        return
    if stack.triton and is_narrow(stack):
        stack.narrow = stack.in_place = True
        stack.parts = matrices_of(stack.geometry, form.shape)
        return
    if method.estimator.paired or stack.penalty is not None or group.get("auto_lr"):
        return
    clips = group["max_grad_norm"] is not None
    if stack.flat:
        # A plain float16 weight may overflow, and a shard's norm needs the other ranks.
        beyond = form.storage_dtype is torch.float16 or (clips and stack.sharded)
        able = stack.triton or not (halves or clips or limits.capturable)
        stack.in_place = able and not beyond and getattr(stack, "entrywise", True)
        stack.parts = (None,) * stack.in_place
    elif not form.dtype.is_complex and (parts := parts_of(stack)):
        stack.compiled = not (stack.triton or method.rule.approximate)  # SGD or Adam on a CPU
        if stack.compiled:  # it holds orthonormal matrices, which a large model has no room for
            spared = limits.chunk_bytes and method.rule.bounded and parts[0].orthonormal
            stack.in_place = not spared and all(map(Tensor.is_contiguous, stack.params))
        else:
            stack.in_place = not stack.sharded and all(_has_rows(p, parts) for p in stack.params)
        stack.parts = parts if stack.in_place or stack.redistributed else ()


def _has_rows(parameter: Tensor, parts: tuple[Matrices, ...]) -> bool:
    """Whether its memory is those matrices. Channels that come last only permute the columns."""
    (part, *others), rows = parts, len(parameter)
    if parameter.is_contiguous():
        return True
    one = not others and part.sides == (rows, parameter.numel() // rows)
    return one and part.constraint != "columns" and parameter.stride(0) == part.pitch
