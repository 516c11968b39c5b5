"""Newton's method, which ends only when it has shown that a minimum is near."""

import contextlib
import math

import numpy as np
from torch import Tensor

from rsto_torch.solving._hessian import Point
from rsto_torch.solving._lanczos import VALLEY, Lanczos
from rsto_torch.solving._trust_region import CORRECTIONS, PATIENCE, Stop, TrustRegion

_MISS = 1e-3  # about the chance that a random vector hides a direction of lower curvature
_MARGIN = 4  # over the errors of the products, from which a curvature is surely positive
_DOUBTS = 5  # verdicts that may be put off in favour of another step
#: How far a flat line is followed, in lengths of the point. Up to the sixth power of the distance
#: grows by less than `_JUMP` from one to the next.
_SHARES, _JUMP = [3 * 10.0**power for power in range(-5, 3)], 2e6
_MIDDLE = _SHARES[3:5]  # those that suit a compact manifold, or a bend
_REVIEW = 15  # iterations after which the scale and the products are checked again


class Newton(TrustRegion):
    """Steps until the Newton step is short, then looks for curvatures that it has missed."""

    def run(self, tol: float, strict: bool = True, most: float = math.inf) -> None:
        """Step until the Newton step is within ``tol``; if ``strict``, until a minimum is."""
        while (most := most - 1) >= 0:
            if self._convexity:  # then the gradient alone bounds the distance
                gradient, sizes = self.point.gradient, self.point.chart.sizes
                self.distance = min(float(gradient.norm() / sizes.min()) / self._convexity, 1.0)
                if self.distance <= tol:
                    return
            elif self._age >= _REVIEW:
                self._review()
            self._age += 1
            model = self._model(tol)
            if self.distance <= tol and not self._is_near(model, tol):  # but it can still gain
                model = self._model(self.distance / 1000)
            self._report(self.point.smooth, self.distance)
            if self._is_near(model, tol):
                if not strict or self._judge(model, tol):
                    return
            elif not (model.is_coarse(10) and self._sharpen()):
                self._go_on(model)

    def _is_near(self, model: Lanczos, tol: float) -> bool:
        """Whether the Newton step is short and gains nothing, as a short but steep one might."""
        if self.distance > tol or self._spoiled >= PATIENCE:
            return self.distance <= tol
        return model.gain(model.step(math.inf, self._extent)[0]) <= self.negligible(tol)

    def _go_on(self, model: Lanczos) -> None:
        """Take a step. After a stall, compute more precisely or in a better scale instead."""
        if self._spoiled < PATIENCE:
            self._advance(model)
        elif not self._sharpen():
            self._stalls += 1
            if self._stalls > _DOUBTS or self._review():
                raise Stop("stalled")

    def _probe(self, ignored: float) -> Lanczos:
        """The Krylov space of a random vector, once it can hide no lower curvature."""
        hessian = self._hessian
        probe = hessian.krylov(self.point, hessian.random(self.point), 0.0, ignored)
        while probe.grow():
            least, floor = probe.curvatures[0], probe.floor
            if least < -floor:
                return probe
            # Once zero has been found, whatever lay just below it would have been found first.
            below = floor if least > _MARGIN * floor else -max(3 * floor, 1e-8 * probe.stiffness)
            share = probe.share_below(below)
            if share < _MISS / math.sqrt(len(hessian.scale)):
                return probe
        if not probe.is_complete:
            raise Stop("conditioning")
        return probe

    def _judge(self, model: Lanczos, tol: float) -> bool:
        """Whether a minimum is within ``tol``. If not, something has changed for the next step."""
        point, scale = self.point, self._hessian.scale
        largest = (point.chart.sizes / scale).max() * scale * self._hessian.free
        if self._objective.eps * self.measure(largest) > tol and self._sharpen():
            return False  # the rounding of the largest entry would hide the error of another
        if self._reviewed is not self.point and not self._review():
            return False
        self._doubts += 1
        patient = self._spoiled < PATIENCE and self._doubts <= _DOUBTS
        if (probe := self._curvatures(tol, patient)) is None:
            return False
        model.allow_for(probe.stiffness)
        self._softest = probe.softest
        if not self._is_near(self._model(tol, exact=True), tol):
            self._go_on(model)
            return False
        # Where a direction seems flat, or steps shrink only slowly, a higher order may lead down.
        on_plateau = self._is_on_plateau(probe, least := self.negligible(tol))
        if self.point is point and self._is_slow:
            self._scan(point.chart.project(self._move), 0.0, least, far=False)
        if self.point is not point:
            return False
        value, hidden = abs(point.value), probe.floor * self._extent**2
        is_zero = value <= 100 * self.negligible(0.0)  # to rounding, and so taken as the least
        if on_plateau and not (is_zero and value < 1e-12):  # the loss began at about 1
            raise Stop("plateau")
        if not probe.is_coarse(_MARGIN) or is_zero or hidden <= max(tol, 1e-6) * value:
            return True  # rounding hides no curvature that matters
        if not patient:
            raise Stop("conditioning")
        self._polish()
        return False

    def _is_on_plateau(self, probe: Lanczos, least: float) -> bool:
        """Whether something saturates, so that flatness is no evidence. It may `_scan` and leap."""
        hessian, point, plain = self._hessian, self.point, bool(self._hessian.free.any())
        if plain and probe.stiffness > 1e16:  # no scale has fitted, or it would be about 1
            return True
        if probe.is_coarse(_MARGIN):
            sides = self._scan(self._lowest(probe), probe.floor, least, far=plain)
            # Steps do not follow a level valley, so one that they have followed may sink for ever.
            valleys = [set(), {"level"}] + [{"rises"}] * (self._drift < 0.05)
            if plain and sides not in valleys:
                return True
        if hessian.saturates or self.point is not point or not hessian.idle.any():
            return hessian.saturates
        # Entries that have no effect here are in a valley only if they have none anywhere.
        self._glance(-point.chart.flat(point.smooth.values) * hessian.free)
        sides = self._scan(hessian.scale * hessian.random(point) * hessian.idle, probe.floor, least)
        is_blank = hessian.idle.all() and not self._objective.is_affine
        return sides != {"rises"} and (is_blank or bool((hessian.idle & self._felt).any()))

    def _curvatures(self, tol: float, patient: bool) -> Lanczos | None:
        """A probe that finds none below its floor. Or else None, after a change that may help.

        Beside a valley of minima, the curvature along it errs by as much as the point does. So a
        small one, of either sign, is believed only once the point can come no nearer.
        """
        ignored = 0.0
        while ((probe := self._probe(ignored)).curvatures < -probe.floor).any():
            least, self._stiffness = float(probe.curvatures[0]), probe.stiffness
            if patient and -least < 100 * self.distance * probe.stiffness:
                self._polish()
                return None
            if self._escape(self._lowest(probe), least):
                return None
            ignored = -2 * least
        if probe.is_coarse(100) and self._sharpen():
            return None
        error = VALLEY * float(self._hessian.gradient(self.point).norm()) / (self._extent or 1.0)
        if probe.softest <= (valley := min(error, probe.floor / max(tol, 1e-16))):
            if patient:
                self._polish()
                return None
            probe.floor = valley
        return probe

    def _polish(self) -> None:
        self._advance(self._model(self.distance / 1e6))

    def _lowest(self, probe: Lanczos) -> Tensor:
        """A move along the least curvature."""
        return self._hessian.move(self.point, probe.vector(np.eye(len(probe.curvatures))[0]))

    def _downhill(self, move: Tensor) -> Tensor:
        """This move or its opposite, at the length of the point itself."""
        size = float((move / self._hessian.scale).norm()) or 1.0
        return move * (self._reach or 1.0) / (-size if self.point.gradient @ move > 0 else size)

    def _leap(self, trial: Point, move: Tensor, gain: float) -> None:
        self._forget()
        self._radius, self.distance = 4 * float((move / self._hessian.scale).norm()), 1.0
        self._accept(trial, move, gain)

    def _escape(self, move: Tensor, curvature: float) -> bool:
        """Go along a line of this negative curvature, if the objective bears it out."""
        move, reach = self._downhill(move), self._reach or 1.0
        for share in (0.5 / 4**k for k in range(12)):
            gain = -curvature * (share * reach) ** 2 / 2
            trial, found, blurred = self._try(share * move, share * reach, gain, self._stiffness)
            if found > gain / 4 and (not blurred or found < 4 * gain):
                self._leap(trial, share * move, found)
                return True
        return False

    def _glance(self, move: Tensor) -> Point | None:
        """The end of a move that may leave the loss's domain, where torch's distributions raise."""
        with contextlib.suppress(ValueError):
            return self._end(self.point, move)
        return None

    def _scan(self, move: Tensor, floor: float, least: float, far: bool = True) -> set[str]:
        """Look far along a flat line, and leap if the objective falls by more than ``least``.

        Otherwise say what the loss does on each side. In a valley of minima it is "level", or it
        "rises" as a power of the distance. On a plateau it is level, and then "jumps".
        """
        point, move, reach, sides = self.point, self._downhill(move), self._reach or 1.0, set()
        rounding = 20 * self._objective.eps * abs(point.value)
        for way in (1, -1):
            before, side = 0.0, "level"
            for share in _SHARES if far else _MIDDLE:
                if (trial := self._glance(step := way * share * move)) is None:
                    break
                change = abs(trial.smooth.loss - point.smooth.loss)
                noise = rounding + 100 * floor * (share * reach) ** 2
                if change > noise and side == "level":
                    side = "jumps" if change > _JUMP * max(before, rounding) else "rises"
                before = change
                for _ in range(CORRECTIONS if floor and share in _MIDDLE else 0):  # it may bend
                    if trial.value > point.value + noise:
                        trial = self._corrected(trial, share * reach) or trial
                if point.value - trial.value > max(least, noise):
                    self._leap(trial, step, point.value - trial.value)
                    return set()
            sides.add(side)
        return sides
