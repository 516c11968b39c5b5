"""Refuse bad arguments when they are given, naming the value and the fix."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds._validate import has_values

#: The options of every optimizer's groups, with their defaults.
SHARED = {
    "weight_decay": 0.0,
    "max_grad_norm": None,
    "maximize": False,
    "decoupled_weight_decay": False,
    "foreach": None,
    "fused": None,
    "capturable": False,
    "differentiable": False,
}
#: The options that apply to a whole optimizer. They are in its ``defaults``, but in no group.
WHOLE_OPTIMIZER = frozenset(
    ("period", "full_closure", "model", "on_nonfinite", "one_pass", "snapshot", "seed")
    + ("sgd_first_period", "restart_ratio", "batch_scale")
)

Requirement = tuple[Callable[[Any], bool], str]


def _real(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.numel() == 1 and math.isfinite(value)
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _one_of(*choices: Any) -> Requirement:
    return lambda value: value in choices, f"one of {choices}"


def _optional(requirement: Requirement) -> Requirement:
    return lambda value: value is None or requirement[0](value), f"None or {requirement[1]}"


_NON_NEGATIVE: Requirement = (lambda v: _real(v) and v >= 0, "a finite number, 0 or more")
_POSITIVE: Requirement = (lambda v: _real(v) and v > 0, "a finite number above 0")
_FRACTION: Requirement = (lambda v: _real(v) and 0 <= v <= 1, "a number from 0 to 1")
_DECAY: Requirement = (lambda v: _real(v) and 0 <= v < 1, "a number from 0 to below 1")
_FLAG = _one_of(False, True)

REQUIREMENTS: dict[str, Requirement] = {
    **dict.fromkeys(("lr", "weight_decay", "lr_power", "rho_power"), _NON_NEGATIVE),
    **dict.fromkeys(("eps", "correction", "euclidean_scale"), _NON_NEGATIVE),
    **dict.fromkeys(("gamma", "epsilon", "batch_scale"), _optional(_POSITIVE)),
    **dict.fromkeys(("rho", "dampening"), _FRACTION),
    **dict.fromkeys(("momentum", "beta"), _DECAY),
    **dict.fromkeys(("nesterov", "amsgrad", "normalize", "bias_correction", "auto_lr"), _FLAG),
    **dict.fromkeys(("one_pass", "sgd_first_period", "maximize", "decoupled_weight_decay"), _FLAG),
    **dict.fromkeys(("capturable", "orthogonalize"), _FLAG),
    "differentiable": _one_of(False),
    **dict.fromkeys(("foreach", "fused"), _one_of(None, False, True)),
    **dict.fromkeys(
        ("period", "stabilize"), _optional((lambda v: _whole(v) and v >= 1, "an integer from 1"))
    ),
    "max_grad_norm": _optional((lambda v: v == math.inf or _POSITIVE[0](v), "a number above 0")),
    "betas": (
        lambda v: isinstance(v, tuple | list) and len(v) == 2 and all(map(_DECAY[0], v)),
        "two numbers from 0 to below 1",
    ),
    "restart_ratio": _optional(_DECAY),
    "seed": (_whole, "an integer"),
    "sides": _one_of("L", "R", "LR"),
    "snapshot": _one_of("last", "random", "centroid"),
    "precondition": _one_of(None, "adam", "rasa", "orthogonal", "muon", "angular"),
    "on_nonfinite": _one_of("raise", "skip", "ignore"),
    "model": _optional((lambda v: isinstance(v, torch.nn.Module), "a torch.nn.Module")),
    "full_closure": _optional((callable, "a function, such as rsto.full_pass(loss_fn, loader)")),
}


def check(**options: Any) -> None:
    """Raise ``ValueError`` for the first option whose value is not allowed."""
    for name, value in options.items():
        if isinstance(value, Tensor) and value.numel() == 1 and not has_values(value):
            continue
        if name in REQUIREMENTS and not REQUIREMENTS[name][0](value):
            raise ValueError(f"{name}={value!r} is not valid: it must be {REQUIREMENTS[name][1]}.")


def plain(value: Any) -> Any:
    """NumPy's scalars as Python's, since ``torch.load(weights_only=True)`` refuses them."""
    if type(value) in (tuple, list):
        return type(value)(plain(item) for item in value)
    return value.item() if type(value).__module__ == "numpy" and not value.ndim else value
