"""The step that every optimizer shares."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from rsto_torch._precision import full_precision
from rsto_torch.manifolds._space import Route
from rsto_torch.optim._hosts import internals, lightning, scaler
from rsto_torch.optim._replay.closures import CLOSURE_EXAMPLE, Closure
from rsto_torch.optim._replay.side_effects import Buffers
from rsto_torch.optim._step import evaluate, judge
from rsto_torch.optim._step.commit import commit
from rsto_torch.optim._step.direct import direct
from rsto_torch.optim._step.estimate import estimate
from rsto_torch.optim._step.groups import Group, manifold_in
from rsto_torch.optim._step.interface import OptimizerInterface
from rsto_torch.optim._step.mend import mend, mend_these
from rsto_torch.optim._step.plan import Plan
from rsto_torch.optim._step.retract import retract
from rsto_torch.optim._step.size import size
from rsto_torch.optim._step.state import StackState
from rsto_torch.optim._step.work import Reading, Step, Work

__all__ = ["RiemannianOptimizer"]


class RiemannianOptimizer(OptimizerInterface):
    """An `estimator` and a `rule`, run on stacked parameters. A subclass picks the two.

    Args:
        params: Parameters, or groups of them.
        defaults: ``lr``, and the options that the estimator and the rule read from each group.
        **options: The keywords that every optimizer takes: ``weight_decay``,
            ``decoupled_weight_decay``, ``max_grad_norm``, ``maximize``, ``on_nonfinite``,
            ``model``, ``foreach``, ``fused`` and ``capturable``.
    """

    _method_name = "RiemannianOptimizer"

    def __init__(self, params: ParamsT, defaults: dict[str, Any], **options: Any) -> None:
        super().__init__(params, defaults, **options)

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
            return self._uncompiled_step(closure, full_closure)
        return self._step(closure, full_closure)

    def _step(self, closure: Closure | None, full_closure: Closure | None) -> Any:
        plan = self._current_plan()
        wrapping = self._check_closure(closure, plan)
        with Step(plan, self._refresh(plan, full_closure), self._tuning) as step:
            mend(step)
            if closure is not None and wrapping is not None:
                self._call(step, closure, wrapping)
            if not self.estimator.paired:
                self._read(step)
            evaluate.collect(step, wrapping)
            with full_precision(plan.device_types):
                if self._find_good_points(step):
                    self._commit(step)
        if self._watchers:
            self._record = step
        return step.loss

    _uncompiled_step = internals.uncompiled(_step)

    def _propose(self, step: Step, route: Route) -> None:
        """Estimate, direct, size and retract. Nothing is written."""
        plan, refreshed, starts = step.plan, step.refresh is not None, {}
        for turn in range(plan.ties.depth):  # once, unless parameters share their memory
            if turn:
                moves = {id(work.stack.params[0]): (work.stack, work.point) for work in step.works}
                starts = plan.ties.starts(moves)
            step.works = []
            for reading in step.readings:
                stack = reading.store.stack
                group = plan.groups[stack.group]
                method, length = self._method(stack, group), self._step_size(reading.store, group)
                watched, start = self._watchers > 0, starts.get(id(stack.params[0]))
                work = estimate(reading, group, method, length, refreshed, watched, start)
                step.works.append(work)
            direct(step.works)
            size(step, self._tuning, self._progress.get("period"))
            retract(step, route)

    def _find_good_points(self, step: Step) -> bool:
        """Propose and judge, and try once more by the safe route. False to skip the step."""
        on_nonfinite = self.defaults["on_nonfinite"]
        self._propose(step, Route.BLIND if on_nonfinite == "ignore" else Route.FAST)
        if on_nonfinite == "ignore" or judge.is_good(step):
            return True
        # A write through ``.data`` leaves no mark, but the quick retraction strains under it.
        if mend_these(step, [p for work in step.works for p in work.stack.params]):
            self._propose(step, Route.SAFE)
        else:
            retract(step, Route.SAFE)
        if judge.is_good(step):
            return True
        if on_nonfinite == "raise":
            raise judge.failure(step, self.steps + 1)
        self._progress["skipped_steps"] += 1
        step.works = []
        return False

    def _call(self, step: Step, closure: Closure, wrapping: lightning.Wrapping) -> None:
        """Take the full or the reference gradient, if one is due; then the current one."""
        plan, caller = step.plan, self._caller
        step.buffers = buffers = Buffers(plan.model)
        if self.estimator.paired:
            self._read(step)
        if step.refresh is not None:
            evaluate.take_full_gradient(step, caller, self.estimator, self.steps)
            step.full_loss = step.full_loss if _is_shared(step.refresh) else None
            buffers.restore()
        elif self.estimator.paired and evaluate.take_reference_gradient(step, caller, closure):
            buffers.restore()
        params = plan.trainable
        if self._owner:  # the gradients of the other ranks' shares must not pile up either
            params = [p for group in self._owner().param_groups for p in group["params"]]
        step.loss = caller.last(closure, params, wrapping.accumulated > 1 or wrapping.placeholder)
        # As in torch, a closure may edit groups, state and parameters, or materialise lazy ones.
        if not self.estimator.paired:
            self._current_plan()
            mend(step)

    def _read(self, step: Step) -> None:
        step.readings = list(map(Reading.of, step.plan.states))

    def _commit(self, step: Step) -> None:
        progress = self._advance(step.works, step.refresh is not None) if step.works else {}
        commit(step, self.estimator)
        self._progress.update(progress)
        if step.tuning is not self._tuning:
            self._set_tuning(step.tuning)

    def _check_closure(self, closure: Closure | None, plan: Plan) -> lightning.Wrapping | None:
        """Refuse what cannot give this method its gradients. None stands for no closure."""
        if closure is not None and not callable(closure):
            raise TypeError(f"closure must be a function, not {closure!r}:{CLOSURE_EXAMPLE}")
        wrapping = None if closure is None else lightning.wrapping_of(closure)
        if not self.estimator.paired:
            return wrapping
        name = type(self).__name__
        if wrapping is None or wrapping.placeholder:
            raise ValueError(
                f"{name} takes two gradients on each batch, so step() needs a closure:"
                f"{CLOSURE_EXAMPLE}\n\nWhere the loop passes none, use RiemannianMuon, "
                "RiemannianAdam, RSGD or RSRM(one_pass=True)."
            )
        if wrapping.accumulated > 1:
            raise ValueError(
                f"With accumulate_grad_batches={wrapping.accumulated}, Lightning's closure replays "
                f"only the last micro-batch, and {name} needs both gradients on all of them. Use "
                "a larger batch, a one-gradient optimizer, or manual optimization with a closure "
                "that loops over the micro-batches."
            )
        if plan.lazy:
            raise ValueError(
                f"{plan.name(plan.lazy[0])} belongs to a lazy module that has not been called, "
                f"and {name} needs its value before the closure runs. Call the model once first."
            )
        return wrapping

    def _step_size(self, store: StackState, group: Group) -> float:
        return float(group["lr"])

    def _refresh(self, plan: Plan, full_closure: Closure | None) -> Closure | None:
        """The closure to refresh with, if this step is a refresh."""
        if full_closure is not None:
            raise ValueError(f"{type(self).__name__} has no use for a full_closure. Leave it out.")
        return None

    def _advance(self, works: list[Work], refreshed: bool) -> dict[str, Any]:
        """The changes that a good step makes to ``_progress``."""
        return {"steps": self._progress["steps"] + 1}

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # GradScaler.step asks this before it touches anything, and is otherwise out of our sight.
        scaler.refuse_closure(sys._getframe(1), self.estimator.paired)
        return False

    def stabilize(self) -> None:
        """Project every manifold parameter on its manifold, as geoopt's method does."""
        for group in self.param_groups:
            self.stabilize_group(group)

    @torch.no_grad()
    def stabilize_group(self, group: Group) -> None:
        """`stabilize`, for one group."""
        for parameter in group["params"]:
            if (manifold := manifold_in(group, parameter)) is not None:
                parameter.copy_(manifold.projx(parameter))


def _is_shared(full_closure: Closure) -> bool:
    """Whether the loss that a closure returns is the same on every rank."""
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    return not distributed or getattr(full_closure, "_spans_ranks", False)
