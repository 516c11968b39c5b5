"""torch's optimizer interface."""

import itertools
import sys
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from rsto_torch._shards import points
from rsto_torch._shards.dtensor import is_sharded, local
from rsto_torch.optim import _arguments
from rsto_torch.optim._capture import LIVING
from rsto_torch.optim._capture import checks as capture
from rsto_torch.optim._checkpoint import files, version1, version2
from rsto_torch.optim._core import Core
from rsto_torch.optim._engine.plan import Plan, Source
from rsto_torch.optim._engine.stacking import Misfit
from rsto_torch.optim._engine.transaction import Transaction
from rsto_torch.optim._groups import signatures
from rsto_torch.optim._groups.checks import Group, manifold_in
from rsto_torch.optim._groups.options import check
from rsto_torch.optim._hosts import dcp, internals, scaler, zero
from rsto_torch.optim._replay.closures import Caller, Closure
from rsto_torch.optim._step import Step

__all__ = ["RiemannianOptimizer"]

_numbers = itertools.count()
# What a copy need not carry over.
_AIDS = (
    *("_plan", "_caller", "_checked", "_equations", "_built"),
    *("_owner", "_observers", "_pending", "_key"),
)


class RiemannianOptimizer(Core):
    """An `estimator` and a `rule`, run on stacked parameters. A subclass picks the two.

    Args:
        params: Parameters, or groups of them.
        defaults: ``lr``, and the options that the estimator and the rule read from each group.
        **options: The keywords that every optimizer takes: ``weight_decay``,
            ``decoupled_weight_decay``, ``max_grad_norm``, ``maximize``, ``on_nonfinite``,
            ``model``, ``foreach``, ``fused``, ``capturable`` and ``precision``.
    """

    def __init_subclass__(cls) -> None:
        own = vars(cls)
        if "estimator" in own and "_method_name" not in own:
            cls._method_name, cls._imports = cls.__name__, None
        if "__init__" in own and cls.__module__.startswith("rsto_torch."):
            signatures.complete(own["__init__"], cls._takes_any_rule)

    def __init__(self, params: ParamsT, defaults: dict[str, Any], **options: Any) -> None:
        self._tuning = {}
        self._reset_aids()
        self._built = False
        if (owner := zero.builder()) is not None:
            self._owner = weakref.ref(owner)
        super().__init__(params, _arguments.complete(self, defaults, options))
        self._progress, self._built = self._new_progress(), True
        _arguments.report_unconstrained(self)

    def _reset_aids(self) -> None:
        self._plan, self._caller, self._built = Plan(), Caller(self), True
        self._checked, self._owner, self._observers = [], None, []
        self._equations: Any = None  # the estimator and the rule of the last step
        self._pending: Any = None  # a compiled step's first gradients, until its update
        self._key = str(next(_numbers))
        LIVING[self._key] = self

    @property
    def skipped_steps(self) -> int:
        """The number of steps dropped by ``on_nonfinite="skip"``."""
        return int(self._progress["skipped_steps"])

    @property
    def closure_calls(self) -> int:
        """How often this object has called a batch closure."""
        return self._caller.closure_calls

    @property
    def full_closure_calls(self) -> int:
        """How often this object has called a ``full_closure``."""
        return self._caller.full_closure_calls

    @property
    def full_closure(self) -> Closure | None:
        """The closure over all data, if the method has a use for one."""
        return self.defaults.get("full_closure")

    @full_closure.setter
    def full_closure(self, full_closure: Closure | None) -> None:
        check(full_closure=full_closure)
        self.defaults["full_closure"] = full_closure
        if full_closure is None:
            del self.defaults["full_closure"]

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, as torch does."""
        self._caller.zeroed = True
        super().zero_grad(set_to_none)

    def add_param_group(self, param_group: Group) -> None:
        """Add a group, after checking it. The dict stays the caller's, and may be edited."""
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, not {type(param_group).__name__}.")
        super().add_param_group(dict(param_group))  # it checks the parameters, and lists names
        group = self.param_groups.pop()
        listed: Group = {key: group[key] for key in ("params", "param_names") if key in group}
        _arguments.add_group(self, param_group, listed)
        self.param_groups.append(param_group)
        self._checked.append(dict(param_group))

    @internals.hooked
    def step(
        self, closure: Callable[[], Any] | None = None, *, full_closure: Closure | None = None
    ) -> Any:
        """Take one step, or else leave parameters and state as they were.

        Args:
            closure: Computes one batch's loss, calls ``backward()`` and returns the loss. It is
                called at the reference point first, if there is one, and at the current point last.
            full_closure: Replaces the constructor's ``full_closure`` for this step.

        Returns:
            The closure's loss at the point where the step began.
        """
        if torch.compiler.is_compiling():
            from rsto_torch.optim._capture import compiled

            return compiled.step(self, closure, full_closure)
        return self._step(closure, full_closure)

    def _step(self, closure: Closure | None, full_closure: Closure | None) -> Any:
        if not self.state and dcp.is_priming():  # state_dict offers the entries without a step
            return dcp.supply("precision")
        with Transaction() as transaction:
            self._begin()
            plan, step = self._current_plan(), Step(self, transaction)
            if plan.capturable or "cuda" in plan.device_types:
                capture.check_stream(self)
            step.evaluate(closure, full_closure)
            step.update()
        for observer in self._observers:
            observer._end(step.found)
        return step.found.loss

    def _current_plan(self) -> Plan:
        try:
            edited = _arguments.check_edits(self)
            equations, self._equations = self._equations, (self.estimator, self.rule)
            method_of = self._method if edited or equations != self._equations else None
            if not self._plan.is_current(self.param_groups, self.state, method_of):
                self._replan(self._plan)
        except BaseException:
            self._plan.expire()
            raise
        return self._plan

    def _replan(self, plan: Plan) -> None:
        earlier = {id(p): store.stack.group for store in plan.stores for p in store.stack.params}
        source = Source(
            self.param_groups,
            self.state,
            model=self.defaults.get("model"),
            owner=self._owner and self._owner(),
            name=type(self).__name__,
            paired=self.estimator.paired,
            geometry_of=self._geometry,
            method_of=self._method,
        )
        try:
            plan.build(source)
        except Misfit:
            version2.upgrade_state(self, every=False)
            plan.build(source)
        # What was learnt of a group follows its parameters, and goes when their state does.
        begun = [store.stack for store in plan.stores if "step" in store.columns]
        origins = {s.group: earlier.get(id(s.params[0]), s.group) for s in reversed(begun)}
        tuning = {new: self._tuning[old] for new, old in origins.items() if old in self._tuning}
        self._tuning.clear()  # in place, since Lightning's wrapper only shares our objects
        self._tuning.update(sorted(tuning.items()))
        if not begun and (isinstance(steps := self._progress["steps"], Tensor) or steps):
            self._progress.pop("attempts", None)
            self._progress.update(self._new_progress())
        device = plan.stores[0].stack.device if plan.capturable and plan.stores else None
        capture.move_counters(self._progress, device, self.estimator.paired)
        if plan.capturable:
            capture.check_plan(self)

    def stabilize(self) -> None:
        """Project every manifold parameter on its manifold, as geoopt's method does."""
        for group in self.param_groups:
            self.stabilize_group(group)

    @torch.no_grad()
    def stabilize_group(self, group: Group) -> None:
        """`stabilize`, for one group."""
        for parameter in group["params"]:
            if (manifold := manifold_in(group, parameter)) is None:
                continue
            if is_sharded(parameter):
                local(parameter).copy_(points.projected(parameter, manifold))
            else:
                parameter.copy_(manifold.projx(parameter))

    def state_dict(self) -> dict[str, Any]:
        """A copy in tensors and plain values, which ``torch.load(weights_only=True)`` reads."""
        return files.save(self, super().state_dict)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume exactly. Manifolds, penalties, rules and closures stay those of this optimizer.

        `RiemannianAdam` and `RSGD` also read the state of geoopt's and torch's Adam and SGD.
        """
        files.load(self, state_dict, super().load_state_dict)

    def __getstate__(self) -> dict[str, Any]:
        # Like torch, leave out hooks and what schedulers have attached.
        kept = {
            k: v for k, v in vars(self).items() if not (k in _AIDS or internals.is_attachment(k))
        }
        calls, unnamed = (self.closure_calls, self.full_closure_calls), sorted(self._plan.unnamed)
        return {**kept, "_calls": calls, "_learnt": unnamed, "_format": files.FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = version1.unpickled(state) if "_evaluator" in state else dict(state)
        if "_calls" not in state:  # a wrapper is only handing over state and groups
            return super().__setstate__(state)
        self._reset_aids()
        self._plan.restart(state.pop("_learnt"))
        self._caller.closure_calls, self._caller.full_closure_calls = state.pop("_calls")
        for options in (state["defaults"], *state["param_groups"]):
            options.setdefault("precision", "auto")  # an older pickle lacks it
        self._checked = [dict(group) for group in state["param_groups"]]
        version = state.pop("_format", 2)
        super().__setstate__(state)
        if version == 2:
            version2.upgrade_state(self, every=True)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # GradScaler.step asks this before it touches anything, and is otherwise out of our sight.
        scaler.refuse_closure(sys._getframe(1), self.estimator.paired)
        return False
