"""torch's optimizer interface, and the few methods by which a named optimizer differs."""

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
from rsto_torch.manifolds._space import Geometry
from rsto_torch.optim._capture import LIVING
from rsto_torch.optim._capture import checks as capture
from rsto_torch.optim._checkpoint import files, version1, version2
from rsto_torch.optim._chunks.base import Whole
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.schema import Method, Schema
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._engine.evaluate import evaluate
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._engine.stacking import Misfit
from rsto_torch.optim._engine.step import Observer, Step
from rsto_torch.optim._engine.transaction import Transaction
from rsto_torch.optim._groups import admit, signatures
from rsto_torch.optim._groups.checks import Group, geometry_in, manifold_in
from rsto_torch.optim._groups.options import check
from rsto_torch.optim._hosts import dcp, internals, scaler, zero
from rsto_torch.optim._replay.closures import Caller, Closure
from rsto_torch.optim.estimators import Estimator
from rsto_torch.optim.estimators.base import State
from rsto_torch.optim.rules import Rule, rule_of

__all__ = ["RiemannianOptimizer"]

_numbers = itertools.count()
# What a copy need not carry over.
_AIDS = ("_plan", "_caller", "_checked", "_built", "_owner", "_observers", "_pending", "_key")


class RiemannianOptimizer(torch.optim.Optimizer):
    """An `estimator` and a `rule`, run on stacked parameters. A subclass picks the two.

    Args:
        params: Parameters, or groups of them.
        defaults: ``lr``, and the options that the estimator and the rule read from each group.
        **options: The keywords that every optimizer takes: ``weight_decay``,
            ``decoupled_weight_decay``, ``max_grad_norm``, ``maximize``, ``on_nonfinite``,
            ``model``, ``foreach``, ``fused``, ``capturable`` and ``precision``.
    """

    #: Turns a step's gradients into a tangent vector.
    estimator: Estimator = Estimator()
    #: Turns that vector into a direction, in each group that has no ``precondition``.
    rule: Rule | None = None

    _method_name = "RiemannianOptimizer"  # the name in checkpoints, which a user's subclass keeps
    _takes_any_rule = True  # and so the options of each
    _owner: Any  # a weak reference to the ZeroRedundancyOptimizer around this one
    _imports: str | None = None  # the method of torch and geoopt whose state it can go on from

    def __init_subclass__(cls) -> None:
        own = vars(cls)
        if "estimator" in own and "_method_name" not in own:
            cls._method_name, cls._imports = cls.__name__, None
        if "__init__" in own and cls.__module__.startswith("rsto_torch."):
            signatures.complete(own["__init__"], cls._takes_any_rule)

    def __init__(self, params: ParamsT, defaults: dict[str, Any], **options: Any) -> None:
        self._tuning: dict[int, State] = {}  # what lr="auto" has measured, by group
        self._reset_aids()
        self._built = False
        if (owner := zero.builder()) is not None:
            self._owner = weakref.ref(owner)
        super().__init__(params, admit.complete(self, defaults, options))
        self._progress, self._built = self._new_progress(), True
        admit.report_unconstrained(self)

    def _reset_aids(self) -> None:
        self._plan, self._caller, self._built = Plan(), Caller(self), True
        self._checked: list[Group] = []  # a copy of each group, as it was last checked
        self._owner = None
        self._observers: list[Observer] = []
        self._pending: Any = None  # a compiled step's first gradients, until its update
        self._key = str(next(_numbers))
        LIVING[self._key] = self

    @property
    def steps(self) -> int:
        """The number of completed steps, since the state was last empty."""
        return int(self._progress["steps"]) if self.state else 0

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
        admit.admit(self, param_group, listed)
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
            step.update(evaluate(step, closure, full_closure))
        for observer in self._observers:
            observer._end(step)
        return step.loss

    def _current_plan(self) -> Plan:
        """The plan, built again if the groups, the parameters or the state call for it."""
        try:
            if not self._plan.is_current(self, admit.check_edits(self)):
                self._replan(self._plan)
        except BaseException:
            self._plan.expire()
            raise
        return self._plan

    def _replan(self, plan: Plan) -> None:
        earlier = {id(p): store.stack.group for store in plan.stores for p in store.stack.params}
        try:
            plan.build(self)
        except Misfit:
            version2.upgrade_state(self, every=False)
            plan.build(self)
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
        calls, learnt = (self.closure_calls, self.full_closure_calls), sorted(self._plan.learnt)
        return {**kept, "_calls": calls, "_learnt": learnt, "_format": files.FORMAT_VERSION}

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

    # What a named optimizer may override.

    def _begin(self) -> None:
        """Prepare a step, before its plan is looked at."""

    def _rates(self, step: Step) -> list[Any] | None:
        """What takes the place of each group's ``lr`` in this step, if anything does."""
        return None

    def _traced(self) -> tuple[list[Any], list[float]]:
        """The tensors and the numbers on which `_rates` depends, for a compiled step."""
        return [], []

    def _saved_recipe(self) -> dict[str, Any]:
        """Further entries of a ``state_dict``."""
        return {}

    def _restore_recipe(self, saved: dict[str, Any], groups: list[Group]) -> Callable[[], None]:
        """Read those, and adjust the groups that are to be loaded. Returns what installs them."""
        return lambda: None

    def _geometry(self, group: Group, parameter: Tensor) -> Geometry:
        """That in which a parameter is stepped, with its role."""
        return geometry_in(group, parameter)

    def _method(self, geometry: Geometry, group: Group) -> Method:
        """The equations for the parameters of this geometry in this group."""
        chosen = group.get("precondition")
        rule = self.rule if chosen is None and self.rule else rule_of(chosen)
        return Method(self.estimator, rule)

    def _step_size(self, geometry: Geometry, count: Any, group: Group) -> Any:
        """Their step, after ``count`` steps."""
        lr = group["lr"]
        return lr.reshape(()) if group["capturable"] and isinstance(lr, Tensor) else float(lr)

    def _chunks(self) -> list[Any]:
        """What a one-gradient step may move."""
        return list(map(Whole, self._plan.stores))

    def _refresh(self, plan: Plan, full_closure: Closure | None) -> Closure | None:
        """The closure to refresh with, if this step is a refresh."""
        if full_closure is not None:
            raise ValueError(f"{type(self).__name__} has no use for a full_closure. Leave it out.")
        return None

    def _new_progress(self) -> dict[str, Any]:
        """Those entries of ``_progress`` that steps change, as they are before the first."""
        return {"steps": 0, "skipped_steps": 0}

    def _advance(self, proposals: list[Proposal], refreshed: bool) -> dict[str, Any]:
        """The changes that a good step makes to ``_progress``, apart from counting itself."""
        return {"attempts": self._clock + 1} if "attempts" in self._progress else {}

    def _foresee(self, stack: Stack, group: Group, entries: Schema) -> Schema:
        """All that a parameter's state can come to hold, given what its method's steps write."""
        return entries

    def _check_group(self, group: Group) -> None:
        """Refuse options that are valid, but not for this optimizer."""

    def _cannot_fuse(self, message: str) -> None:
        raise ValueError(f"{message} Leave fused at None, which uses kernels where they apply.")

    @property
    def _clock(self) -> int:
        """The steps by which refreshes are timed. Capturable ones count even if dropped."""
        return self._progress.get("attempts", self._progress["steps"])

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # GradScaler.step asks this before it touches anything, and is otherwise out of our sight.
        scaler.refuse_closure(sys._getframe(1), self.estimator.paired)
        return False
