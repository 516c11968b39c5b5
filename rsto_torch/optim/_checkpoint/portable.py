"""The form of a ``state_dict`` that ``torch.distributed.checkpoint`` can carry.

It keeps only ``state`` and ``param_groups``, and loads into the tensors that a new optimizer
offers. So the rest travels in a group, and every entry that a run can have is always there, as
zeros until a step has made it. The entries have the shapes of format version 2.
"""

import json
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from rsto_torch._shards import dtensor
from rsto_torch.optim._checkpoint.format import Saved
from rsto_torch.optim._checkpoint.version2 import downgraded
from rsto_torch.optim._chunks.form import Form
from rsto_torch.optim._chunks.schema import Entries
from rsto_torch.optim._core import Core
from rsto_torch.optim._groups.checks import Group, geometry_in

HEADER = "rsto_torch"
# torch finds the device of a full state from a tensor that has a dimension, so one must exist.
_FILLER = "unused"


def packed(optimizer: Core, saved: Saved) -> Saved:
    """A state in that form."""
    state, options = dict(saved["state"]), []
    made: list[Any] = []  # each parameter's count, the shapes of our entries, and the names of all
    for was, group in zip(saved["param_groups"], optimizer.param_groups, strict=True):
        # A flattened state must have each key of the live group, also those of objects.
        # An empty dict is neither saved nor asked of a checkpoint, and earlier ones lack this key.
        options.append({**dict.fromkeys(group), **was, "precision": {}})
        kinds: dict[Any, Entries] = {}
        for index, p in zip(was["params"], group["params"], strict=True):
            entries = state.pop(index, {})
            if is_lazy(p) or not (p.requires_grad or entries):
                made.append(None)
                continue
            schema = optimizer._schema(group, p, set(saved["entries"]))
            form, geometry, tensors = schema.form, schema.geometry, schema.tensors(entries)
            if (kind := (geometry, p.shape, p.dtype, p.device)) not in kinds:
                kinds[kind] = optimizer._offered(p, schema)
            own = {key: downgraded(key, value, form, geometry) for key, value in tensors.items()}
            offered = _offered(p, form, kinds[kind], tensors)
            offered = {key: downgraded(key, t, form, geometry) for key, t in offered.items()}
            names = [key for key in entries if isinstance(key, str)]
            count = int(entries["step"]) if "step" in entries else None
            made.append((count, {key: list(tensor.shape) for key, tensor in own.items()}, names))
            filler = {} if kinds[kind] else {_FILLER: torch.zeros(1, 1, 1, device=p.device)}
            state[index] = {"step": torch.zeros(()), **entries, **own, **offered, **filler}
    rest = {key: value for key, value in saved.items() if key not in ("state", "param_groups")}
    # As text, since torch would merge a container with that of the optimizer that loads.
    rest.update(format_version=2, tuning=_as_numbers(saved["tuning"]), made=made)
    header = json.dumps(rest)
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


def _offered(parameter: Tensor, form: Form, declared: Entries, tensors: dict[str, Tensor]) -> Any:
    """The entries that are missing, and the statistics that are wanted at the parameter's size."""
    offered = {}
    for key, entry in declared.items():
        if key not in tensors:
            value = torch.zeros((), dtype=entry.dtype, device=parameter.device).expand(entry.shape)
        elif form.is_full(entry) and not form.is_full(tensors[key]):
            value = dtensor.whole(tensors[key]).expand(entry.shape)
        else:
            continue
        spread = dtensor.spread_of(parameter) if form.is_full(entry) else ()
        offered[key] = dtensor.assembled(dtensor.share_of(value, spread), entry.shape, spread)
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
