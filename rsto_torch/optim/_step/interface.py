"""torch's optimizer interface, apart from ``step``: groups, state and checkpoints."""

import copy
import itertools
import math
import warnings
import weakref
from collections.abc import Iterable
from operator import is_
from typing import Any

import torch
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from rsto_torch._shards.dtensor import is_sharded
from rsto_torch._slots import recover
from rsto_torch.manifolds._validate import fault, has_values, on_manifold
from rsto_torch.optim._hosts import dcp, internals, lightning, zero
from rsto_torch.optim._replay.closures import Caller, Closure
from rsto_torch.optim._step import captured, checkpoint, groups, imports, portable, version1
from rsto_torch.optim._step.edits import SLACK
from rsto_torch.optim._step.groups import Group
from rsto_torch.optim._step.options import SHARED, WHOLE_OPTIMIZER, check
from rsto_torch.optim._step.plan import Plan
from rsto_torch.optim._step.schema import Schema
from rsto_torch.optim._step.stack import Stack
from rsto_torch.optim._step.state import Owns
from rsto_torch.optim.estimators import Estimator
from rsto_torch.optim.estimators.base import State
from rsto_torch.optim.rules import RULES, Rule, rule_options

#: Each optimizer by its key, which a compiled graph can hold where it cannot hold the object.
LIVING: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()
_numbers = itertools.count()


