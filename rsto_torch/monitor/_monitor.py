"""Decide after each step what to log, and under which tags."""

import math
import numbers
import os
from typing import TYPE_CHECKING, Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

from rsto_torch._precision import full_precision
from rsto_torch._shards.dtensor import is_sharded
from rsto_torch.monitor import _measures
from rsto_torch.monitor._measures import Estimate, Row
from rsto_torch.monitor._names import Names
from rsto_torch.monitor._writer import Writer
from rsto_torch.optim._step.stack import Stack
from rsto_torch.optim._step.work import Step, Work
from rsto_torch.optim.base import RiemannianOptimizer

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_LOGS_PER_PICTURE = 100
_MOST_PICTURES = 8


class TensorBoardMonitor:
    """Log an optimizer's steps for TensorBoard, with no change to the loop or the iterates.

    It logs the first step, every ``every``-th, and each one that refreshes or is skipped. In a
    distributed run only rank 0 logs, and it never waits for another rank. Parameters are named
    after the optimizer's ``model=``.

    Args:
        optimizer: Any optimizer of this package.
        log_dir_or_writer: A directory, or a ``SummaryWriter``, which `close` leaves open.
        every: The number of steps from one log to the next.
        zero_threshold: Entries of penalised parameters up to this size count as zero. A
            retraction leaves the zeros of a proximal step small, but not exact.

    Example:
        >>> import tempfile
        >>> w = rsto.StiefelParameter.random(5, 2)
        >>> optimizer = rsto.RSGD([w], lr=0.1)
        >>> with tempfile.TemporaryDirectory() as logs, rsto.TensorBoardMonitor(optimizer, logs):
        ...     loss = optimizer.step(lambda: w.sum().backward())
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        log_dir_or_writer: "str | os.PathLike[str] | SummaryWriter",
        every: int = 10,
        *,
        zero_threshold: float = 1e-3,
    ) -> None:
        self._optimizer = _unwrapped(optimizer)
        _check(every, zero_threshold)
        self._every, self._threshold = int(every), float(zero_threshold)
        self._hooks: list[Any] = []
        if _rank() == 0:
            self._attach(Writer(log_dir_or_writer))

    def _attach(self, writer: Writer) -> None:
        optimizer = self._optimizer
        self._writer, self._names = writer, Names(optimizer)
        self._previous: list[Estimate] = []
        self._sparse: list[Stack] = []
        self._bare_steps = 0
        self._logged: int | None = None
        self._pictured: int | None = None
        self._calls = optimizer.closure_calls
        optimizer._watchers += 1
        self._look_ahead()
        self._hooks = [
            optimizer.register_step_post_hook(self._after_step),
            optimizer.register_load_state_dict_post_hook(self._after_load),
        ]

    def close(self) -> None:
        """Detach from the optimizer, draw the last sparsity patterns, and flush the logs."""
        if not self._hooks:
            return
        for hook in self._hooks:
            hook.remove()
        self._hooks, self._previous = [], []
        self._optimizer._watchers -= 1
        self._optimizer._record = None
        self._optimizer._observing &= self._optimizer._watchers > 0
        try:
            if self._pictured != self._step():
                self._draw()
        finally:
            self._sparse = []
            self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _step(self) -> int:
        return self._optimizer.steps + self._optimizer.skipped_steps

    def _is_due(self, step: int) -> bool:
        return step % self._every == 0 or self._logged is None

    def _look_ahead(self) -> None:
        """Ask the optimizer to keep what a log needs, if the next step is going to be logged."""
        optimizer = self._optimizer
        self._skipped = optimizer.skipped_steps
        optimizer._observing = optimizer._observing or self._is_due(self._step() + 1)

    def _after_step(self, optimizer: Any, *_: Any) -> None:
        record = optimizer._record
        if record is None:  # torch runs hooks twice when a subclass's step calls its parent's
            return
        if optimizer._watchers == 1:
            optimizer._record = None  # or the step's temporaries would live through the next
        calls, self._calls = self._calls, optimizer.closure_calls
        self._bare_steps += calls == self._calls
        step = self._step()
        moved = optimizer.skipped_steps <= self._skipped and bool(record.works or record.in_place)
        # An emptied state starts the count anew, and that step may have kept nothing for a log.
        works = [w for w in (*record.works, *record.observed) if moved and not w.released]
        if record.refresh is not None or not moved or self._is_due(step):
            with torch.no_grad(), full_precision(record.plan.device_types):
                self._log(record, works, step)
        if moved and hasattr(optimizer, "period"):
            self._previous = [
                _measures.estimate_of(work) for work in record.works if "reference" in work.state
            ]
        self._look_ahead()

    def _after_load(self, _: Any) -> None:
        self._previous, self._logged, self._pictured = [], None, None
        self._look_ahead()

    def _log(self, record: Step, works: list[Work], step: int) -> None:
        optimizer, row = self._optimizer, Row()
        loss = record.loss
        if isinstance(loss, Tensor):
            if loss.numel() == 1 and not (loss.is_complex() or is_sharded(loss)):
                row.add("progress/loss", loss if loss.ndim < 2 else loss.flatten())
        elif isinstance(loss, numbers.Real):
            row.add("progress/loss", float(loss))
        row.add("gradient_evaluations/batch", optimizer.closure_calls + self._bare_steps)
        if optimizer.full_closure_calls:
            row.add("gradient_evaluations/full", optimizer.full_closure_calls)
        row.add("progress/skipped_steps", optimizer.skipped_steps)
        if works:
            self._add_estimates(row, works, record.refresh is not None)
            self._add_parameters(row, works)
            self._sparse = [s.stack for s in record.plan.states if s.stack.penalty is not None]
        self._writer.scalars(row.read(), step)
        self._logged = step
        if self._pictured is None or step - self._pictured >= _LOGS_PER_PICTURE * self._every:
            self._draw()

    def _add_estimates(self, row: Row, works: list[Work], refreshed: bool) -> None:
        estimates = [_measures.estimate_of(work) for work in works]
        norm = _measures.norm(estimates)
        row.add("progress/estimate_norm", norm)
        if refreshed:
            row.add("refresh/full_gradient_norm", norm)
            # After a jump to another snapshot, the last estimate belongs to a distant point.
            if not self._optimizer.estimator.relocates:
                error = _measures.error(self._previous, estimates)
                if error is not None:
                    row.add("refresh/estimator_error", error)

    def _add_parameters(self, row: Row, works: list[Work]) -> None:
        steps: dict[str, float | Tensor] = {}
        for work in works:
            stack, kind = work.stack, work.space.kind
            if not work.space.point.numel():  # other ranks hold all of it
                continue
            size = work.step.flatten()[0] if isinstance(work.step, Tensor) else work.step
            steps.setdefault(f"step_size/group{stack.group}/{kind.replace(' ', '_')}", size)
            if kind == "euclidean" and stack.penalty is None:
                continue
            names = self._names.of_stack(stack)
            parts = len(names)
            if kind != "euclidean" and not _measures.needs_other_ranks(work.space):
                row.add_each("manifold_distance", names, _measures.distance(work, parts))
            if stack.penalty is not None:
                row.add_each("sparsity", names, _measures.sparsity(work, parts, self._threshold))
            if work.iterations is not None:
                row.add_each("newton_iterations", names, _measures.largest(work.iterations, parts))
        for tag, size in steps.items():
            row.add(tag, size)

    @torch.no_grad()
    def _draw(self) -> None:
        self._pictured = step = self._step()
        chosen = [(s, index) for s in self._sparse for index in range(len(s.params))]
        for stack, index in chosen[:_MOST_PICTURES]:
            picture = _measures.pattern(stack, index, self._threshold)
            self._writer.picture(f"pattern/{self._names.of(stack.params[index])}", picture, step)


def _check(every: Any, zero_threshold: Any) -> None:
    if isinstance(every, bool) or not isinstance(every, numbers.Integral) or every < 1:
        raise ValueError(f"every={every!r} must be a whole number of steps, 1 or more.")
    if not (isinstance(zero_threshold, numbers.Real) and 0 <= float(zero_threshold) < math.inf):
        raise ValueError(f"zero_threshold={zero_threshold!r} must be a number, 0 or more.")


def _unwrapped(optimizer: Any) -> RiemannianOptimizer:
    """Our optimizer, also from inside Lightning's or Accelerate's wrapper."""
    # Lightning's wrapper makes itself a subclass of what it wraps, so look inside first.
    inner = getattr(optimizer, "optimizer", optimizer)
    if not isinstance(inner, RiemannianOptimizer):
        raise TypeError(
            f"TensorBoardMonitor takes an optimizer of rsto_torch, not {type(inner).__module__}."
            f"{type(inner).__name__}. rsto.RSGD and rsto.RiemannianAdam take plain parameters too."
        )
    return inner


def _rank() -> int:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank()
    rank = os.environ.get("RANK", "")  # set by torchrun, before any process group exists
    return int(rank) if rank.isdigit() else 0
