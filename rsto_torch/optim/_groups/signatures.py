"""List every keyword in an optimizer's signature, for the tools that build one from a config."""

import inspect
from typing import Any

import torch

from rsto_torch.optim._groups.options import KEYWORDS
from rsto_torch.optim.rules import Rule, rule_options

_TYPES: dict[str, Any] = {
    **dict.fromkeys(("foreach", "fused"), bool | None),
    "max_grad_norm": float | None,
    "model": torch.nn.Module | None,
    "precondition": str | Rule | None,
    "betas": tuple[float, float],
}


def complete(constructor: Any, any_rule: bool) -> None:
    """Name the keywords that a constructor takes as ``**options``."""
    signature = inspect.signature(constructor)
    *named, rest = signature.parameters.values()
    rules = rule_options(None, {}) if any_rule else {}
    for name, default in (KEYWORDS | rules).items():
        if name not in signature.parameters and rest.kind is rest.VAR_KEYWORD:
            kind = constructor.__annotations__[name] = _TYPES.get(name, type(default))
            named.append(
                rest.replace(name=name, kind=rest.KEYWORD_ONLY, default=default, annotation=kind)
            )
    constructor.__signature__ = signature.replace(parameters=[*named, rest])
