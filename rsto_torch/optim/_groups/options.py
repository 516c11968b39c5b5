"""Refuse bad arguments when they are given, naming the value and the fix."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds._validate import has_values
from rsto_torch.optim._declarations import (
    DECAY,
    FLAG,
    NON_NEGATIVE,
    Option,
    Requirement,
    is_real,
    one_of,
)
from rsto_torch.optim.estimators import Momentum, RecursiveMomentum
from rsto_torch.optim.rules import RULES, Rule

#: The options of every optimizer's groups, with their defaults.
SHARED = {
    "weight_decay": 0.0,
    "max_grad_norm": None,
    "maximize": False,
    "decoupled_weight_decay": False,
    "foreach": None,
    "fused": None,
    "precision": "auto",
    "capturable": False,
    "differentiable": False,
}
#: The keywords that every optimizer takes, with their defaults.
KEYWORDS = {**SHARED, "on_nonfinite": "raise", "model": None}
#: The options that apply to a whole optimizer. They are in its ``defaults``, but in no group.
WHOLE_OPTIMIZER = frozenset(
    ("period", "full_closure", "model", "on_nonfinite", "one_pass", "snapshot", "seed")
    + ("sgd_first_period", "restart_ratio", "batch_scale")
)


def _whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _optional(requirement: Requirement) -> Requirement:
    return lambda value: value is None or requirement[0](value), f"None or {requirement[1]}"


_POSITIVE: Requirement = (lambda v: is_real(v) and v > 0, "a finite number above 0")

#: The optimizers' own options, and those that our estimators and rules declare.
REQUIREMENTS: dict[str, Requirement] = {
    **{
        name: option[1:]
        for part in (Momentum(), RecursiveMomentum(), *RULES.values())
        for name, option in part.takes.items()
    },
    **dict.fromkeys(("lr", "weight_decay", "lr_power", "euclidean_scale"), NON_NEGATIVE),
    **dict.fromkeys(("gamma", "epsilon", "batch_scale"), _optional(_POSITIVE)),
    **dict.fromkeys(("nesterov", "amsgrad", "normalize", "auto_lr"), FLAG),
    **dict.fromkeys(("one_pass", "sgd_first_period", "maximize", "decoupled_weight_decay"), FLAG),
    **dict.fromkeys(("foreach", "fused", "finetune", "orthogonalize"), one_of(None, False, True)),
    **dict.fromkeys(
        ("period", "stabilize", "total_steps"),
        _optional((lambda v: _whole(v) and v >= 1, "an integer from 1")),
    ),
    "capturable": FLAG,
    "precision": one_of("auto", "full", "mixed"),
    "differentiable": one_of(False),
    "max_grad_norm": _optional((lambda v: v == math.inf or _POSITIVE[0](v), "a number above 0")),
    "restart_ratio": _optional(DECAY),
    "seed": (_whole, "an integer"),
    "snapshot": one_of("last", "random", "centroid"),
    "precondition": (
        lambda v: isinstance(v, Rule) or v in tuple(RULES),
        f"one of {tuple(RULES)}, or an instance of a Rule",
    ),
    "on_nonfinite": one_of("raise", "skip", "ignore"),
    "model": _optional((lambda v: isinstance(v, torch.nn.Module), "a torch.nn.Module")),
    "full_closure": _optional((callable, "a function, such as rsto.full_pass(loss_fn, loader)")),
}


def check(declared: Mapping[str, Option] | None = None, /, **options: Any) -> None:
    """Raise ``ValueError`` for the first option whose value is not allowed."""
    for name, value in options.items():
        if isinstance(value, Tensor) and value.numel() == 1 and not has_values(value):
            continue
        found = declared[name][1:] if declared and name in declared else REQUIREMENTS.get(name)
        if found and not found[0](value):
            raise ValueError(f"{name}={value!r} is not valid: it must be {found[1]}.")


def plain(value: Any) -> Any:
    """NumPy's scalars as Python's, since ``torch.load(weights_only=True)`` refuses them."""
    if type(value) in (tuple, list):
        return type(value)(plain(item) for item in value)
    return value.item() if type(value).__module__ == "numpy" and not value.ndim else value
