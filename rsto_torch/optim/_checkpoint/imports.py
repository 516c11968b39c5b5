"""Read the ``state_dict`` of geoopt's and torch's Adam and SGD, to go on with their run."""

from typing import Any

import torch
from torch import Tensor

from rsto_torch._precision import full_precision
from rsto_torch._shards.dtensor import whole
from rsto_torch.manifolds._space import Geometry, Space
from rsto_torch.optim._checkpoint.format import Saved, check_sizes, describe
from rsto_torch.optim._chunks.form import Form
from rsto_torch.optim._groups.checks import Group, geometry_in

# The options that tell each method's groups from those of its relatives, such as RAdam and Muon.
_MARKS = {"Adam": {"betas", "eps", "amsgrad"}, "SGD": {"momentum", "dampening", "nesterov"}}
_VECTORS, _SQUARES = ("exp_avg", "momentum_buffer"), ("exp_avg_sq", "max_exp_avg_sq")


def is_from(method: str | None, saved: Saved) -> bool:
    """Whether this is the state of another library's ``"Adam"`` or ``"SGD"``."""
    if method is None or "format_version" in saved or not {"state", "param_groups"} <= saved.keys():
        return False
    return all(_MARKS[method] <= group.keys() for group in saved["param_groups"])


def translated(saved: Saved, name: str, groups: list[Group]) -> Saved:
    """Such a state in our format version 2. The model's weights must have been loaded."""
    check_sizes(saved, groups)
    state, options = dict(saved["state"]), []
    for was, group in zip(saved["param_groups"], groups, strict=True):
        geoopts = "stabilize" in was
        # geoopt's Adam inherits these two from torch's, and ignores them.
        ignored = {"maximize": False, "decoupled_weight_decay": False} if geoopts else {}
        plain = {"precondition": None} if "precondition" in group else {}
        options.append({**was, **ignored, **plain})
        count = options[-1].pop("step", 1) if geoopts else 1  # geoopt's SGD counts by group
        for index, parameter in zip(was["params"], group["params"], strict=True):
            if state.get(index):
                geometry = geometry_in(group, parameter)
                if not (geoopts or geometry.space is Space):
                    raise ValueError(
                        f"This is the state of one of torch's optimizers, but parameter {index} is "
                        "constrained. Load only the model's weights, or delete that entry of it."
                    )
                state[index] = {"step": count, **_entries(state[index], parameter, geometry)}
    counts = [int(s["step"]) for s in state.values() if isinstance(s, dict) and "step" in s]
    return {
        "format_version": 2,
        "optimizer": name,
        "parameters": describe(groups),
        "param_groups": options,
        "state": state,
        "progress": {"steps": max(counts, default=0), "skipped_steps": 0},
        "tuning": {},
    }


@torch.no_grad()
def _entries(entries: dict[str, Any], parameter: Tensor, geometry: Geometry) -> dict[str, Any]:
    """Vectors in the space's coordinates, and one square for each point."""
    entries, form = dict(entries), Form(parameter.shape, parameter.dtype, geometry)

    def packed(tensor: Tensor) -> Tensor:
        return form.pack(Tensor.detach(tensor).to(parameter.device, form.dtype).contiguous(), 1)

    for key in (*_VECTORS, *_SQUARES):
        value = entries.get(key)
        if not isinstance(value, Tensor) or value.shape != parameter.shape:
            continue  # the loader reports it
        entries[key] = value = value.to_dense()
        if geometry.space is not Space:
            with full_precision([parameter.device.type]):
                space, value = geometry.at(packed(whole(parameter))), packed(value)
                if key in _VECTORS:
                    entries[key] = form.unpack(space.coordinates(value), 1)[0]
                elif (shape := space.block_squares(value).shape) != value.shape:
                    entries[key] = value.real[:, : shape[1], : shape[2]]
                else:
                    entries[key] = form.unpack(value.real, 1)[0]
    return entries
