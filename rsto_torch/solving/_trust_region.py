"""Newton steps within a trust region, and the measure of their length."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rsto_torch.solving._charts import Chart, blocks_of
from rsto_torch.solving._hessian import Hessian, Point
from rsto_torch.solving._lanczos import Lanczos
from rsto_torch.solving._objective import Evaluation, Objective

_DAMPING = 0.1  # after Levenberg and Marquardt, so that steps do not wander along a valley
_SHARE = 1e-6  # of the largest plain entry: smaller ones count as this large
PATIENCE = 6  # steps that rounding or a kink spoils, with no gain between them
CORRECTIONS = 2  # of a step that has left a curved valley, before it is shortened
_RUNAWAY = 20  # steps in a row that lead outwards and get no shorter


class Stop(Exception):
    """No minimum can be shown. ``args[0]`` is the cause."""


class TrustRegion:
    """Each step solves the Newton equation in a Krylov space, within a radius.

    Args:
        objective: The loss.
        report: Called with each point that is reached, and again when its distance is known.
        convexity: A curvature that the loss is known to have at least, or 0.
        span: Whether the loss depends on a basis only through its span.

    Attributes:
        point: The present point.
        distance: The estimate of its relative distance from a minimum.
        envelope: A penalty's `Envelope`, to add to the loss.
    """

    point: Point
    envelope: Any = None
    _reviewed: Point | None = None
    distance, share = 1.0, _SHARE
    _drift = 0.0  # the relative way of the last steps that gained next to nothing

    def __init__(
        self,
        objective: Objective,
        report: Callable[[Evaluation, float], None] = lambda *_: None,
        convexity: float = 0.0,
        span: bool = False,
    ) -> None:
        self._objective, self._report, self._convexity = objective, report, convexity
        self._damping = 0.0 if convexity else _DAMPING
        self._blocks = blocks_of(objective.params, span)
        self._hessian = Hessian(objective, self._blocks, sampled=convexity > 0)
        self._largest = torch.zeros_like(self._hessian.scale)
        self._felt = torch.zeros_like(self._hessian.free)  # the entries that have had a slope
        self._move, self._gain = self._largest, math.inf  # of the last step
        self._outward, self._stalls, self._is_slow, self._shrunk = 0, 0, False, 1e-6
        self._forget()

    def _forget(self) -> None:
        """Drop what was measured in other coordinates, or less precisely."""
        self._radius = self._softest = self._nearest = math.inf
        self._last: tuple[Point, Lanczos] | None = None
        self._stiffness, self._spoiled, self._age, self._doubts = 0.0, 0, 0, 0

    def _at(self, smooth: Evaluation) -> Point:
        point = Point(smooth, Chart(self._blocks, smooth.values), smooth.loss, smooth.gradients)
        self._felt |= point.chart.flat(smooth.gradients) != 0
        return point if self.envelope is None else self.envelope.add_to(point)

    def place(self, smooth: Evaluation) -> None:
        """Stand here, and measure nothing."""
        self.point = self._at(smooth)

    def begin(self, smooth: Evaluation) -> None:
        """Stand here, ready to step."""
        self.place(smooth)
        if self._hessian.is_scaled(self.point):
            self._review()
        self._forget()

    def renew(self, least_change: float) -> None:
        """Go on from a point just placed, whose envelope a long move may change this little."""
        self._nearest, self._spoiled = math.inf, 0
        self._softest = min(self._softest, least_change / (self._extent or 1.0) ** 2)

    def _review(self) -> bool:
        """Check the scale and the products, and say whether they were good."""
        self._age, self._reviewed = 0, self.point
        if self._hessian.equilibrate(self.point) | (not self._hessian.check(self.point)):
            self._forget()
            return False
        return True

    def _sharpen(self) -> bool:
        """Compute more precisely from now on. Says whether anything could be changed."""
        if self._hessian.sharpen():
            self.begin(self._objective.evaluate(self.point.smooth.values))
        elif self._hessian.free.any() and self.share < (0.5 if self._objective.is_single else 5e-4):
            self.share *= 1000  # ask less of the smallest entries instead
            self._forget()
        else:
            return False
        return True

    @property
    def _extent(self) -> float:
        return self._hessian.extent(self.point)

    @property
    def _reach(self) -> float:
        """The extent, or that of an earlier point if it was larger."""
        past = self._largest / self._hessian.scale * self._hessian.free
        return max(self._extent, float(past.norm()))

    def _units(self) -> Tensor:
        """What each entry's move is compared with: its own size, unless that is negligible."""
        scale, sizes, free = self._hessian.scale, self.point.chart.sizes, self._hessian.free
        if not free.any():
            return sizes
        least = max(self.share * float((sizes / scale).max()), 1e-6 * abs(self.point.value) ** 0.5)
        return torch.where(free, sizes.maximum(max(least, 1e-150) * scale), sizes)

    def measure(self, move: Tensor) -> float:
        """The relative size of a move from the present point: the largest of any of its parts."""
        return float((self.point.chart.lengths(move) / self._units()).max())

    def distance_to(self, values: list[Tensor]) -> float:
        """The relative size of the move to nearby values."""
        return self.measure(self.point.chart.towards(values))

    def negligible(self, tol: float) -> float:
        """A change of the objective that does not count."""
        rounding = 10 * (eps := self._objective.eps) * self._extent
        return max(tol, eps) * abs(self.point.value) + self._stiffness * rounding**2

    def _model(self, tol: float, exact: bool = False) -> Lanczos:
        """The Krylov space of the gradient, large enough for a step. Estimates the distance.

        At the same point the last space grows on. If ``exact``, it is for the Newton step itself.
        """
        hessian, point = self._hessian, self.point
        radius, damping = (math.inf, 0.0) if exact else (self._radius, self._damping)
        if self._last is None or self._last[0] is not point:
            self._last = point, hessian.krylov(point, hessian.gradient(point), self._stiffness / 2)
        model = self._last[1]
        extent, unit = self._extent or 1.0, float((self._units() / hessian.scale).min())
        while True:
            parts, shift = model.step(radius, extent, damping)
            length, left = math.sqrt(parts @ parts), model.residual(shift)
            least = min(model.softest, self._convexity or math.inf)
            # Newton's method squares the error, so the solve need not do more.
            wanted = max(length * min(0.5, (length / extent) ** 0.5), 0.2 * tol * unit)
            enough = model.length * left <= wanted * (min(least, self._softest) + shift)
            if (enough and (left <= 0.3 or len(parts) >= 8)) or not model.grow():
                break
        if not self._convexity:
            parts, shift = model.step(math.inf, extent)
            error = model.length * model.residual(shift) / min(least, self._softest)
            step = self.measure(hessian.move(point, model.vector(parts)))
            self.distance = min(step + error / unit, 1.0)
        # The next gradient may hide a soft direction behind the steep ones.
        self._softest, self._stiffness = min(least, 2 * self._softest), model.stiffness
        return model

    def _advance(self, model: Lanczos) -> None:
        """Take the model's step, or as much of it as the objective bears out."""
        point, extent, eps = self.point, self._extent, self._objective.eps
        # No distance from zero is short relative to the point, so zero itself must be tried.
        if 0 < extent < self._shrunk * self._reach:
            self._shrunk, move = 1e-6 * extent / self._reach, -point.chart.flat(point.smooth.values)
            zero = self._end(point, move := move * self._hessian.free)
            if zero is not None and zero.value < point.value:
                self._radius = self._nearest = math.inf
                return self._accept(zero, move, point.value - zero.value)
        if is_nearer := self.distance < self._nearest / 2:
            self._nearest, self._spoiled = self.distance, 0
        if self._radius == math.inf and (model.curvatures <= model.floor).any():
            self._radius = extent or 1.0
        radius = self._radius
        while self._spoiled < PATIENCE:
            parts, _ = model.step(self._radius, extent, self._damping)
            move, length = self._hessian.move(point, model.vector(parts)), math.sqrt(parts @ parts)
            if (turn := self._hessian.turn(point, move)) > 1.5:
                self._radius = length / turn
                continue
            if not (point.chart.lengths(move) > eps / 4 * point.chart.sizes).any():
                self._spoiled = PATIENCE
                return
            share, gain = 1.0, model.gain(parts)
            if self.envelope is not None:
                share, gain = self.envelope.shorten(point, move, float(parts @ model.slopes), gain)
            trial, found, blurred = self._try(share * move, share * length, gain, model.stiffness)
            for _ in range(CORRECTIONS if model.stiffness * length**2 > 1e3 * gain else 0):
                if trial is None or blurred or found > gain / 4:
                    break
                trial = self._corrected(trial, length)
                found = -math.inf if trial is None else point.value - trial.value
            ratio = found / gain if gain > 0 else -1.0
            if blurred and not is_nearer and self._objective.is_single:
                self._spoiled += PATIENCE // 2  # float64 will do better
            elif not abs(ratio - 1) < 0.5 and (blurred or self.measure(move) < eps**0.5):
                self._spoiled += 1
            elif not blurred and found > 1e-3 * abs(point.value):
                self._spoiled, self._nearest = 0, math.inf
            if not ratio > 0.25:
                self._radius = share * length / 4
            elif ratio > 0.75 and share * length > 0.9 * self._radius:
                self._radius *= 3
            if ratio > 0.1:
                if blurred:  # rounding says little about how far the model holds
                    self._radius = max(self._radius, min(radius, extent) / 16)
                return self._accept(trial, move, found)

    def _corrected(self, trial: Point, length: float) -> Point | None:
        """A step along a narrow, curved valley ends on its wall. Go down to the floor."""
        model = self._hessian.krylov(trial, self._hessian.gradient(trial), 0.0)
        parts, shift = model.step(length, length)
        while model.residual(shift) > 1e-3 and model.grow():
            parts, shift = model.step(length, length, 1.0)
        return self._end(trial, self._hessian.move(trial, model.vector(parts)))

    def _end(self, point: Point, move: Tensor) -> Point | None:
        """Where a move leads, if the loss is finite there."""
        try:
            smooth = self._objective.evaluate(point.chart.retract(move))
        except (FloatingPointError, torch.linalg.LinAlgError):
            return None
        return self._at(smooth) if smooth.is_finite else None

    def _accept(self, point: Point, move: Tensor, gain: float) -> None:
        before, after = (float(p.chart.sizes.norm()) for p in (self.point, point))
        self._largest = self._largest.maximum(self.point.chart.sizes)
        length, last = float(move.norm()), float(self._move.norm()) or math.inf
        # Steps that shrink at this rate would still add up to a good part of the point.
        outward = after > before and length**2 > (last - length) * after / 4 and gain < self._gain
        self._outward = self._outward + 1 if outward else 0
        way = float((move / self._hessian.scale).norm()) / (self._extent or 1.0)
        self._drift = self._drift + way if gain < 1e-7 * abs(point.value) else 0.0
        self.point, self._move, self._gain, self._is_slow = point, move, gain, length > last / 3
        self._report(point.smooth, self.distance)
        # The loss began at about 1.
        if point.value < -1e100 or (self._outward >= _RUNAWAY and gain < 1e-12):
            raise Stop("unbounded")

    def _try(
        self, move: Tensor, length: float, gain: float, stiffness: float
    ) -> tuple[Any, float, bool]:
        """The end of a move, what it gains, and whether the rounding of the loss hides that."""
        point, extent = self.point, self._extent
        if (trial := self._end(point, move)) is None:
            return None, -math.inf, False
        found = point.value - trial.value
        # What cancels in a loss is no larger than its quadratic model's terms. A long move needs
        # the closer bound for a sum of squares, since the slopes at its ends say too little.
        terms = stiffness * extent**2
        if length > 1e-4 * extent:
            terms = math.sqrt(terms * abs(point.value)) + self._hessian.bend(point) * extent**2
        blurred = max(abs(found), gain) <= 20 * self._objective.eps * (abs(point.value) + terms)
        if blurred:
            found = -float((point.gradient + trial.gradient) @ move) / 2
        return trial, found, blurred
