"""Warn when one of torch's own optimizers steps a constrained weight off its manifold."""

import warnings
import weakref
from typing import Any, TypeGuard

import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from rsto_torch._geoopt import geoopt
from rsto_torch._shards.dtensor import is_sharded

# Goes up with each new constraint, so that an optimizer's parameters are not searched every step.
_generation = 0
_searched: "weakref.WeakKeyDictionary[Any, tuple[Any, list[Any]]]" = weakref.WeakKeyDictionary()
_warned: "weakref.WeakSet[Any]" = weakref.WeakSet()


def has_manifold(parameter: Any) -> TypeGuard[geoopt.ManifoldParameter]:
    """Whether this is a manifold parameter, or the DTensor that has taken the place of one."""
    return isinstance(parameter, geoopt.ManifoldParameter) or (
        is_sharded(parameter) and hasattr(parameter, "manifold")
    )


def is_constrained(parameter: Any) -> bool:
    """Whether this is a manifold parameter, ours or geoopt's, that is not free to go anywhere."""
    return has_manifold(parameter) and type(parameter.manifold) is not geoopt.Euclidean


def expect_constraints() -> None:
    """Note that a parameter has got a manifold. The first call installs the hook."""
    global _generation
    if not _generation:
        register_optimizer_step_post_hook(warn_of_drift)
    _generation += 1


def warn_of_drift(optimizer: torch.optim.Optimizer, args: Any, kwargs: Any) -> None:
    """The hook, which torch calls after the step of every optimizer."""
    if torch.compiler.is_compiling():
        return
    # Whoever writes a step of their own may know of manifolds, or pass the work to one who does.
    if not getattr(type(optimizer).step, "__module__", "").startswith("torch.optim."):
        return
    if optimizer in _warned:
        return
    groups = optimizer.param_groups
    key = _generation, [len(group["params"]) for group in groups]
    known, constrained = _searched.get(optimizer, (None, []))
    if known != key:
        constrained = [p for group in groups for p in group["params"] if is_constrained(p)]
        _searched[optimizer] = key, constrained
    if stepped := [p for p in constrained if p.requires_grad and p.grad is not None]:
        _warned.add(optimizer)
        del _searched[optimizer]
        warnings.warn(
            f"torch.optim.{type(optimizer).__name__} has stepped {len(stepped)} constrained "
            f"weight(s), the first of shape {tuple(stepped[0].shape)} on the "
            f"{stepped[0].manifold}. It ignores manifolds, so they drift off. Use a Riemannian "
            "optimizer such as rsto.RiemannianAdam (in a Trainer, pass optimizers=), or call "
            "rsto.reproject(model) after each step.",
            stacklevel=3,
        )
