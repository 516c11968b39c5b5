"""`solve`: steps between full gradients, until one of those is small enough."""

import itertools
import math
import numbers
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rsto_torch._shards.dtensor import is_sharded
from rsto_torch.optim._replay.side_effects import Buffers
from rsto_torch.solving._data import source
from rsto_torch.solving._objective import Objective
from rsto_torch.solving._progress import Bar
from rsto_torch.solving._residual import Residual
from rsto_torch.solving._steps import Steps, check_given
from rsto_torch.sparsity import _set_zeros

_PATIENCE = 6  # periods without a gain, near the limit of the dtype, that mean it has been reached
_ROUNDINGS = 100  # of the objective, within which two are equal
_MOST_FAILURES = 8


class Record(NamedTuple):
    """The state of a run at one of its full gradients."""

    passes: float
    seconds: float
    objective: float
    residual: float


@dataclass(frozen=True)
class Result:
    """What `solve` found. The solution itself is in the problem's parameters.

    Attributes:
        converged: Whether the residual at that solution is at most ``tol``.
        reason: ``"converged"``, ``"rounding"``, ``"max_passes"``, ``"interrupted"`` or
            ``"diverged"``.
        objective: The mean loss there, plus the penalty.
        residual: What is compared with ``tol``.
        passes: The gradient evaluations, over the number of samples.
        history: A `Record` for each full gradient.
    """

    converged: bool
    reason: str
    objective: float
    residual: float
    passes: float
    history: list[Record] = field(repr=False)


def solve(
    problem: nn.Module,
    data: Any,
    *,
    tol: float = 1e-6,
    max_passes: float = 200,
    batch_size: int | None = None,
    optimizer: Any = None,
    progress: bool | None = None,
) -> Result:
    """Minimise a problem's mean loss over the data, and leave the solution in the problem.

    Args:
        problem: A module that maps a batch to its mean loss. If it has a ``penalty``, that covers
            the parameters in its ``penalized``, or else the constrained ones, or else all.
        data: A tensor or NumPy array with a row for each sample, a tuple of those, an
            `ObservedMatrix` or a loader.
        tol: The size of the gradient to reach, relative to that of a batch's.
        max_passes: The most gradient evaluations to spend, over the number of samples.
        batch_size: By default a hundredth of the samples, from 4 to 512.
        optimizer: A class such as `RSPIDER`, or an optimizer of the problem's parameters. By
            default `RSVRG`, or `RProxSPB` under a penalty.
        progress: Whether to show a progress bar; by default, only on a terminal.

    Returns:
        The outcome. If the run stops short, or is interrupted, the problem holds its best point.
    """
    _check_options(tol, max_passes, batch_size)
    params = _trainable(problem)
    reader = source(data, problem, params[0], batch_size)
    objective = Objective(problem, params, reader, isinstance(optimizer, torch.optim.Optimizer))
    if optimizer is not None:
        check_given(optimizer, objective)
    run, buffers = _Run(objective, tol, max_passes, Bar(progress, tol)), Buffers(problem)
    before = [(p, p.detach().clone(), p.grad) for p in params]
    try:
        return run.finish(optimizer)
    except Exception:
        buffers.restore()
        for parameter, values, _ in before:
            parameter.detach().copy_(values)
        raise
    finally:
        run.bar.close()
        for parameter, _, gradient in before:
            parameter.grad = gradient


def _check_options(tol: Any, max_passes: Any, batch_size: Any) -> None:
    if not isinstance(tol, numbers.Real) or not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol={tol!r} must be a finite number, 0 or more.")
    if not isinstance(max_passes, numbers.Real) or not float(max_passes) >= 1:
        raise ValueError(
            f"max_passes={max_passes!r} must be 1 or more: a look at the start is one."
        )
    whole = isinstance(batch_size, numbers.Integral)
    if batch_size is not None and not (whole and batch_size > 0):
        raise ValueError(f"batch_size={batch_size!r} must be None or an integer from 1.")


def _trainable(problem: Any) -> list[Tensor]:
    if not isinstance(problem, nn.Module):
        raise TypeError(f"problem must be a module that maps a batch to its loss, not {problem!r}.")
    params: list[Tensor] = [p for p in problem.parameters() if p.requires_grad and p.numel()]
    if not params:
        raise ValueError("The problem has no parameter that requires a gradient.")
    for parameter in params:
        if torch.finfo(parameter.dtype).bits < 32 or is_sharded(parameter):
            raise ValueError(
                f"A parameter is sharded or in half precision ({parameter.dtype}). solve needs "
                "whole ones in float32 or better: call problem.float(), or write the loop yourself."
            )
    return params


class _Visit(NamedTuple):
    """A point at which the full gradient was taken."""

    record: Record
    values: list[Tensor]
    loss: float
    gradients: list[Tensor]
    zeros: list[Tensor | None]


