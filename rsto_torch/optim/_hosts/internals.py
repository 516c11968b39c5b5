"""torch's private names. Each has a slower stand-in, so that none is needed to import or step."""

import contextlib
import functools
import sys
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from rsto_torch._drift import after_step, before_step

#: Otherwise torch looks for an override on every use of a Parameter subclass, which for many small
#: matrices costs more than their arithmetic. No closure may run inside it.
no_overrides = getattr(torch._C, "DisableTorchFunctionSubclass", contextlib.nullcontext)
#: Makes real tensors even where fake ones are being made.
no_dispatch = getattr(torch._C, "_DisableTorchDispatch", contextlib.nullcontext)
set_grad_mode: Any = getattr(torch._C, "_set_grad_enabled", torch.set_grad_enabled)
#: Tells autograd that these tensors have been written to.
count_writes: Any = getattr(torch._C, "_increment_version", torch.autograd.graph.increment_version)
#: How often a tensor has been written to, other than through ``.data``.
version = attrgetter("_version")


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """The same containers, with the function's value in the place of each tensor."""
    if known := getattr(sys.modules.get("torch.utils._pytree"), "tree_map_only", None):
        return known(Tensor, function, tree)  # it also knows other libraries' containers
    if isinstance(tree, dict):
        return {key: map_tensors(function, value) for key, value in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map_tensors(function, item) for item in tree)
    return function(tree) if isinstance(tree, Tensor) else tree


def tensors_in(tree: Any) -> list[Tensor]:
    """The tensors in nested containers."""
    found: list[Any] = []
    if known := getattr(sys.modules.get("torch.utils._pytree"), "tree_leaves", None):
        found = known(tree)
    else:
        map_tensors(found.append, tree)
    return [leaf for leaf in found if isinstance(leaf, Tensor)]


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
    before, after = (module.get(f"_global_optimizer_{when}_hooks") for when in ("pre", "post"))
    wrap = getattr(torch.optim.Optimizer, "profile_hook_step", None)
    if wrap is None or before is None or after is None:
        return step  # torch wraps it itself
    wrapped = wrap(step)

    @functools.wraps(step)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        needed = (
            torch.compiler.is_compiling()
            or getattr(profiler, "_is_profiler_enabled", True)
            or getattr(self, "_optimizer_step_pre_hooks", True)
            or getattr(self, "_optimizer_step_post_hooks", True)
            or len(before) > (before_step in before.values())  # which ignore our optimizers
            or len(after) > (after_step in after.values())
        )
        return (wrapped if needed else step)(self, *args, **kwargs)

    vars(wrapper)["hooked"] = True
    return wrapper
