"""One run: the papers' steps while they gain, then Newton's, and a verdict on where they end."""

import contextlib
import math
import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds._space import Space
from rsto_torch.manifolds._validate import fault
from rsto_torch.solving import _known, _span
from rsto_torch.solving._charts import Chart, blocks_of
from rsto_torch.solving._newton import Newton
from rsto_torch.solving._objective import BudgetSpent, Evaluation, Objective
from rsto_torch.solving._penalized import Envelope
from rsto_torch.solving._result import CAUSES, Log, Result
from rsto_torch.solving._steps import Steps
from rsto_torch.solving._trust_region import Stop

_MANY_SAMPLES = 2000  # from which, if they are large too, stochastic steps go first
_MOST_PERIODS, _MOST_FAILURES = 100, 8
_IDLE = 6  # periods in which a given optimizer moves by no more than rounding
#: Over what share of an entry a penalty's kinks are first rounded: far from a minimum, and near it.
_FAR, _NEAR = 0.1, 1e-4


class _TooFar(Exception):
    """A judge's Newton steps have shown that no minimum is near."""


class Run:
    """The course of one call."""

    _newton: Any = None  # the last that has run

    def __init__(self, objective: Objective, tol: float, log: Log) -> None:
        self._objective, self._tol, self._log = objective, tol, log

    def finish(self, optimizer: Any) -> tuple[Result, str | None]:
        """Run, and leave the best point. Returns advice too, unless the run has converged."""
        objective, log, cause = self._objective, self._log, None
        log.add(start := self._start(optimizer), 1.0)
        first = log.record
        try:
            objective.budget -= bool(objective.covered)  # for a last point with exact zeros
            if optimizer is None:
                self._descend(start)
            else:
                self._follow(Steps(objective, optimizer), start)
        except Stop as stop:
            cause = stop.args[0]
        except BudgetSpent:
            cause = "budget"
        except FloatingPointError:
            cause = "stalled"
        except KeyboardInterrupt:
            cause = "interrupted"
        if cause not in (None, "interrupted") and objective.covered:
            objective.budget += 1
            self._make_zeros_exact()
        if (lost := self._leave(log.best.values)) == math.inf:
            if cause is None:
                raise ValueError(
                    "The solution does not fit the parameters' dtype: it is too large, too small "
                    "or too ill-conditioned. Keep them in float64, or rescale the data."
                )
            log.record, lost = first, self._leave(start.values)
        if (residual := max(log.record.residual, lost)) > self._tol:
            cause = cause or "dtype"
        elif cause is not None:
            residual = 1.0
        log.history[-1] = log.history[-1]._replace(passes=objective.passes)
        reason, advice = CAUSES[cause] if cause else ("converged", None)
        value = log.record.objective
        return Result(not cause, reason, value, residual, objective.passes, log.history), advice

    def _start(self, optimizer: Any) -> Evaluation:
        objective, data = self._objective, self._objective.data
        # A built optimizer has its state in the parameters' dtype, and an lr for the loss as it is.
        is_built = isinstance(optimizer, torch.optim.Optimizer)
        for _ in data.whole():  # which shows their dtype, and counts a loader's samples
            if data.samples:
                break
        if data.has_double and objective.is_single and not is_built and not objective.widen():
            warnings.warn(
                "The data are in float64, but the loss cannot be computed in it, so they are cast "
                f"to {data.dtype}. Make the whole problem float64 to keep their precision.",
                stacklevel=5,
            )
        usual = 300 if optimizer else min(max(10**8 // data.samples, 2000), 30_000)
        objective.budget = objective.budget or usual
        _known.fit_mean(objective)
        values = objective.read()
        try:
            if optimizer is None:
                values = _known.better_start(objective, self._reprojected(values))
            here = objective.evaluate(values)
            # Near the ends of float32's range, a gradient or its square may be beyond them.
            extreme = not (is_built or 1e-25 < abs(here.loss) < 1e25)
            if extreme and objective.has_room and objective.widen():
                here = objective.evaluate(values)
        except torch.linalg.LinAlgError as error:
            data.check_finite()
            raise ValueError(f"The loss cannot be computed at the start: {error}") from error
        if not here.is_finite:
            data.check_finite()
            raise ValueError(
                f"At the start the loss ({here.loss}) or its gradient is not finite. Check that "
                "the start and any data are of the kind that the loss takes, such as positive-"
                "definite matrices, and that their squares fit its dtype."
            )
        return here if is_built else objective.rescale(here)

    def _reprojected(self, values: list[Tensor]) -> list[Tensor]:
        return Chart(blocks_of(self._objective.params), values).reprojected()

    def _leave(self, values: list[Tensor]) -> float:
        """Put values into the parameters. Returns the share of them that rounding takes."""
        objective, lost = self._objective, 0.0
        objective.write(values)
        objective.settle()
        objective.narrow()
        rounded = objective.read()
        for parameter, value, kept in zip(objective.params, values, rounded, strict=True):
            error, manifold = (kept - value).abs(), getattr(parameter, "manifold", None)
            if not error.any():
                continue
            if not error.isfinite().all() or (manifold and fault(parameter.data, manifold, 1e-3)):
                return math.inf
            if not (error > 1e-3 * value.abs()).any():
                lost = max(lost, float(error.max() / value.abs().max()))
            # An entry has underflowed, which is harmless if it was on its way to zero.
            elif self._newton and self._newton.distance_to(rounded) > max(self._tol, 1e-3):
                return math.inf
        return lost

    def _minimum(self, here: Evaluation, tol: float, width: float, report: Any) -> Evaluation:
        """Where Newton's method ends."""
        objective, was_wide = self._objective, self._objective.wide
        if objective.covered:
            self._newton = Newton(objective, report)
            return Envelope(objective).minimize(self._newton, here, tol, width)
        allowed = _span.negligible_twist(objective, here)
        if objective.wide != was_wide:
            here = objective.evaluate(here.values)
        for span in (False,) if allowed is None else (True, False):
            self._newton = Newton(objective, report, _known.convexity(objective), span)
            self._newton.begin(here)
            self._newton.run(tol)
            here = self._newton.point.smooth
            if allowed is None or _span.twist(objective, here) <= allowed:
                break
        return here

    def _descend(self, here: Evaluation) -> None:
        """Take our own steps to a minimum."""
        objective, data, width = self._objective, self._objective.data, _FAR
        if data.samples >= _MANY_SAMPLES and data.is_large and not _known.convexity(objective):
            width = _NEAR if self._approach(Steps(objective, None), here) else _FAR
            here = self._log.best
            if objective.is_single:
                here = objective.evaluate(self._reprojected(here.values))
        # Without a penalty every step descends, even where the rounding of the loss hides that.
        report = partial(self._log.add, keep=not objective.covered)
        try:
            end = self._minimum(here, self._tol, width, report)
        except (Stop, FloatingPointError) as failure:
            end = self._from_zero(here, failure)
        distance, slack = self._newton.distance, self._newton.negligible(self._tol)
        # Widely rounded kinks may lead to another minimum, and a worse one than the start.
        while objective.covered and width >= _NEAR:
            if objective.value(end) <= objective.value(here) + slack:
                break
            with contextlib.suppress(Stop):
                other = self._minimum(here, self._tol, width := width / 100, report)
                if objective.value(other) < objective.value(end):
                    end, distance = other, self._newton.distance
        self._log.add(end, distance, keep=True)

    def _from_zero(self, start: Evaluation, failure: Exception) -> Evaluation:
        """Try again from plain entries of zero, where nothing saturates. It must end no higher."""
        objective, log = self._objective, self._log
        pairs = zip(blocks_of(objective.params), start.values, strict=True)
        values = [0 * x if block.geometry.space is Space else x for block, x in pairs]
        is_new = not all(map(torch.equal, values, start.values))
        with contextlib.suppress(Stop, FloatingPointError, ValueError, torch.linalg.LinAlgError):
            if is_new and (zero := objective.evaluate(values)).is_finite:
                end = self._minimum(zero, self._tol, _FAR, log.add)
                slack = self._newton.negligible(self._tol)
                if objective.value(end) <= objective.value(log.best) + slack:
                    return end
        raise failure

    def _approach(self, steps: Steps, here: Evaluation) -> bool:
        """Take stochastic steps while they gain faster than Newton's. Say whether they got near."""
        objective = self._objective
        values = [objective.value(here)]
        while len(values) <= _MOST_PERIODS and (end := steps.period_from(here)) is not None:
            self._log.add(here := end, 1.0)
            values.append(min(values[-1], objective.value(here)))
            # Under a penalty a Newton step costs as much as dozens of periods, so those go on until
            # two have gained nothing. Otherwise it is enough if the next one is expected not to.
            gain, last = values[max(len(values) - 3, 0)] - values[-1], values[-2] - values[-1]
            if not objective.covered and 0 < last < gain / 2:
                gain = last**2 / (gain - last)
            if gain <= max(1e-2 * self._tol**2, objective.eps) * abs(values[-1]):
                return len(values) > 3 or values[-1] == objective.value(here)
            span = 10 if objective.covered else 2
            if len(values) > 2 * span + 1:
                first, middle, last = values[-2 * span - 1 :: span]
                if middle - last > (first - middle) / 2:
                    break
        return False

    def _follow(self, steps: Steps, here: Evaluation) -> None:
        """Let the given optimizer step, and judge its point whenever it has nearly stopped."""
        ruler, tol, eps = Newton(self._objective), self._tol, self._objective.eps
        due, ratio, failures, idle = 10 * max(tol, eps), 1.0, 0, 0
        while idle < _IDLE:
            if (end := steps.period_from(here)) is None:
                if (failures := failures + 1) > _MOST_FAILURES or not steps.is_ours:
                    raise Stop("failed")
                here = self._log.best
                steps.restart()
                continue
            ruler.place(end)
            move, here = ruler.distance_to(here.values), end
            idle = idle + 1 if move <= 10 * eps else 0
            self._log.add(here, min(move * ratio, 1.0))
            if move < due or idle == _IDLE:
                distance, judged = self._judge(here)
                self._log.add(judged, distance, keep=distance <= tol or idle > 0, again=True)
                if distance <= tol:
                    return
                due, ratio = move * min(tol / distance, 0.5), distance / max(move, eps)
        raise Stop("stuck")

    def _judge(self, here: Evaluation) -> tuple[float, Evaluation]:
        """How far Newton's method goes from a point, and that point with a penalty's zeros."""
        objective, tol = self._objective, max(self._tol, 1e-12)
        was_single, values = objective.is_single, here.values

        def watch(point: Evaluation, distance: float) -> None:
            if self._newton.distance_to(values) > max(100 * tol, 1e-2):
                raise _TooFar

        try:
            if objective.widen():
                here = objective.evaluate(self._reprojected(values))
            end, newton = self._minimum(here, tol / 4, _NEAR, watch), self._newton
            if objective.covered:
                zeros = [x == 0 for x in end.values]
                here = objective.evaluate(values := objective.zeroed(here.values, zeros))
            if was_single:  # whose steps cannot resolve a small entry beside a large one
                newton.share = 1.0
            distance = newton.distance_to(values) + newton.distance
            least = objective.value(end)
            # Along a steep direction a short way matters, unless the least loss is zero.
            if distance <= tol and abs(least) > 100 * newton.negligible(0.0):
                excess = max(objective.value(here) - least, 0.0)
                allowed = newton.negligible(tol) + 100 * objective.eps
                distance = max(distance, tol * math.sqrt(excess / allowed))
            return min(distance, 1.0), here._replace(values=values)
        except _TooFar:
            return 1.0, here._replace(values=values)
        finally:
            if was_single:
                objective.narrow()

    def _make_zeros_exact(self) -> None:
        """For a run that has stopped short. It needs a pass, and must not make the point worse."""
        objective, log = self._objective, self._log
        if objective.has_room:
            values = objective.zeroed(log.best.values, Envelope(objective).zeros_near(log.best))
            if (exact := objective.evaluate(values)).is_finite:
                log.add(exact, log.record.residual, again=True)
