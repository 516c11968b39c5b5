"""FSDP2's register of the modules that it shards."""

import sys
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from rsto_torch._shards.dtensor import is_fully_sharded, is_sharded


def _groups(state: Any) -> list[Any]:
    if hasattr(state, "_fsdp_param_groups"):
        return state._fsdp_param_groups
    return [state._fsdp_param_group] if state._fsdp_param_group else []  # an older torch


def gatherers(params: Iterable[Tensor]) -> list[Any]:
    """The modules that gather any of these parameters for their forward pass."""
    own = {id(p) for p in params if is_sharded(p)}
    register = sys.modules.get("torch.distributed._composable_state")
    modules = list(register._module_state_mapping) if own and register else []
    return [
        module
        for module in filter(is_fully_sharded, modules)
        if any(
            id(managed.sharded_param) in own
            for group in _groups(module._get_fsdp_state())
            for managed in group.fsdp_params
        )
    ]
