"""Hold the constraints under optimizers that know nothing of them, such as AdamW.

torch calls `before_step` and `after_step` round the step of every optimizer.
"""

import weakref
from collections.abc import Iterator
from typing import Any, TypeGuard

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from rsto_torch._geoopt import geoopt
from rsto_torch._precision import compute_dtype
from rsto_torch._shards import points
from rsto_torch._shards.dtensor import is_sharded, local, share_of, spread_of, whole
from rsto_torch.manifolds import Blocks, Sphere, Stiefel
from rsto_torch.manifolds._base import NativeManifold
from rsto_torch.manifolds._validate import SLACK, fault, has_values, on_manifold

# Goes up with each new constraint, so that an optimizer's parameters are not searched every step.
_generation = 0
_searched: "weakref.WeakKeyDictionary[Any, tuple[Any, list[Any]]]" = weakref.WeakKeyDictionary()
# During a step, the norms that only the weights themselves recorded.
_norms: "weakref.WeakKeyDictionary[Any, dict[Tensor, list[Tensor]]]" = weakref.WeakKeyDictionary()


def has_manifold(parameter: Any) -> TypeGuard[geoopt.ManifoldParameter]:
    """Whether this is a manifold parameter, or the DTensor that has taken the place of one."""
    return isinstance(parameter, geoopt.ManifoldParameter) or (
        is_sharded(parameter) and hasattr(parameter, "manifold")
    )


def is_constrained(parameter: Any) -> bool:
    """Whether this is a manifold parameter, ours or geoopt's, that is not free to go anywhere."""
    return has_manifold(parameter) and type(parameter.manifold) is not geoopt.Euclidean


def is_ours(parameter: Any) -> bool:
    """Whether a manifold parameter was made by this package, and not by geoopt."""
    return is_sharded(parameter) or getattr(parameter, "_refuses_parametrization", False)


def expect_constraints() -> None:
    """Note that a parameter has got a manifold. The first call installs the hooks."""
    global _generation
    if not _generation:
        register_optimizer_step_pre_hook(before_step)
        register_optimizer_step_post_hook(after_step)
    _generation += 1


