"""The form of a ``state_dict`` that ``torch.distributed.checkpoint`` can carry.

It keeps only ``state`` and ``param_groups``, and loads into the tensors that a new optimizer
offers. So the rest travels in a group, and every entry that a run can have is always there, as
zeros until a step has made it.
"""

import json
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from rsto_torch._shards import dtensor
from rsto_torch.optim._step import schema
from rsto_torch.optim._step.checkpoint import Saved
from rsto_torch.optim._step.groups import Group, bind_penalty, geometry_in
from rsto_torch.optim._step.shards import Method, Shards, stack_of
from rsto_torch.optim._step.stack import Stack
from rsto_torch.optim._step.state import Owns, own_tensors

HEADER = "rsto_torch"
# torch finds the device of a full state from a tensor that has a dimension, so one must exist.
_FILLER = "unused"

#: Adds to or changes the entries of a stack in a group, for what only the optimizer knows.
Amend = Callable[[Stack, Group, schema.Schema], schema.Schema]


def packed(
    saved: Saved,
    groups: list[Group],
    method: Method,
    ownership: Callable[[Stack, Group], Owns],
    amend: Amend,
) -> Saved:
    """A state in that form."""
    state, options = dict(saved["state"]), []
    made: list[Any] = []  # each parameter's count, the shapes of our entries, and the names of all
    for was, group in zip(saved["param_groups"], groups, strict=True):
        # A flattened state must have each key of the live group, also those of objects.
        options.append({**dict.fromkeys(group), **was})
        kinds: dict[Any, tuple[Stack, schema.Schema]] = {}
        for index, p in zip(was["params"], group["params"], strict=True):
            entries = state.pop(index, {})
            if is_lazy(p) or not (p.requires_grad or entries):
                made.append(None)
                continue
            kind = geometry_in(group, p), p.shape, p.dtype, p.device, dtensor.spread_of(p)
            if kind not in kinds:
                stack, found = _foreseen(p, group, method)
                kinds[kind] = stack, amend(stack, group, found)
            stack, shapes = kinds[kind]
            tensors = own_tensors(entries, ownership(stack, group))
            own = {key: list(tensor.shape) for key, tensor in tensors.items()}
            names = [key for key in entries if isinstance(key, str)]
            made.append((int(entries["step"]) if "step" in entries else None, own, names))
            state[index] = {"step": torch.zeros(()), **entries, **_offered(stack, shapes, tensors)}
    rest = {key: value for key, value in saved.items() if key not in ("state", "param_groups")}
    # As text, since torch would merge a container with that of the optimizer that loads.
    header = json.dumps({**rest, "tuning": _as_numbers(saved["tuning"]), "made": made})
    next((group for group in options if group["params"]), options[0])[HEADER] = header
    return {"state": state, "param_groups": options}


def _as_numbers(tuning: dict[int, Any]) -> dict[int, Any]:
    return {
        index: {key: [t.item(), str(t.dtype).removeprefix("torch.")] for key, t in state.items()}
        for index, state in tuning.items()
    }


def _as_tensors(tuning: dict[str, Any]) -> dict[int, Any]:
    return {
        int(index): {
            key: torch.tensor(x, dtype=getattr(torch, dtype)) for key, (x, dtype) in state.items()
        }
        for index, state in tuning.items()
    }


def _foreseen(parameter: Tensor, group: Group, method: Method) -> tuple[Stack, schema.Schema]:
    geometry = geometry_in(group, parameter)
    stack = stack_of([parameter], 0, geometry, bind_penalty(group, parameter, geometry))
    if isinstance(stack, Shards):
        stack.arrange(group, method)
        shapes = stack.foresee()
    else:
        like = torch.empty(0, dtype=stack.dtype, device=stack.device)
        shapes = schema.foresee(geometry, stack.layout, like, group, method(stack, group))
    return stack, {**shapes, **({} if stack.dtype is stack.storage_dtype else {"master": None})}


def _offered(stack: Stack, shapes: schema.Schema, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The entries that are missing, and the statistics that are wanted at the parameter's size."""
    (parameter,), offered = stack.params, {}
    for key, statistic in (shapes or {_FILLER: (1, 1, 1)}).items():
        shape = parameter.shape if statistic is None else statistic
        spread = stack.spread(key, shape) if isinstance(stack, Shards) else ()
        if key not in tensors:
            # Squares are real, unless a flat parameter keeps those of both its parts.
            real = statistic is not None or (key.endswith("_sq") and not stack.flat)
            dtype = torch.promote_types(parameter.dtype, stack.dtype)
            value = torch.zeros((), dtype=dtype.to_real() if real else dtype, device=stack.device)
            value = value.expand(shape)
        elif statistic is None and tensors[key].shape != shape:
            layout = stack.whole_layout
            value = layout.orient(dtensor.whole(tensors[key])).expand(layout[:3]).reshape(shape)
        else:
            continue
        offered[key] = dtensor.assembled(dtensor.share_of(value, spread), shape, spread)
    return offered


def unpacked(saved: Saved, groups: list[Group]) -> Saved:
    """The inverse of `packed`. Any other state is left as it is."""
    options = list(map(dict, saved.get("param_groups", ())))
    if not (headers := [group.pop(HEADER) for group in options if HEADER in group]):
        return saved
    header, state = json.loads(headers[0]), dict(saved["state"])
    header["tuning"] = _as_tensors(header["tuning"])
    places = [index for group in options for index in group["params"]]
    params = [(p, group) for group in groups for p in group["params"]]
    made = header.pop("made")
    if not len(made) == len(places) == len(params):
        raise ValueError(
            f"This state is of {len(made)} parameters, and the optimizer has {len(params)}. Build "
            "it with the same groups."
        )
    for index, (p, group), record in zip(places, params, made, strict=True):
        entries = state.pop(index, {})
        if record is None or not (entries or p.requires_grad):  # torch drops a frozen one's state
            continue
        count, own, names = record
        if lost := sorted(own.keys() - entries.keys()):
            raise ValueError(
                f"The checkpoint has the entries {lost} for parameter {index}, but they were not "
                "loaded, since this optimizer did not offer them. Build it with the options, and "
                "the period, of the one that was saved."
            )
        entries = {k: v for k, v in entries.items() if k in names or not isinstance(k, str)}
        for key, shape in own.items():
            if entries[key].shape == p.shape != tuple(shape) and not dtensor.is_sharded(p):
                layout = geometry_in(group, p).layout(tuple(p.shape))
                entries[key] = layout.pack(entries[key])[:, : shape[1], : shape[2]]
        if entries:
            state[index] = entries if count is None else {**entries, "step": count}
    return {**saved, **header, "state": state, "param_groups": options}
