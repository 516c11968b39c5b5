"""torch's private names."""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves as tree_leaves
from torch.utils._pytree import tree_map_only as tree_map_only

#: Otherwise torch looks for an override on every use of a Parameter subclass, which for many small
#: matrices costs more than their arithmetic. No closure may run inside it.
no_overrides = torch._C.DisableTorchFunctionSubclass
#: Makes real tensors even where fake ones are being made.
no_dispatch: Any = torch._C._DisableTorchDispatch
#: A decorator that keeps ``torch.compile`` out, without importing it.
uncompiled: Any = torch._disable_dynamo
copy_each = torch._foreach_copy_
#: How often a tensor has been written to, other than through ``.data``.
version = attrgetter("_version")


def own_buffers(module: torch.nn.Module) -> dict[str, Tensor | None]:
    """The dictionary in which a module keeps its buffers, also those that are None."""
    return module._buffers


def is_compiled(model: torch.nn.Module | None) -> bool:
    """Whether ``torch.compile`` has been applied to any part of the model."""
    modules = () if model is None else model.modules()
    return any("_orig_mod" in m._modules or m._compiled_call_impl is not None for m in modules)


def is_flattened(tensor: Tensor) -> bool:
    """Whether the older ``FullyShardedDataParallel`` has flattened this parameter."""
    return hasattr(tensor, "_fsdp_flattened") or hasattr(tensor, "_fqns")


def load_hooks(optimizer: torch.optim.Optimizer) -> tuple[Iterable[Any], Iterable[Any]]:
    """The hooks to run before and after ``load_state_dict``."""
    return (
        optimizer._optimizer_load_state_dict_pre_hooks.values(),
        optimizer._optimizer_load_state_dict_post_hooks.values(),
    )


def is_attachment(name: str) -> bool:
    """Whether an optimizer's attribute holds hooks, or a scheduler's wrapper of ``step``."""
    return name.startswith("_optimizer_") or name == "step"
