"""Plain parameters under Adam or SGD: one pass shows that the step is good, and torch's own fused
kernel then takes it in place. The general step, which ``fused=False`` selects, is the reference.
"""

from typing import Any

import torch
from torch import Tensor

from rsto_torch._native import kernels, threads
from rsto_torch._shards.dtensor import spread_of
from rsto_torch.optim._hosts import internals
from rsto_torch.optim._step.groups import Group
from rsto_torch.optim._step.state import StackState
from rsto_torch.optim.estimators import Estimator, Momentum
from rsto_torch.optim.rules import Adam, Rule

# While the squares of points, gradients and state add up to less than this, and the options are
# no more extreme than below, no square and no new point can overflow, even in float32.
_LARGEST_SQUARES = 1e28
_LARGEST_OPTION, _LEAST_EPS = 1e3, 1e-16
_WORTH_SKIPPING = 2**16  # entries


def entries_for(
    method: tuple[Estimator, Rule], group: Group, size: float
) -> tuple[str, ...] | None:
    """The state that torch's kernel for this method keeps, or None if it has no such kernel."""
    estimator, rule = method
    if type(estimator) not in (Estimator, Momentum) or group["max_grad_norm"] is not None:
        return None
    if max(size, group["weight_decay"]) > _LARGEST_OPTION or group.get("normalize"):
        return None
    momentum = type(estimator) is Momentum and group["momentum"]
    if type(rule) is Rule:
        return ("momentum_buffer",) if momentum else ()
    if type(rule) is not Adam or momentum or not group.get("bias_correction", True):
        return None
    if group["eps"] < _LEAST_EPS or (rule.entrywise and not group["betas"][0]):
        return None
    return ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")[: 3 if group.get("amsgrad") else 2]


class InPlace:
    """The stacks of one group that one call of a kernel steps.

    Attributes:
        strain: Below 1 if that call is safe.
    """

    strain: Any = 0.0

    def __init__(self, group: Group, keys: tuple[str, ...], size: float, fresh: bool) -> None:
        self.stores: list[StackState] = []
        self._group, self._keys, self._size, self._fresh = group, keys, size, fresh
        self._points: list[Tensor] = []
        self._gradients: list[Tensor] = []
        self._unchecked: list[Tensor] = []

    def admit(self, store: StackState) -> bool:
        """Take a stack in, if all its tensors lie in memory as its parameters do."""
        stack = store.stack
        gradients: list[Any] = [p.grad for p in stack.params]
        if any([g is None or g.layout is not torch.strided or g.is_conj() for g in gradients]):
            return False
        if stack.sharded and set(map(spread_of, gradients)) != {spread_of(stack.params[0])}:
            return False
        points, gradients = stack.local(stack.params), stack.local(gradients)
        state = [store.like_points(key) for key in self._keys if store.has(key)]
        for tensors in (gradients, *state):
            if tensors is None or not all(map(_lies_like, tensors, points)):
                return False
        self.stores.append(store)
        self._points += points
        self._gradients += gradients
        if store.checked is None:
            self._unchecked += [tensor for tensors in state for tensor in tensors or ()]
        if not self._is_as_left(store):
            self._unchecked += points
        return True

    def _is_as_left(self, store: StackState) -> bool:
        """Whether a large weight has only been stepped since it was last read.

        Unless a decay feeds it back, no number of steps on such gradients can make it overflow.
        """
        group, params = self._group, store.stack.params
        decay = group["weight_decay"]
        if decay and not (group["decoupled_weight_decay"] and decay * self._size <= 1):
            return False
        large = params[0].numel() >= _WORTH_SKIPPING
        return large and store.checked == list(map(internals.version, params))

    def inspect(self) -> None:
        """Find the strain, in one pass that writes nothing."""
        tensors = [*self._gradients, *self._unchecked]
        squares = None if kernels is None else kernels.squares(tensors, threads())
        if squares is None:
            squares = torch.stack(internals.norm_each(tensors)).square().sum()
        self.strain = squares / _LARGEST_SQUARES

    def apply(self) -> bool:
        """Take the step, and say whether entries have been added to the state."""
        group, points, stores, size = self._group, self._points, self.stores, self._size
        created = any([store.allocate(self._keys) for store in stores])
        state = [[t for s in stores for t in s.like_points(key) or ()] for key in self._keys]
        decay, decoupled = float(group["weight_decay"]), group["decoupled_weight_decay"]
        options = {"lr": size, "weight_decay": decay, "maximize": bool(group["maximize"])}
        if "exp_avg" in self._keys:
            options.update(zip(("beta1", "beta2"), map(float, group["betas"]), strict=True))
            options.update(eps=float(group["eps"]), amsgrad=len(state) == 3)
            counts = {
                count: torch.full((), count + 1, dtype=torch.float32, device=points[0].device)
                for count in {store.count for store in stores}
            }
            steps = [counts[store.count] for store in stores for _ in store.stack.params]
            kernel = internals.fused_adamw if decoupled else internals.fused_adam
            kernel(points, self._gradients, *(*state, [])[:3], steps, **options)
        else:
            if decoupled and decay:
                internals.scale_each(points, 1 - size * decay)
                options["weight_decay"] = 0.0
            options.update(momentum=float(group["momentum"]) if state else 0.0)
            options.update(dampening=float(group.get("dampening") or 0), is_first_step=self._fresh)
            options.update(nesterov=bool(state and group.get("nesterov")))
            internals.fused_sgd(points, self._gradients, *(*state, [])[:1], **options)
        for store in stores:
            internals.count_writes(store.stack.params)
            store.write({}, {}, advance=True)
            store.checked = list(map(internals.version, store.stack.params))
        return created


def _lies_like(tensor: Tensor, point: Tensor) -> bool:
    if tensor.dtype is not point.dtype or tensor.shape != point.shape:
        return False
    if point.is_contiguous():
        return tensor.is_contiguous()
    return tensor.stride() == point.stride() and internals.is_dense(point)