class OptimizerInterface(torch.optim.Optimizer):
    """Checks groups, keeps the plan in step with them and the state, and saves and loads."""

    #: Turns a step's gradients into a tangent vector.
    estimator: Estimator = Estimator()
    #: Turns that vector into a direction. None leaves the choice to a group's ``precondition``.
    rule: Rule | None = None

    _method_name: str  # the name in checkpoints, which a user's subclass keeps
    _imports: str | None = None  # the method of torch and geoopt whose state it can go on from
    _owner: Any  # a weak reference to the ZeroRedundancyOptimizer around this one
    _observing: bool  # whether a monitor is going to log the next step
    _pending: Any  # a compiled step, between its closures and its update
    _record: Any  # the last step, kept only while a monitor watches

    def __init_subclass__(cls) -> None:
        own = vars(cls)
        if "_estimator" in own:
            cls.estimator = own["_estimator"]
        if "estimator" in own and "_method_name" not in own:
            cls._method_name, cls._imports = cls.__name__, None

    def __init__(self, params: ParamsT, defaults: dict[str, Any], **options: Any) -> None:
        self._tuning: dict[int, State] = {}
        self._reset_aids()
        self._built = False
        if (owner := zero.builder()) is not None:
            self._owner, self._plan.partial = weakref.ref(owner), [owner.process_group]
        super().__init__(params, _complete(defaults, options, type(self).__name__))
        self._progress, self._built = self._new_progress(), True

    def _reset_aids(self, learnt: Iterable[str] = ()) -> None:
        """Set what a copy need not carry over."""
        self._plan, self._caller = Plan(learnt), Caller()
        self._checked: list[Group] = []  # a copy of each group, as it was last checked
        self._built, self._observing, self._pending = True, False, None
        self._key = str(next(_numbers))
        LIVING[self._key] = self
        self._owner, self._watchers, self._record = None, 0, None

    @property
    def _estimator(self) -> Estimator:
        return self.estimator

    @_estimator.setter
    def _estimator(self, estimator: Estimator) -> None:
        self.estimator = estimator

    def _method(self, stack: Stack, group: Group) -> tuple[Estimator, Rule]:
        return self.estimator, self.rule or RULES[group.get("precondition")]

    def _new_progress(self) -> dict[str, Any]:
        """Those entries of ``_progress`` that steps change, as they are before the first."""
        return {"steps": 0, "skipped_steps": 0}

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

    def _group_defaults(self) -> Group:
        return {
            "betas" if key == "adam_betas" else key: value
            for key, value in self.defaults.items()
            if key not in WHOLE_OPTIMIZER
        }

    def add_param_group(self, param_group: Group) -> None:
        """Add a group, after checking it. The dict stays the caller's, and may be edited."""
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, not {type(param_group).__name__}.")
        group = dict(param_group)
        super().add_param_group(group)  # it checks the parameters, and splits their names off
        self.param_groups.pop()
        listed: Group = {key: group[key] for key in ("params", "param_names") if key in group}
        group = {**self._group_defaults(), **param_group, **self._read_lr(param_group), **listed}
        self._check_group(group)
        self._check_params(group)
        self._check_fused(group)
        groups.report_near_misses(param_group, self._group_defaults(), type(self).__name__)
        param_group.update(group)
        self.param_groups.append(param_group)
        self._checked.append(dict(param_group))

    def _read_lr(self, group: Group) -> Group:
        """Whether a group's own ``lr`` is automatic, a multiple of the automatic step, or fixed."""
        if "auto_lr" not in self.defaults or "lr" not in group:
            return {}
        if isinstance(lr := group["lr"], str) and lr == "auto":
            return {"lr": 1.0, "auto_lr": True}
        if "auto_lr" in group:
            return {}
        if not (self._built and self.param_groups and self.param_groups[0]["auto_lr"]):
            return {"auto_lr": False}
        if lightning.derives_lr():
            return {"auto_lr": True}
        check(lr=lr)
        # Fine-tuning code takes a tenth of the first group's lr, which is here a multiplier.
        derived = math.isclose(lr, self.param_groups[0]["lr"] / 10)
        warnings.warn(
            f"The first group's lr multiplies an automatic step, and the new group's lr={lr} is "
            f"taken as {'such a multiplier too' if derived else 'a fixed step'}. Say which it is "
            "with the entry 'auto_lr': True for a multiplier, False for a fixed step.",
            stacklevel=3,
        )
        return {"auto_lr": derived}

    def _check_group(self, group: Group) -> None:
        name = type(self).__name__
        groups.check_options(group, {**self.defaults, **self._group_defaults()}, name)
        joint = group["max_grad_norm"] is not None and "max_grad_norm"
        if self._owner and (cause := self.estimator.paired and "its second gradient" or joint):
            raise ValueError(
                f"Under ZeroRedundancyOptimizer each rank's {name} sees only some parameters, and "
                f"{cause} needs all of them. Use a one-gradient optimizer with "
                "torch.nn.utils.clip_grad_norm_, or shard with fully_shard."
            )

    def _check_fused(self, group: Group) -> None:
        for p in group["params"] if group["fused"] else ():
            if not is_lazy(p) and (cause := groups.why_not_fused(group, p)):
                name = groups.names([*self.param_groups, group], self.defaults.get("model"))[p]
                return self._cannot_fuse(f"fused=True has no kernel for {name}, since {cause}.")

    def _cannot_fuse(self, message: str) -> None:
        raise ValueError(f"{message} Leave fused at None, which uses kernels where they apply.")

    def _check_params(self, group: Group) -> None:
        params = [p for p in group["params"] if not is_lazy(p)]
        lost, geometries = recover(params), {}
        for p in params:
            if p in lost or internals.is_flattened(p):
                name = groups.names([*self.param_groups, group], self.defaults.get("model"))[p]
                groups.check_geometry_kept(group, p, name, lost.get(p))
            groups.check_parameter(group, p)
            geometries[p] = groups.geometry_in(group, p)
            groups.bind_penalty(group, p, geometries[p])
            manifold = groups.manifold_in(group, p)
            if manifold is None or is_sharded(p) or not has_values(p):
                continue  # the first step looks at shards, a stack at a time
            if fault(p, manifold, SLACK) is None:
                self._plan.edits.admit(p)
            elif not hasattr(p, "manifold"):  # nothing else has said that it should be there
                on_manifold(p, manifold, project=False, slack=SLACK)
        self._plan.geometries.update(geometries)

    def _check_edits(self) -> None:
        """Check the groups that have been edited, replaced or appended since the last step."""
        checked = self._checked
        if len(checked) != len(self.param_groups):
            checked[:] = [*checked, *({} for _ in self.param_groups)][: len(self.param_groups)]
        for index, group in enumerate(self.param_groups):
            before = checked[index]
            lr = before["lr"] = group.get("lr")
            if len(group) != len(before) or not all(map(is_, group.values(), before.values())):
                defaults = self._group_defaults()
                self._check_group({**defaults, **group})
                if not before.get("fused"):
                    self._check_fused({**defaults, **group})
                groups.report_near_misses(group.keys() - before, defaults, type(self).__name__)
                group.update({**defaults, **group})
                before.clear()
                before.update(group)
            elif not (type(lr) is float and 0 <= lr < math.inf) and not _stays_on_device(group):
                check(lr=lr)

    def _current_plan(self) -> Plan:
        """The plan, built again if the groups, the parameters or the state call for it."""
        self._check_edits()
        if not self._plan.is_current(self.param_groups, self.state):
            self._replan()
        return self._plan

    def _replan(self) -> None:
        plan = self._plan
        earlier = {id(p): s.stack.group for s in plan.states for p in s.stack.params}
        plan.build(self.param_groups, self.state, self.defaults.get("model"), self._method)
        # What was learnt of a group follows its parameters, and goes when their state does.
        begun = [state for state in plan.states if state.has("step")]
        origins = {
            s.stack.group: earlier.get(id(s.stack.params[0]), s.stack.group) for s in begun[::-1]
        }
        tuning = {new: self._tuning[old] for new, old in origins.items() if old in self._tuning}
        self._set_tuning(dict(sorted(tuning.items())))
        if not begun and (isinstance(steps := self._progress["steps"], torch.Tensor) or steps):
            self._progress.pop("attempts", None)
            self._progress.update(self._new_progress())
        device = plan.states[0].stack.device if plan.capturable and plan.states else None
        captured.move_counters(self._progress, device, self.estimator.paired)
        if plan.capturable:
            try:
                captured.check(plan, self.estimator, self._progress, self.param_groups)
            except ValueError:
                plan.expire()
                raise

    def _set_tuning(self, tuning: dict[int, State]) -> None:
        # In place, since ``self`` may be Lightning's wrapper, which only shares our objects.
        self._tuning.clear()
        self._tuning.update(tuning)

    def state_dict(self) -> dict[str, Any]:
        """A copy in tensors and plain values, which ``torch.load(weights_only=True)`` reads."""
        members = {id(p) for group in self.param_groups for p in group["params"]}
        strays = [p for p in self.state if isinstance(p, torch.Tensor) and id(p) not in members]
        aside = {p: self.state.pop(p) for p in strays}  # torch cannot number these
        try:
            with self.register_state_dict_post_hook(OptimizerInterface._save, prepend=True):
                return super().state_dict()
        finally:
            self.state.update(aside)

    def _save(self: Any, state_dict: dict[str, Any]) -> dict[str, Any]:
        cleared = not self.state and bool(self._progress["steps"])
        progress = {**self._progress, **(self._new_progress() if cleared else {})}
        if cleared:
            progress.pop("attempts", None)
        header = {
            "optimizer": self._method_name,
            "parameters": checkpoint.describe(self.param_groups),
            "entries": sorted(self._plan.learnt),
            "progress": {key: checkpoint.number(value) for key, value in progress.items()},
            "tuning": {} if cleared else checkpoint.saved_tuning(self._tuning),
        }
        saved = checkpoint.save(state_dict, header)
        if self._owner or not dcp.is_calling():
            return saved
        return portable.packed(saved, self.param_groups, self._method, self._owns, self._foresee)

    def _owns(self, stack: Stack, group: Group) -> Owns:
        return self._plan.ownership(stack, group, self._method)

    def _foresee(self, stack: Stack, group: Group, entries: Schema) -> Schema:
        """All that a parameter's state can come to hold, given what its method's steps write."""
        return entries

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume exactly. Manifolds, penalties and closures stay those of this optimizer.

        `RiemannianAdam` and `RSGD` also read the state of geoopt's and torch's Adam and SGD.
        """
        plan, (before, after) = self._plan, internals.load_hooks(self)
        saved = dcp.with_dropped_entries(dict(state_dict), portable.HEADER)
        for hook in before:
            saved = hook(self, saved) or saved
        saved = portable.unpacked(saved, self.param_groups)
        if imports.is_from(self._imports, saved):
            saved = imports.translated(saved, self._method_name, self.param_groups)
        else:
            saved = checkpoint.upgraded(saved, self._method_name)
        checkpoint.check(saved, self._method_name, self.param_groups)
        restored = checkpoint.restored_groups(saved, self.param_groups, self._group_defaults())
        state = checkpoint.restored_state(saved, restored, self._owns)
        progress = copy.deepcopy(saved["progress"])
        tuning = checkpoint.restored_tuning(saved, restored)
        pairs: Any = (self.state, state), (self._progress, progress), (self._tuning, tuning)
        for own, new in (*pairs, *zip(self.param_groups, restored, strict=True)):
            own.clear()
            own.update(new)
        self._checked[:] = map(dict, restored)
        plan.restart(saved.get("entries", ()))
        self._replan()
        for hook in after:
            hook(self)

    def __getstate__(self) -> dict[str, Any]:
        # Like torch, leave out hooks and what schedulers have attached.
        aids: tuple[str, ...] = (
            "_plan",
            "_caller",
            "_checked",
            "_built",
            "_owner",
            "_watchers",
            "_record",
        )
        aids += ("_observing", "_pending", "_key")
        kept = {
            k: v for k, v in vars(self).items() if not (k in aids or internals.is_attachment(k))
        }
        calls = self.closure_calls, self.full_closure_calls
        return {**kept, "_calls": calls, "_learnt": sorted(self._plan.learnt)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = version1.unpickled(state) if "_evaluator" in state else dict(state)
        if "_calls" in state:  # or else a wrapper is only handing over state and groups
            self._reset_aids(state.pop("_learnt"))
            self._caller.closure_calls, self._caller.full_closure_calls = state.pop("_calls")
            self._checked = [dict(group) for group in state["param_groups"]]
            self._plan.restart(list(self._plan.learnt))
        super().__setstate__(state)


def _stays_on_device(group: Group) -> bool:
    return group["capturable"] and isinstance(group["lr"], torch.Tensor)


def _complete(defaults: dict[str, Any], options: dict[str, Any], name: str) -> dict[str, Any]:
    """All of an optimizer's options, as keywords from which its class builds a twin."""
    defaults = {**SHARED, "on_nonfinite": "raise", "model": None, **defaults}
    if "momentum" in defaults and "adam_betas" in options:
        options["betas"] = options.pop("adam_betas")
    defaults.update({key: options.pop(key) for key in list(options) if key in defaults})
    if "precondition" in defaults:
        defaults = {**rule_options(defaults["precondition"], options), **defaults}
    elif options:
        key, value = options.popitem()
        raise TypeError(f"{name} got the unexpected keyword argument {key}={value!r}.")
    if "auto_lr" in defaults and isinstance(defaults["lr"], str) and defaults["lr"] == "auto":
        defaults.update(lr=1.0, auto_lr=True)
    check(**defaults)
    # torch's cyclic schedulers would cycle "betas" and not "momentum" if they saw both.
    if "momentum" in defaults and "betas" in defaults:
        defaults["adam_betas"] = defaults.pop("betas")
    unset = [key for key in ("model", "full_closure") if defaults.get(key) is None]
    return {key: value for key, value in defaults.items() if key not in unset}
