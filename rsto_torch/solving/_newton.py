"""Newton's method, which ends only when it has shown that a minimum is near."""

import math

import numpy as np
from torch import Tensor

from rsto_torch.solving._lanczos import VALLEY, Lanczos
from rsto_torch.solving._trust_region import PATIENCE, Stop, TrustRegion

_MISS = 1e-3  # about the chance that a random vector hides a direction of lower curvature
_MARGIN = 4  # over the errors of the products, from which a curvature is surely positive
_DOUBTS = 5  # verdicts that may be put off in favour of another step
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
        scale = self._hessian.scale
        largest = (self.point.chart.sizes / scale).max() * scale * self._hessian.free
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
        is_flat, least = probe.is_coarse(_MARGIN), self.negligible(tol)
        if is_flat and self._escape(self._lowest(probe), 0.0, least):
            return False
        if self._is_slow and self._escape(self.point.chart.project(self._move), 0.0, least):
            return False
        # Rounding may hide a curvature too. A loss that is zero to rounding is taken as the least.
        value, hidden = abs(self.point.value), probe.floor * self._extent**2
        if not is_flat or hidden <= max(tol, 1e-6) * value or value <= 100 * self.negligible(0.0):
            return True
        if not patient:
            raise Stop("conditioning")
        self._polish()
        return False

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
            if self._escape(self._lowest(probe), least, 0.0):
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

    def _escape(self, move: Tensor, curvature: float, least: float) -> bool:
        """Go along a line of this curvature, if the objective falls by more than ``least``."""
        size, reach = float((move / self._hessian.scale).norm()) or 1.0, self._reach or 1.0
        move = move / (size if float(self.point.gradient @ move) <= 0 else -size)
        shares = [0.5 / 4**k for k in range(12)] if curvature else [0.5, -0.5, 0.03, -0.03]
        for length in (share * reach for share in shares):
            gain = -curvature * (length / size) ** 2 / 2
            trial, found, blurred = self._try(length * move, abs(length), gain, self._stiffness)
            if found > max(gain / 4, least) and (not blurred or found < 4 * gain):
                self._forget()
                self._radius, self.distance = 4 * abs(length), 1.0
                self._accept(trial, length * move, found)
                return True
        return False