def before_step(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
    """Refuse a step that cannot be right, and note the norms that are to be kept."""
    _outside_graphs(_prepare, optimizer)


def after_step(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
    """Move each weight that has left its manifold to the nearest point."""
    _outside_graphs(_restore, optimizer)


def _outside_graphs(work: Any, optimizer: Optimizer) -> None:
    """Distances are read from the device. A step with nothing to watch gets no graph break."""
    if not torch.compiler.is_compiling():
        work(optimizer)
    elif _search(optimizer):
        torch.compiler.disable(work)(optimizer)


def _search(optimizer: Optimizer) -> list[Any]:
    """The weights of this optimizer that need watching."""
    if any(kind.__module__.startswith("rsto_torch.") for kind in type(optimizer).__mro__):
        return []
    if hasattr(optimizer, "consolidate_state_dict"):  # ZeRO: each rank's own optimizer is watched
        return []
    # By the attribute, since torch's compiler does not see the class of a parameter in a group.
    params = [p for group in optimizer.param_groups for p in group["params"]]
    found = [p for p in params if isinstance(getattr(p, "manifold", None), geoopt.Manifold)]
    # Importing this package must change nothing for those who use geoopt's alone.
    found = [p for p in found if is_ours(p) or isinstance(p.manifold, NativeManifold)]
    if isinstance(optimizer, geoopt.optim.mixin.OptimMixin):  # it retracts by itself
        return [p for p in found if "learn" in _sizes(p.manifold)]
    found = [p for p in found if not _is_free(p.manifold)]
    if not found:
        return found
    # A wrapper leaves a weight to the optimizer within, whose own step is watched.
    inner = {id(p) for o in _within(optimizer) for group in o.param_groups for p in group["params"]}
    return [p for p in found if id(p) not in inner]


def _within(optimizer: Optimizer) -> Iterator[Optimizer]:
    for value in vars(optimizer).values():
        for each in value if isinstance(value, list | tuple) else [value]:
            if isinstance(each, Optimizer) and each is not optimizer:
                yield each


def _sizes(manifold: Any) -> list[Any]:
    """The radius or the scale of each block."""
    if isinstance(manifold, Blocks):
        return [size for each in manifold.manifolds for size in _sizes(each)]
    if isinstance(manifold, Sphere):
        return [manifold.radius]
    return [manifold.scale] if isinstance(manifold, Stiefel) else []


def _is_free(manifold: Any) -> bool:
    """Whether every weight lies on it, as on a sphere whose radius is learnt."""
    if isinstance(manifold, Blocks):
        return all(_is_free(each) for each in manifold.manifolds)
    learnt = isinstance(manifold, Sphere) and manifold.radius == "learn"
    return learnt or type(manifold) is geoopt.Euclidean


def _watched(optimizer: Optimizer) -> list[Any]:
    key = _generation, [len(group["params"]) for group in optimizer.param_groups]
    known, found = _searched.get(optimizer, (None, []))
    if known != key:
        _searched[optimizer] = key, (found := _search(optimizer))
    return [p for p in found if p.requires_grad and has_values(local(p))]


def _prepare(optimizer: Optimizer) -> None:
    norms = {}
    for weight in _watched(optimizer):
        if why := _refusal(optimizer, weight):
            raise ValueError(
                f"{type(optimizer).__name__} cannot step the weight of shape "
                f"{tuple(weight.shape)} on the {weight.manifold}: {why}."
            )
        if None in _sizes(weight.manifold):
            norms[weight] = [norm for _, norm in _kept(whole(weight.detach()), weight.manifold)]
    if norms:
        _norms[optimizer] = norms


def _refusal(optimizer: Optimizer, weight: Any) -> str | None:
    if isinstance(optimizer, geoopt.optim.mixin.OptimMixin):
        return (
            "geoopt's optimizers never change a learnt radius or scale. Use rsto.RiemannianMuon, "
            'or None in the place of "learn" if the size is to stay as it is'
        )
    if hasattr(weight, "_fsdp_flattened"):
        return "FullyShardedDataParallel has flattened it. Use fully_shard"
    if weight.is_cuda and torch.cuda.is_current_stream_capturing():
        return "a CUDA graph cannot check it. Use rsto.RiemannianAdam(capturable=True)"
    return None


def _kept(values: Tensor, manifold: Any) -> Iterator[tuple[Tensor, Tensor]]:
    """Each block whose radius or scale is None, and its norms."""
    blocks = manifold._blocks(values) if isinstance(manifold, Blocks) else [(manifold, [values])]
    for leaf, (block,) in blocks:
        if _sizes(leaf) == [None]:
            dims = leaf._axes(block.ndim) if isinstance(leaf, Sphere) else range(-leaf.ndim, 0)
            dtype = compute_dtype(block.dtype)
            yield block, torch.linalg.vector_norm(block, 2, tuple(dims), True, dtype=dtype)


def _restore(optimizer: Optimizer) -> None:
    norms = _norms.pop(optimizer, {})
    for weight in _watched(optimizer):
        manifold, own = weight.manifold, local(weight).detach()
        if weight in norms:
            values = whole(weight.detach())
            for (block, norm), old in zip(_kept(values, manifold), norms[weight], strict=True):
                block.mul_(torch.where(norm > 0, old / norm, 1))
            if is_sharded(weight):
                own.copy_(share_of(values, spread_of(weight)))
        # One that is not finite has no nearest point, and its loss will say so.
        if is_sharded(weight):
            if points.faults([weight], manifold, 0.0)[0]:
                own.copy_(points.projected(weight, manifold))
        elif fault(own, manifold) and own.isfinite().all():
            own.copy_(on_manifold(own, manifold, project=True, slack=SLACK))
