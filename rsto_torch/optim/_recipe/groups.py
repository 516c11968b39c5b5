"""The recipe's groups: named ones for a model, and otherwise the caller's own."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from rsto_torch._precision import compute_dtype
from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim._recipe.choices import Choices
from rsto_torch.optim._recipe.weights import Network

CONSTRAINED = ("muon", "angular")
NAMES = (*CONSTRAINED, "matrices", "vectors")


def trainable(model: nn.Module) -> list[Tensor]:
    """The parameters that a model's optimizer takes."""
    for name, parameter in model.named_parameters():
        if is_lazy(parameter):
            raise ValueError(f"{name} has no shape yet, being lazy. Call the model once first.")
    params: list[Tensor] = [p for p in model.parameters() if p.requires_grad]
    if not params:
        raise ValueError("The model has no parameter that requires a gradient. Unfreeze some.")
    return params


def source(group: Group) -> str:
    """The name of the step that a named group takes."""
    return "lr" if group["name"] in CONSTRAINED else "adam_lr"


def named(
    network: Network, chosen: Choices, weight_decay: float, constrained: Group, capturable: Any
) -> list[Group]:
    """A group for each kind of parameter. ``constrained`` are options for the first two."""
    groups = []
    for name, params in _by_name(network, constrained.get("prox") is not None).items():
        group: Group = {"params": params, "name": name}
        group["lr"] = _own_step(getattr(chosen, source(group)), params[0], capturable)
        group.update({"weight_decay": weight_decay} if name == "matrices" else {})
        groups.append(group | (constrained if name in CONSTRAINED else {}))
    return groups


def _by_name(network: Network, penalised: bool) -> dict[str, list[Tensor]]:
    """A model's parameters, by the name of their group, in the order of `NAMES`."""
    members: dict[str, list[Tensor]] = {name: [] for name in NAMES}
    for p in network.params:
        if network.is_plain(p):
            members["matrices" if p.ndim > 1 else "vectors"].append(p)
        else:
            members["muon" if network.turns(p) and not penalised else "angular"].append(p)
    if penalised and not members["angular"]:
        raise ValueError(
            "for_model applies prox to constrained weights, and the model has none. Call "
            "rsto.constrain first, or give plain weights their prox in a group of your own."
        )
    return {name: params for name, params in members.items() if params}


def _own_step(step: Any, like: Tensor, capturable: Any) -> Any:
    """A scheduler writes to each group's tensor in place, and a captured graph freezes a float."""
    if isinstance(step, Tensor):
        return step.clone()
    dtype = compute_dtype(like.dtype).to_real()
    return torch.tensor(step, dtype=dtype, device=like.device) if capturable else step


def listed(params: Any, spares: bool) -> Any:
    """Parameters or groups that can be read twice. Bare vectors that it ``spares`` get a group."""
    if isinstance(params, Tensor | set):  # torch explains why these are refused
        return params
    given = list(params)
    for group in given:
        if isinstance(group, dict) and isinstance(group.get("params"), Iterator):
            group["params"] = list(group["params"])
    if not spares or any(isinstance(each, dict) for each in given):
        return given
    vectors = [any(p.ndim < 2 for p in _tensors([each])) for each in given]
    matrices = {"params": [each for each, vector in zip(given, vectors, strict=True) if not vector]}
    groups = [matrices, {"params": list(compress(given, vectors)), "weight_decay": 0.0}]
    return list(compress(groups, (not all(vectors), any(vectors))))


def unchecked(given: Any) -> list[Group]:
    """What `listed` gives, as groups of tensors. The constructor refuses whatever is left out."""
    if not isinstance(given, list):
        return []
    groups = [each for each in given if isinstance(each, dict)] or [{"params": given}]
    return [{**group, "params": _tensors(group.get("params"))} for group in groups]


def _tensors(given: Any) -> list[Tensor]:
    if isinstance(given, list | tuple):
        return [tensor for part in given for tensor in _tensors(part)]
    return [given] if isinstance(given, Tensor) else []
