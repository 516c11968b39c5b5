"""torch's private names."""

import functools
import sys
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from rsto_torch._drift import after_step, before_step

#: Otherwise torch looks for an override on every use of a Parameter subclass, which for many small
#: matrices costs more than their arithmetic. No closure may run inside it.
no_overrides = torch._C.DisableTorchFunctionSubclass
#: Makes real tensors even where fake ones are being made.
no_dispatch = torch._C._DisableTorchDispatch
set_grad_mode: Any = torch._C._set_grad_enabled
#: Tells autograd that these tensors have been written to.
count_writes: Any = torch._C._increment_version
#: How often a tensor has been written to, other than through ``.data``.
version = attrgetter("_version")


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """The same containers, with the function's value in the place of each tensor."""
    return tree_map_only(Tensor, function, tree)


def tensors_in(tree: Any) -> list[Tensor]:
    """The tensors in nested containers."""
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def own_buffers(module: torch.nn.Module) -> dict[str, Tensor | None]:
    """The dictionary in which a module keeps its buffers, also those that are None."""
    return module._buffers


def own_parameters(module: torch.nn.Module) -> dict[str, Any]:
    """The same, for its parameters."""
    return module._parameters


def is_compiled(model: torch.nn.Module | None) -> bool:
    """Whether ``torch.compile`` has been applied to any part of the model."""
    modules = () if model is None else model.modules()
    return any(
        "_orig_mod" in m._modules or getattr(m, "_compiled_call_impl", None) for m in modules
    )


def is_flattened(tensor: Tensor) -> bool:
    """Whether the older ``FullyShardedDataParallel`` has flattened this parameter."""
    return hasattr(tensor, "_fsdp_flattened") or hasattr(tensor, "_fqns")


def is_attachment(name: str) -> bool:
    """Whether an optimizer's attribute holds hooks, or a scheduler's wrapper of ``step``."""
    return name.startswith("_optimizer_") or name == "step"


def hooked(step: Callable[..., Any]) -> Any:
    """torch's wrapper of ``step``, but skipped while there is no hook to run and no profiler.

    Its label for the profiler costs half as much as a small step, whether or not one is running.
    """
    module, profiler = vars(sys.modules[torch.optim.Optimizer.__module__]), torch.autograd.profiler
    before, after = (module[f"_global_optimizer_{when}_hooks"] for when in ("pre", "post"))
    wrapped = torch.optim.Optimizer.profile_hook_step(step)

    @functools.wraps(step)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        needed = (
            torch.compiler.is_compiling()
            or profiler._is_profiler_enabled
            or self._optimizer_step_pre_hooks
            or self._optimizer_step_post_hooks
            or len(before) > (before_step in before.values())  # which ignore our optimizers
            or len(after) > (after_step in after.values())
        )
        return (wrapped if needed else step)(self, *args, **kwargs)

    vars(wrapper)["hooked"] = True
    return wrapper
