"""The format of an optimizer's ``state_dict``."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from rsto_torch.manifolds._adapter import GeooptSpace
from rsto_torch.manifolds._block_space import BlockSpace
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._space import Geometry, Space
from rsto_torch.optim._arguments import defaults_for
from rsto_torch.optim._checkpoint.entries import check_entries
from rsto_torch.optim._chunks.schema import Entries
from rsto_torch.optim._core import Core
from rsto_torch.optim._groups.checks import Group, geometry_in
from rsto_torch.optim._groups.options import plain
from rsto_torch.optim._hosts.internals import map_tensors
from rsto_torch.optim.rules import Rule

FORMAT_VERSION = 3
_ENTRIES = ("optimizer", "parameters", "param_groups", "state", "progress", "tuning")

# These stay with the optimizer: they are code, which weights_only=True would refuse to load.
_OBJECTS = ("manifold", "prox", "model", "full_closure")
# These say how this machine computes, and not what.
_SWITCHES = ("foreach", "fused", "capturable", "precision")

Saved = dict[str, Any]


def describe(groups: list[Group]) -> list[list[Any] | None]:
    """The shape, kind of geometry and `_factors` of each parameter, which a checkpoint must match.

    A checkpoint may lack the last.
    """
    return [
        None if is_lazy(p) else _described(group, p) for group in groups for p in group["params"]
    ]


def _described(group: Group, parameter: Tensor) -> list[Any]:
    geometry, shape = geometry_in(group, parameter), tuple(parameter.shape)
    return [list(shape), geometry.space.kind, _factors(geometry, shape)]


def _factors(geometry: Geometry, shape: tuple[int, ...]) -> str:
    """How a parameter falls into points. Checkpoints hold this text, so it must never change.

    Retractions and sizes are left out, since a run can go on with others.
    """
    space, options = geometry.space, geometry.options
    if space is BlockSpace:
        parts = (
            f"{part.geometry.space.kind} {_factors(part.geometry, part.shape)} cut as "
            f"{[tuple(cut) for cut in part.cuts]}"
            for part in options[1]
        )
        return ", ".join(parts)
    if space is FixedNormSpace:
        dims = [axis - 1 for axis in options.axes]
        if options.shape is None:  # the axes are those of a matrix: the first against all others
            dims = [dim for dim in range(len(shape)) if min(dim, 1) in dims]
        return f"over the dimensions {[dim for dim in dims if shape[dim] > 1]}"
    if space is GeooptSpace:
        return f"on the {options[0].name}".replace("Exact", "")
    return "" if space is Space else "of {} × {} matrices".format(*geometry.layout(shape)[1:3])


def saved(optimizer: Core, state_dict: Saved) -> Saved:
    """torch's ``state_dict`` with our header and no objects, and apart from the live state."""
    progress, tuning = optimizer._progress, optimizer._tuning
    if not optimizer.state and progress["steps"]:  # it has been cleared
        progress, tuning = {**progress, **optimizer._new_progress()}, {}
        progress.pop("attempts", None)
    return {
        **state_dict,
        "state": {key: _copied(entries) for key, entries in state_dict["state"].items()},
        "param_groups": list(map(options, state_dict["param_groups"])),
        "format_version": FORMAT_VERSION,
        "optimizer": optimizer._method_name,
        "parameters": describe(optimizer.param_groups),
        **optimizer._saved_recipe(),
        "entries": sorted(optimizer._plan.unnamed),
        "progress": {k: int(v) if isinstance(v, Tensor) else plain(v) for k, v in progress.items()},
        "tuning": {i: {k: _tensor(v) for k, v in state.items()} for i, state in tuning.items()},
    }


def options(group: Group) -> Group:
    """A group without its objects and its precision."""
    kept = [key for key in group if key != "precision" and not _is_object(key, group[key])]
    return {key: plain(group[key]) for key in kept}


def _tensor(value: Any) -> Tensor:
    return value.clone() if isinstance(value, Tensor) else torch.tensor(value, device="cpu")


def _is_object(key: str, value: Any) -> bool:
    return isinstance(value, Rule) or (key in _OBJECTS and not isinstance(value, str | int | float))


def _copied(entries: Any, device: Any = None) -> Any:
    """Unlike ``copy.deepcopy``, this copies a view and not the whole buffer behind it."""
    if isinstance(entries, dict):
        entries = dict(entries)
    return map_tensors(lambda t: t.detach().to(device or t.device, copy=True), entries)