class _Run:
    """The state of one call. ``best`` is the point that it would leave."""

    best: _Visit | None = None

    def __init__(self, objective: Objective, tol: float, max_passes: float, bar: Bar) -> None:
        self.objective, self.bar, self._tol, self._most = objective, bar, tol, max_passes
        self.history: list[Record] = []
        self._eps = max(torch.finfo(p.dtype).eps for p in objective.params)
        self._began, self._size = time.perf_counter(), 0.0

    def finish(self, optimizer: Any) -> Result:
        """Run, and leave the best point."""
        try:
            reason = self._descend(optimizer)
            if reason != "converged" and self.objective.passes + 1 <= self._most:
                self._restore()
                self._snap(force=True)
        except KeyboardInterrupt:
            if self.best is None:  # nothing has been changed
                raise
            reason = "interrupted"
        assert self.best is not None
        self._restore()
        self.objective.settle()
        _, _, value, residual = self.best.record
        reason = "converged" if residual <= self._tol and self._is_exact(self.best) else reason
        passes = self.objective.passes
        return Result(reason == "converged", reason, value, residual, passes, self.history)

    def _descend(self, optimizer: Any) -> str:
        objective, data = self.objective, self.objective.data
        here, steps = self._start(optimizer)
        # The last full gradient, and under a penalty one more for the point with exact zeros.
        reserve, failures, idle, least = 1 + bool(objective.covered), 0, 0, math.inf
        while True:
            if here.record.residual <= self._tol:
                if not self._is_exact(here) and objective.passes + 1 <= self._most:
                    here = self._snap(force=False) or here
                if here.record.residual <= self._tol and self._is_exact(here):
                    self.best = here
                    return "converged"
            idle = 0 if here.record.residual < 0.9 * least else idle + 1
            least = least if idle else here.record.residual
            if idle >= _PATIENCE and least < self._eps ** (2 / 3) * 10:
                return "rounding"
            left = (self._most - objective.passes - reserve) * data.samples / data.batch_size
            if (count := int(min(steps.period, (left - reserve) / 2))) < 1:
                return "max_passes"
            try:
                steps.take(count, here.loss, here.gradients)
                here = self._visit()
                failed = not math.isfinite(here.record.objective + here.record.residual)
            except (FloatingPointError, torch.linalg.LinAlgError):
                failed = True
            if failed:
                if (failures := failures + 1) > _MOST_FAILURES or not steps.is_ours:
                    return "diverged"
                here = self._restore()
                steps.restart()

    def _start(self, optimizer: Any) -> tuple[_Visit, Steps]:
        objective, data = self.objective, self.objective.data
        if not data.samples and not isinstance(optimizer, torch.optim.Optimizer):
            for _ in data.whole():  # which counts a loader's samples, or finds that it has none
                pass
        self._batches = data.drawn()
        try:
            if not isinstance(
                optimizer, torch.optim.Optimizer
            ):  # whose lr is for the loss as given
                with torch.no_grad():
                    objective.rescale(abs(float(objective.loss(next(data.whole())[0]))))
            penalties = (
                objective.penalty if objective.covers(p) else None for p in objective.params
            )
            self._residuals = list(
                map(Residual, objective.params, penalties, itertools.repeat(self._tol))
            )
            here = self._visit()
        except torch.linalg.LinAlgError as error:
            data.check_finite()
            raise ValueError(f"The loss cannot be computed on this data: {error}") from error
        if not math.isfinite(here.record.objective + here.record.residual):
            data.check_finite()
            raise ValueError(
                f"At the start the loss ({here.record.objective}) or its gradient is not finite. "
                "Check that the data are of the kind that the problem takes, such as positive-"
                "definite matrices, and that their squares fit its dtype."
            )
        return here, Steps(objective, optimizer, self._batches)

    def _visit(self) -> _Visit:
        """Take the full gradient, and keep the point if it is the best."""
        objective = self.objective
        loss, gradients = objective.mean(objective.data.whole())
        # The size of a batch's gradient; if the budget has no room for one, of the full one.
        room = objective.passes + objective.data.batch_size / objective.data.samples <= self._most
        noise = objective.mean([next(self._batches)])[1] if room else gradients
        found = [r(g, n) for r, g, n in zip(self._residuals, gradients, noise, strict=True)]
        value = (loss + objective.penalty_value()) / objective.factor
        record = Record(objective.passes, time.perf_counter() - self._began, value, max(found))
        values = [p.detach().clone() for p in objective.params]
        here = _Visit(record, values, loss, gradients, [r.zeros for r in self._residuals])
        self.history.append(record)
        self.bar.show(record.passes, value, record.residual)
        if math.isfinite(value + record.residual):
            self._size = self._size or abs(value)
            if self.best is None or self._is_better(record, self.best.record):
                self.best = here
        return here

    def _is_better(self, new: Record, old: Record) -> bool:
        slack = _ROUNDINGS * self._eps * max(self._size, abs(old.objective))
        if abs(new.objective - old.objective) <= slack:
            return new.residual < old.residual
        return new.objective < old.objective

    def _restore(self) -> _Visit:
        assert self.best is not None
        with torch.no_grad():
            for parameter, values in zip(self.objective.params, self.best.values, strict=True):
                parameter.copy_(values)
        return self.best

    def _is_exact(self, visit: _Visit) -> bool:
        """Whether all that the proximal step would make zero is zero."""
        pairs = zip(visit.values, visit.zeros, strict=True)
        return not any(zeros is not None and values[zeros].any() for values, zeros in pairs)

    def _snap(self, force: bool) -> _Visit | None:
        """Make those zeros exact at the present point. With ``force``, that is the best one."""
        params, moved = self.objective.params, False
        every = self.best.zeros if force and self.best else [r.zeros for r in self._residuals]
        for parameter, zeros in zip(params, every, strict=True):
            if zeros is not None and parameter.detach()[zeros].any():
                moved = _set_zeros(parameter, zeros) or moved
        if not moved:
            return None
        here = self._visit()
        if force and math.isfinite(here.record.objective + here.record.residual):
            self.best = here
        return here
