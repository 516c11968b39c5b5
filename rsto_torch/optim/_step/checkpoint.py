"""The format of an optimizer's ``state_dict``."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from rsto_torch.optim._hosts.internals import tree_map_only
from rsto_torch.optim._step import version1
from rsto_torch.optim._step.groups import Group, geometry_in
from rsto_torch.optim._step.options import plain
from rsto_torch.optim._step.stack import Stack
from rsto_torch.optim._step.state import Owns, misfit, own_tensors

FORMAT_VERSION = 2
_ENTRIES = ("optimizer", "parameters", "param_groups", "state", "progress", "tuning")

# These stay with the optimizer: they are code, which weights_only=True would refuse to load.
_OBJECTS = ("manifold", "prox", "model", "full_closure")
# These say how this machine computes, and not what.
_SWITCHES = ("foreach", "fused", "capturable")

Saved = dict[str, Any]


def describe(groups: list[Group]) -> list[list[Any] | None]:
    """The shape and geometry of each parameter, which a checkpoint must match."""
    return [
        None if is_lazy(p) else [list(p.shape), geometry_in(group, p).space.kind]
        for group in groups
        for p in group["params"]
    ]


def save(state_dict: Saved, header: Saved) -> Saved:
    """torch's ``state_dict`` with our header and no objects, and apart from the live state."""
    groups = [
        {key: plain(value) for key, value in group.items() if not _is_object(key, value)}
        for group in state_dict["param_groups"]
    ]
    state = {key: _copied(entries) for key, entries in state_dict["state"].items()}
    saved = {"state": state, "param_groups": groups, "format_version": FORMAT_VERSION}
    return {**state_dict, **saved, **header}


def number(value: Any) -> Any:
    """A count as Python's, wherever it is kept."""
    return int(value) if isinstance(value, Tensor) else plain(value)


def saved_tuning(tuning: dict[int, Any]) -> dict[int, Any]:
    """What ``lr="auto"`` has measured, as tensors of its own."""
    return {
        index: {
            key: value.clone() if isinstance(value, Tensor) else torch.tensor(value, device="cpu")
            for key, value in state.items()
        }
        for index, state in tuning.items()
    }


def _is_object(key: str, value: Any) -> bool:
    return key in _OBJECTS and not isinstance(value, str | int | float)


def _copied(entries: Any, device: Any = None) -> Any:
    """Unlike ``copy.deepcopy``, this copies a view and not the whole buffer behind it."""
    if isinstance(entries, dict):
        entries = dict(entries)
    return tree_map_only(Tensor, lambda t: t.detach().to(device or t.device, copy=True), entries)


def upgraded(saved: Saved, method: str) -> Saved:
    """A state in the present format."""
    version = saved.get("format_version")
    if version is None:
        raise ValueError(
            f"This state has no format_version, so it is not from rsto_torch's {method}. Load "
            "only the model's weights, and let the optimizer start afresh."
        )
    if version not in (1, FORMAT_VERSION):
        raise ValueError(
            f"This state has format version {version}, and this release reads versions up to "
            f"{FORMAT_VERSION}. Upgrade rsto_torch."
        )
    if missing := [key for key in _ENTRIES if key not in saved]:
        raise ValueError(f"This state lacks {missing}. Save the whole of optimizer.state_dict().")
    return version1.upgraded(saved) if version == 1 else saved


def check(saved: Saved, method: str, groups: list[Group]) -> None:
    """Raise ``ValueError`` unless this is the state of the same method on the same parameters."""
    if saved["optimizer"] != method:
        raise ValueError(
            f"This is the state of {saved['optimizer']}, not of {method}. Build the same "
            "optimizer, or load only the model's weights."
        )
    check_sizes(saved, groups)
    for index, (was, own) in enumerate(zip(saved["parameters"], describe(groups), strict=True)):
        if was is not None and own is not None and [list(was[0]), was[1]] != own:
            raise ValueError(
                f"Parameter {index} was saved with shape {tuple(was[0])} and {was[1]} "
                f"geometry, but has shape {tuple(own[0])} and {own[1]} geometry. Build the same "
                "model, with its parameters in the same order."
            )
    if saved["progress"].get("steps") and not saved["state"]:
        warnings.warn(
            "This state counts steps but has no entries, so the optimizer starts afresh. If it was "
            "filled by torch.distributed.checkpoint.load, take it from get_state_dict: a new "
            "optimizer's own state_dict() has no tensors to load into.",
            stacklevel=3,
        )


def check_sizes(saved: Saved, groups: list[Group]) -> None:
    """Raise ``ValueError`` unless the groups hold as many parameters as the saved ones."""
    saved_sizes, sizes = ([len(g["params"]) for g in x] for x in (saved["param_groups"], groups))
    if saved_sizes != sizes:
        raise ValueError(
            f"The saved parameter groups have sizes {saved_sizes}, and this optimizer's have "
            f"{sizes}. Build it with the same groups."
        )


def restored_groups(saved: Saved, groups: list[Group], defaults: Group) -> list[Group]:
    """The saved options, with this optimizer's parameters, manifolds, penalties and switches."""
    return [
        {
            **{key: own[key] for key in (*defaults, "param_names") if key in own},
            **copy.deepcopy(was),
            **{key: own[key] for key in ("params", *_OBJECTS, *_SWITCHES) if key in own},
        }
        for was, own in zip(saved["param_groups"], groups, strict=True)
    ]


def restored_state(
    saved: Saved, groups: list[Group], ownership: Callable[[Stack, Group], Owns]
) -> dict[Any, Any]:
    """A copy of the saved state on each parameter's device.

    torch's loader would also cast it to the parameter's dtype, and so round master copies.
    """
    places = {
        index: (parameter, group)
        for was, group in zip(saved["param_groups"], groups, strict=True)
        for index, parameter in zip(was["params"], group["params"], strict=True)
    }
    state = {}
    for index, entries in saved["state"].items():
        if index not in places:  # a wrapper's own
            state[index] = _copied(entries)
            continue
        parameter, group = places[index]
        if not is_lazy(parameter):
            stack = Stack([parameter], 0, geometry_in(group, parameter), group.get("prox"))
            for key, tensor in own_tensors(entries, ownership(stack, group)).items():
                if fault := misfit(tensor, stack):
                    raise ValueError(
                        f"The saved {key!r} of parameter {index} {fault}. Load the state that was "
                        "saved with this model."
                    )
        count = {"step": int(entries["step"])} if "step" in entries else {}
        state[parameter] = _copied({**entries, **count}, parameter.device)
    return state


def restored_tuning(saved: Saved, groups: list[Group]) -> dict[int, Any]:
    """A copy of what ``lr="auto"`` has measured, on the device of each group."""
    return {
        i: _copied(state, groups[i]["params"][0].device) for i, state in saved["tuning"].items()
    }
