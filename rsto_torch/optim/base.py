"""The step that every optimizer shares."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from rsto_torch._precision import full_precision
from rsto_torch._shards import points
from rsto_torch._shards.dtensor import is_sharded, local
from rsto_torch.manifolds._space import Route
from rsto_torch.optim._hosts import dcp, internals, lightning, scaler
from rsto_torch.optim._replay.closures import CLOSURE_EXAMPLE, Closure
from rsto_torch.optim._replay.side_effects import Buffers
from rsto_torch.optim._step import captured, evaluate, judge
from rsto_torch.optim._step.commit import commit
from rsto_torch.optim._step.deal import deal
from rsto_torch.optim._step.direct import direct
from rsto_torch.optim._step.estimate import estimate
from rsto_torch.optim._step.groups import Group, manifold_in
from rsto_torch.optim._step.interface import OptimizerInterface
from rsto_torch.optim._step.mend import mend, mend_strained
from rsto_torch.optim._step.plan import Plan
from rsto_torch.optim._step.read import read
from rsto_torch.optim._step.retract import follow_curvatures, retract, retry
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
            from rsto_torch.optim._step import graph

            return graph.step(self, closure, full_closure)
        return self._step(closure, full_closure)

    def _step(self, closure: Closure | None, full_closure: Closure | None) -> Any:
        if not self.state and dcp.is_priming():  # state_dict offers the entries without a step
            return None
        plan = self._current_plan()
        wrapping = self._check_closure(closure, plan)
        with Step(plan, self._refresh(plan, full_closure), self._tuning) as step:
            mend(step)
            if closure is not None and wrapping is not None:
                self._call(step, closure, wrapping)
            if not self.estimator.paired:
                self._read(step)
            evaluate.collect(step, wrapping)
            if plan.sharded:
                plan.drop_gathered()
                deal(step, self.estimator.paired)
            if plan.capturable:
                self._take_on_device(step, self._progress)
                self._tick(step)
            else:
                with full_precision(plan.device_types):
                    if self._find_good_points(step):
                        self._commit(step)
        if self._watchers:
            self._record, self._observing = step, False
        return step.loss

    def _propose(self, step: Step, route: Route, frugal: bool = False) -> None:
        """Estimate, direct, size and retract. Nothing is written."""
        plan, starts = step.plan, {}
        for turn in range(plan.ties.depth):  # once, unless parameters share their memory
            if turn:
                moves = {id(work.stack.params[0]): (work.stack, work.point) for work in step.works}
                starts = plan.ties.starts(moves)
            step.works = []
            for readings in [[each] for each in step.readings] if frugal else [step.readings]:
                works = [self._estimate(step, reading, starts) for reading in readings]
                direct(works)
                size(step, works, self._progress.get("period"))
                retract(step, works, route)
                step.works += works
                if frugal:
                    works[0].release()
        if plan.curvatures:
            follow_curvatures(step)

    def _estimate(self, step: Step, reading: Reading, starts: dict[int, Tensor]) -> Work:
        stack = reading.store.stack
        group = step.plan.groups[stack.group]
        method, length = self._method(stack, group), self._step_size(reading.store, group)
        start = starts.get(id(stack.params[0])) if starts else None
        refreshed = step.refresh is not None
        return estimate(reading, group, method, length, refreshed, self._observing, start)

    def _find_good_points(self, step: Step) -> bool:
        """Propose and judge, and try once more by the safe route. False to skip the step."""
        on_nonfinite, frugal = self.defaults["on_nonfinite"], self._is_frugal(step.plan)
        self._propose(step, Route.BLIND if on_nonfinite == "ignore" else Route.FAST, frugal)
        if on_nonfinite == "ignore" or judge.is_good(step):
            return True
        # What is not plainly safe takes the general step, which finds out.
        doubtful = [batch for batch in step.in_place if not batch.strain < 1]
        step.in_place = [batch for batch in step.in_place if batch not in doubtful]
        step.readings += [Reading.of(store) for batch in doubtful for store in batch.stores]
        # Ranks that share norms must all propose again, whichever of them has a reason.
        if mend_strained(step) or frugal or doubtful or step.plan.mesh_groups:
            for reading in step.readings if frugal or doubtful else ():
                reading.gradient = reading.gradient or reading.store.stack.gradients(own=False)
            self._propose(step, Route.FAST)
        retry(step)
        if judge.is_good(step):
            return True
        if on_nonfinite == "raise":
            raise judge.failure(step, self.steps + 1)
        self._progress["skipped_steps"] += 1
        return False

    def _is_frugal(self, plan: Plan) -> bool:
        """Whether to finish each stack before the next, so that their temporaries never add up."""
        if not plan.has_large or len(plan.states) == 1 or self.estimator.paired or self._observing:
            return False
        joint = any(g["max_grad_norm"] is not None or g.get("normalize") for g in plan.groups)
        return not (joint or plan.mesh_groups or plan.ties.tied)

    def _commit(self, step: Step) -> None:
        moves, progress = bool(step.works or step.in_place), self._progress
        changes = self._advance(step.works, step.refresh is not None) if moves else None
        if self._observing and step.in_place:
            readings = [Reading.of(store) for batch in step.in_place for store in batch.stores]
            for reading in readings:
                reading.gradient = reading.store.stack.gradients(own=False)
            step.observed = [self._estimate(step, reading, {}) for reading in readings]
        commit(step, self.estimator)
        progress["steps"] += moves
        if changes:
            progress.update(changes)
        if step.tuning is not self._tuning:
            self._set_tuning(step.tuning)

    def _take_on_device(self, step: Step, counters: dict[str, Any], dry: bool = False) -> Tensor:
        """The rest of a capturable step, and whether it was good. ``dry`` drops it uncounted."""
        if not step.readings:
            step.committed = True
            return torch.ones_like(counters["steps"], dtype=torch.bool)
        on_nonfinite = self.defaults["on_nonfinite"]
        with full_precision(step.plan.device_types):
            self._propose(step, Route.FAST)
            good = captured.verdict(step, on_nonfinite)
            if on_nonfinite == "raise" and step.plan is self._plan and not good:
                raise judge.failure(step, self.steps + 1)
            captured.select(step, self.estimator, good & (not dry))
        good = good.to(counters["steps"].device)
        if not dry:
            counters["steps"].add_(good)
            counters["skipped_steps"].add_(~good & (on_nonfinite == "skip"))
        return good

    def _tick(self, step: Step) -> None:
        """The host's part of a capturable step, which counts it whether or not it was good."""
        if step.readings:
            self._progress.update(self._advance([], step.refresh is not None))
        step.plan.edits.vouch()

    _uncompiled_step = internals.uncompiled(_step)

    def _call(self, step: Step, closure: Closure, wrapping: lightning.Wrapping) -> None:
        """Take the full or the reference gradient, if one is due; then the current one."""
        plan, caller = step.plan, self._caller
        step.buffers = buffers = Buffers(plan.model)
        if self.estimator.paired:
            self._read(step)
        if step.refresh is not None:
            evaluate.take_full_gradient(step, caller, self.estimator, self._clock)
            step.full_loss = evaluate.shared_loss(step)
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
        if self.estimator.paired:
            step.readings = list(map(Reading.of, step.plan.states))
        else:
            read(step, step.plan.states, self._method, self._step_size)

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

    def _step_size(self, store: StackState, group: Group) -> Any:
        lr = group["lr"]
        return lr.reshape(()) if group["capturable"] and isinstance(lr, Tensor) else float(lr)

    def _refresh(self, plan: Plan, full_closure: Closure | None) -> Closure | None:
        """The closure to refresh with, if this step is a refresh."""
        if full_closure is not None:
            raise ValueError(f"{type(self).__name__} has no use for a full_closure. Leave it out.")
        return None

    def _advance(self, works: list[Work], refreshed: bool) -> dict[str, Any]:
        """The changes that a good step makes to ``_progress``, apart from counting itself."""
        return {"attempts": self._clock + 1} if "attempts" in self._progress else {}

    @property
    def _clock(self) -> int:
        """The steps by which refreshes are timed. Capturable ones count even if dropped."""
        return self._progress.get("attempts", self._progress["steps"])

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
            if (manifold := manifold_in(group, parameter)) is None:
                continue
            if is_sharded(parameter):
                local(parameter).copy_(points.projected(parameter, manifold))
            else:
                parameter.copy_(manifold.projx(parameter))
