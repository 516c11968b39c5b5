"""Decide after each step what to log, and under which tags."""

import math
import numbers
import os
from collections.abc import Sequence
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
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._engine.gradients import Gradients
from rsto_torch.optim.base import RiemannianOptimizer

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_LOGS_PER_PICTURE = 100
_MOST_PICTURES = 8


class TensorBoardMonitor:
    """Log an optimizer's steps for TensorBoard, with no change to the loop or the iterates.

    It logs the first step, every ``every``-th, and each one that refreshes or is skipped.
    With ``capturable=True`` a skipped step shows only in the count of the next log. In a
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
        check_options(every, zero_threshold)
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
        optimizer._observers.append(self)
        self._hooks = [optimizer.register_load_state_dict_post_hook(self._after_load)]

    def _name_after(self, model: torch.nn.Module) -> None:
        """For an optimizer that a trainer has built without ``model=``."""
        if self._hooks:
            self._names.model = model

    def close(self) -> None:
        """Detach from the optimizer, draw the last sparsity patterns, and flush the logs."""
        if not self._hooks:
            return
        for hook in self._hooks:
            hook.remove()
        self._hooks, self._previous = [], []
        self._optimizer._observers.remove(self)
        try:
            self._step = self._counts()[0]
            if self._pictured != self._step:
                self._draw()
        finally:
            self._sparse = []
            self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _counts(self, *more: Any) -> Sequence[int]:
        """Those of all steps, of the skipped ones, and any more. On a device, it is one read."""
        counts = [self._optimizer._progress[key] for key in ("steps", "skipped_steps")] + [*more]
        good, *rest = torch.stack(counts).tolist() if isinstance(counts[0], Tensor) else counts
        return good * bool(self._optimizer.state) + rest[0], *rest

    def _begin(self, refreshes: bool) -> bool:
        # A captured step's counts are read only to be logged. In between, the host counts.
        skipped = self._optimizer._progress["skipped_steps"]
        self._is_captured = isinstance(skipped, Tensor)
        if self._logged is None or not self._is_captured:
            self._step = self._counts()[0]
        self._due = refreshes or self._logged is None or (self._step + 1) % self._every == 0
        self._skipped = skipped.clone() if self._is_captured and self._due else skipped
        self._row, self._sized = Row(), set[str]()
        self._lengths: list[Tensor] = []
        self._estimates: list[Estimate] = []
        return self._due or hasattr(self._optimizer, "period")

    def _see(self, proposal: Proposal) -> None:
        """Keep only numbers, so that the proposals of a large model never add up."""
        estimate = _measures.estimate_of(proposal)
        if "reference" in proposal.state and hasattr(self._optimizer, "period"):
            self._estimates.append(estimate)
        if self._due:
            self._lengths.append(_measures.length(estimate))
            if proposal.space.point.numel():  # or else other ranks hold all of it
                self._add_parameters(self._row, proposal)

    def _end(self, found: Gradients) -> None:
        optimizer = self._optimizer
        calls, self._calls = self._calls, optimizer.closure_calls
        self._bare_steps += calls == self._calls
        moved = bool(found.chunks)
        if self._is_captured and moved and not self._due:
            self._step += 1
        else:
            self._step, self._skipped, before = self._counts(self._skipped)
            moved = moved and self._skipped <= before
        if self._due or not moved:
            with torch.no_grad(), full_precision(optimizer._plan.device_types):
                self._log(found, moved)
        if moved:
            self._previous = self._estimates
        self._estimates = []

    def _after_load(self, _: Any) -> None:
        self._previous, self._logged, self._pictured = [], None, None

    def _log(self, found: Gradients, moved: bool) -> None:
        optimizer, row, step = self._optimizer, self._row if moved else Row(), self._step
        loss = found.loss
        if isinstance(loss, Tensor):
            if loss.numel() == 1 and not (loss.is_complex() or is_sharded(loss)):
                row.add("progress/loss", loss.detach() if loss.ndim < 2 else loss.flatten())
        elif isinstance(loss, numbers.Real):
            row.add("progress/loss", float(loss))
        row.add("gradient_evaluations/batch", optimizer.closure_calls + self._bare_steps)
        if optimizer.full_closure_calls:
            row.add("gradient_evaluations/full", optimizer.full_closure_calls)
        row.add("progress/skipped_steps", self._skipped)
        if moved:
            self._add_estimates(row, found.refresh is not None)
            self._sparse = [s.stack for s in optimizer._plan.stores if s.stack.penalty is not None]
        self._writer.scalars(row.read(), step)
        self._logged = step
        if self._pictured is None or step - self._pictured >= _LOGS_PER_PICTURE * self._every:
            self._draw()

    def _add_estimates(self, row: Row, refreshed: bool) -> None:
        norm = _measures.norm(self._lengths)
        row.add("progress/estimate_norm", norm)
        if refreshed:
            row.add("refresh/full_gradient_norm", norm)
            # After a jump to another snapshot, the last estimate belongs to a distant point.
            if self._estimates and not self._optimizer.estimator.relocates:
                error = _measures.error(self._previous, self._estimates)
                if error is not None:
                    row.add("refresh/estimator_error", error)

    def _add_parameters(self, row: Row, proposal: Proposal) -> None:
        stack, kind, size = proposal.stack, proposal.space.kind, proposal.size
        if (tag := f"step_size/group{stack.group}/{kind.replace(' ', '_')}") not in self._sized:
            row.add(tag, size.flatten()[0] if isinstance(size, Tensor) else size)
            self._sized.add(tag)
        if kind == "euclidean" and stack.penalty is None:
            return
        parts = len(names := self._names.of_chunk(proposal.chunk))
        if kind != "euclidean" and not _measures.needs_other_ranks(proposal.space):
            row.add_each("manifold_distance", names, _measures.distance(proposal, parts))
        if stack.penalty is not None:
            row.add_each("sparsity", names, _measures.sparsity(proposal, parts, self._threshold))
        if proposal.iterations is not None:
            row.add_each("newton_iterations", names, _measures.largest(proposal.iterations, parts))

    @torch.no_grad()
    def _draw(self) -> None:
        self._pictured = step = self._step
        chosen = [(s, index) for s in self._sparse for index in range(len(s.params))]
        for stack, index in chosen[:_MOST_PICTURES]:
            picture = _measures.pattern(stack, index, self._threshold)
            self._writer.picture(f"pattern/{self._names.of(stack.params[index])}", picture, step)


def check_options(every: Any, zero_threshold: Any) -> None:
    """Raise ``ValueError`` unless a monitor can take these."""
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
