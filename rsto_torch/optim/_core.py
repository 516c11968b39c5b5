"""An optimizer as its step, its checks and its checkpoints know it: what a named one overrides."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds._space import Geometry
from rsto_torch.optim._chunks.base import Whole
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.schema import Entries, Method, Schema
from rsto_torch.optim._engine.output import Observer
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._groups.checks import Group, geometry_in
from rsto_torch.optim._replay.closures import Caller, Closure
from rsto_torch.optim.estimators import Estimator
from rsto_torch.optim.estimators.base import State
from rsto_torch.optim.rules import Rule, rule_of


class Core(torch.optim.Optimizer):
    """`RiemannianOptimizer` adds torch's interface to it."""

    #: Turns a step's gradients into a tangent vector.
    estimator: Estimator = Estimator()
    #: Turns that vector into a direction, in each group that has no ``precondition``.
    rule: Rule | None = None

    _method_name = "RiemannianOptimizer"  # the name in checkpoints, which a user's subclass keeps
    _takes_any_rule = True  # and so the options of each
    _owner: Any  # a weak reference to the ZeroRedundancyOptimizer around this one
    _imports: str | None = None  # the method of torch and geoopt whose state it can go on from

    _plan: Plan
    _caller: Caller
    _observers: list[Observer]
    _progress: dict[str, Any]  # the counts of steps, and of a period
    _tuning: dict[int, State]  # what lr="auto" has measured, by group
    _checked: list[Group]  # a copy of each group, as it was last checked
    _built: bool  # whether the constructor has ended

    @property
    def steps(self) -> int:
        """The number of completed steps, since the state was last empty."""
        return int(self._progress["steps"]) if self.state else 0

    def _current_plan(self) -> Plan:
        """The plan, built again if the groups, the parameters or the state call for it."""
        raise NotImplementedError

    def _schema(self, group: Group, parameter: Tensor, unnamed: set[str]) -> Schema:
        """That of one parameter, apart from any plan."""
        geometry = self._geometry(group, parameter)
        return Schema(parameter, geometry, group, self._method(geometry, group), unnamed)

    # What a named optimizer may override.

    def _begin(self) -> None:
        """Prepare a step, before its plan is looked at."""

    def _rates(self, plan: Plan, steps: Any, stand_ins: dict[int, Any] | None) -> list[Any] | None:
        """What takes the place of each group's ``lr`` after so many steps, if anything does.

        While a compiler records the step, there are ``stand_ins`` for our tensors, by their ids.
        """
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

    @property
    def _reads_proposals(self) -> bool:
        """Whether `_advance` does."""
        return False

    def _advance(self, proposals: list[Proposal], refreshed: bool) -> dict[str, Any]:
        """The changes that a good step makes to ``_progress``, apart from counting itself."""
        return {"attempts": self._clock + 1} if "attempts" in self._progress else {}

    def _offered(self, parameter: Tensor, schema: Schema) -> Entries:
        """All that a parameter's state can come to hold, for ``torch.distributed.checkpoint``."""
        return schema.entries()

    def _check_group(self, group: Group) -> None:
        """Refuse options that are valid, but not for this optimizer."""

    def _cannot_fuse(self, message: str) -> None:
        raise ValueError(f"{message} Leave fused at None, which uses kernels where they apply.")

    @property
    def _clock(self) -> int:
        """The steps by which refreshes are timed. Capturable ones count even if dropped."""
        return self._progress.get("attempts", self._progress["steps"])