def check(saved: Saved, method: str, groups: list[Group]) -> None:
    """Raise ``ValueError`` unless this is the state of the same method on the same parameters."""
    version = saved.get("format_version")
    if version is None:
        raise ValueError(
            f"This state has no format_version, so it is not from rsto_torch's {method}. Load "
            "only the model's weights, and let the optimizer start afresh."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This state has format version {version}, and this release reads versions up to "
            f"{FORMAT_VERSION}. Upgrade rsto_torch."
        )
    if missing := [key for key in _ENTRIES if key not in saved]:
        raise ValueError(f"This state lacks {missing}. Save the whole of optimizer.state_dict().")
    if saved["optimizer"] != method:
        raise ValueError(
            f"This is the state of {saved['optimizer']}, not of {method}. Build the same "
            "optimizer, or load only the model's weights."
        )
    check_sizes(saved, groups)
    for index, (was, own) in enumerate(zip(saved["parameters"], describe(groups), strict=True)):
        if was is not None and own is not None and [list(was[0]), *was[1:]] != own[: len(was)]:
            raise ValueError(
                f"Parameter {index} was saved with {_in_words(*was)}, but has {_in_words(*own)}. "
                "Build the same model, with its parameters in the same order."
            )
    if saved["progress"].get("steps") and not saved["state"]:
        raise ValueError(
            "This state counts steps but has no entries. If it was filled by "
            "torch.distributed.checkpoint.load, take it from get_state_dict: a new optimizer's "
            "own state_dict() has no tensors to load into. To start afresh, load no state."
        )


def _in_words(shape: list[int], kind: str, factors: str = "") -> str:
    return f"shape {tuple(shape)} and {kind} geometry {factors}".rstrip()


def check_sizes(saved: Saved, groups: list[Group]) -> None:
    """Raise ``ValueError`` unless the groups hold as many parameters as the saved ones."""
    saved_sizes, sizes = ([len(g["params"]) for g in x] for x in (saved["param_groups"], groups))
    if saved_sizes != sizes:
        raise ValueError(
            f"The saved parameter groups have sizes {saved_sizes}, and this optimizer's have "
            f"{sizes}. Build it with the same groups."
        )


def _beside(value: Any, own: Any) -> Any:
    """A saved option on the device of the optimizer's own. A CUDA graph would freeze the host's."""
    if isinstance(value, Tensor) and isinstance(own, Tensor):
        return value.to(own.device)
    if type(value) is type(own) is tuple and len(value) == len(own):
        return tuple(map(_beside, value, own))
    return value


def restored_groups(optimizer: Core, saved: Saved) -> list[Group]:
    """The saved options, with this optimizer's parameters, objects and switches."""
    return [
        {
            **{
                key: own[key]
                for key in (*defaults_for(optimizer, own), "param_names")
                if key in own
            },
            **{key: _beside(value, own.get(key)) for key, value in copy.deepcopy(was).items()},
            **{key: own[key] for key in ("params", *_OBJECTS, *_SWITCHES) if key in own},
            **{key: value for key, value in own.items() if isinstance(value, Rule)},
        }
        for was, own in zip(saved["param_groups"], optimizer.param_groups, strict=True)
    ]


def restored_state(
    optimizer: Core,
    saved: Saved,
    groups: list[Group],
    upgrade: Callable[..., Tensor] | None,
) -> dict[Any, Any]:
    """A copy of the saved state on each parameter's device. ``upgrade`` reshapes old entries."""
    places = {
        index: (parameter, group)
        for was, group in zip(saved["param_groups"], groups, strict=True)
        for index, parameter in zip(was["params"], group["params"], strict=True)
    }
    state = {}
    declared: dict[Any, Entries] = {}
    for index, entries in saved["state"].items():
        if index not in places:  # a wrapper's own
            state[index] = _copied(entries)
            continue
        parameter, group = places[index]
        if not is_lazy(parameter):
            schema = optimizer._schema(group, parameter, set(saved.get("entries", ())))
            form, geometry = schema.form, schema.geometry
            for key, tensor in schema.tensors(entries).items() if upgrade else ():
                entries = {**entries, key: upgrade(key, tensor, form, geometry)}  # type: ignore[misc]
            if (kind := (id(group), geometry, form.shape, form.dtype)) not in declared:
                declared[kind] = schema.entries() if schema.method.declares_state else {}
            check_entries(entries, schema, declared[kind], index)
        count = {"step": int(entries["step"])} if "step" in entries else {}
        state[parameter] = _copied({**entries, **count}, parameter.device)
    return state


def restored_tuning(saved: Saved, groups: list[Group]) -> dict[int, Any]:
    """A copy of what ``lr="auto"`` has measured, on the device of each group."""
    return {
        i: _copied(state, groups[i]["params"][0].device) for i, state in saved["tuning"].items()
    }
