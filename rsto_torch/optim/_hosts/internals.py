"""torch's private names."""

import functools
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks
from torch.utils._pytree import tree_leaves as tree_leaves
from torch.utils._pytree import tree_map_only as tree_map_only

#: Otherwise torch looks for an override on every use of a Parameter subclass, which for many small
#: matrices costs more than their arithmetic. No closure may run inside it.
no_overrides = torch._C.DisableTorchFunctionSubclass
#: Makes real tensors even where fake ones are being made.
no_dispatch: Any = torch._C._DisableTorchDispatch
#: A decorator that keeps ``torch.compile`` out, without importing it.
uncompiled: Any = torch._disable_dynamo
copy_each, scale_each, norm_each = torch._foreach_copy_, torch._foreach_mul_, torch._foreach_norm
fused_adam: Any = torch._fused_adam_
fused_adamw: Any = torch._fused_adamw_
fused_sgd: Any = torch._fused_sgd_
is_dense = torch.ops.aten.is_non_overlapping_and_dense
set_grad_mode = torch._C._set_grad_enabled
#: Tells autograd that these tensors have been written to.
count_writes = torch._C._increment_version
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


def hooked(step: Callable[..., Any]) -> Any:
    """torch's wrapper of ``step``, skipped while it has no more to do than run global post-hooks.

    Its label for the profiler costs a quarter of a small step, whether or not one is running.
    """
    wrapped, profiler = torch.optim.Optimizer.profile_hook_step(step), torch.autograd.profiler

    @functools.wraps(step)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        optimizer = args[0]
        if (
            torch.compiler.is_compiling()
            or profiler._is_profiler_enabled
            or _global_optimizer_pre_hooks
            or optimizer._optimizer_step_pre_hooks
        ):
            return wrapped(*args, **kwargs)
        loss = step(*args, **kwargs)
        for hooks in (optimizer._optimizer_step_post_hooks, _global_optimizer_post_hooks):
            for hook in hooks.values():
                hook(optimizer, args, kwargs)
        return loss

    vars(wrapper)["hooked"] = True
    return wrapper
