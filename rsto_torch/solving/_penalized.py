"""Newton's method under a penalty, by the augmented Lagrangian.

The penalty is replaced by its Moreau envelope at x + γy, which has a gradient everywhere. Between
solves, the multiplier y becomes that gradient and γ may shrink, until x is the prox of x + γy.
That is the condition for a minimum, and the prox has the exact zeros.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from rsto_torch.prox._penalties import (
    L1,
    L21,
    acts_as,
    checked_prox,
    euclidean_direction,
    prox_jacobian,
    shrinkage,
)
from rsto_torch.solving._charts import Chart, blocks_of
from rsto_torch.solving._hessian import Point
from rsto_torch.solving._newton import Newton
from rsto_torch.solving._objective import Evaluation, Objective
from rsto_torch.solving._trust_region import Stop

_ROUNDS, _BALANCING = 60, 100


class _Term:
    """The envelope of the penalty on one parameter, whose ``step`` is γ."""

    def __init__(self, penalty: Any, shape: tuple[int, ...], x: Tensor, width: float) -> None:
        self._penalty, self._shape, self.multiplier = penalty, shape, torch.zeros_like(x)
        # Under L1 this makes the threshold that share of a typical entry.
        self.step = width * float(x.square().sum()) / (abs(self.value(x)) or math.inf) or 1.0

    def _shifted(self, x: Tensor) -> Tensor:
        return x.add(self.multiplier, alpha=self.step).reshape(self._shape)

    def value(self, x: Tensor) -> float:
        """The penalty itself."""
        return float(self._penalty(x.reshape(self._shape)))

    def prox(self, x: Tensor) -> Tensor:
        """The point at which the envelope takes the penalty."""
        return checked_prox(self._penalty, self._shifted(x), self.step).reshape(x.shape)

    def gradient(self, x: Tensor) -> Tensor:
        """The envelope's."""
        z = self._shifted(x)
        move = euclidean_direction(z, torch.zeros_like(z), self.step, self._penalty)
        return move.reshape(x.shape) / -self.step

    def envelope(self, x: Tensor) -> float:
        """The penalty at the prox, and the price of the gap to it."""
        gradient, multiplier = self.gradient(x), self.multiplier
        price = ((gradient - multiplier) * (gradient + multiplier)).sum() * (self.step / 2)
        return self.value(self.prox(x)) + float(price)

    def hessian(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """The product with the envelope's generalised Hessian."""
        step, penalty, z = self.step, self._penalty, self._shifted(x)
        if isinstance(penalty, L21) and acts_as(penalty, L21):  # z - prox(z) would cancel
            pull: Any = SimpleNamespace(
                prox=lambda z, t: z * shrinkage(z, t * penalty.mu, penalty.dim)
            )
            jacobian = prox_jacobian(pull, z + (z == 0) * 1e-100, step)  # autograd fails at zero
            return lambda move: jacobian(move.reshape(z.shape)).reshape(x.shape) / step
        jacobian = prox_jacobian(penalty, z, step)
        return lambda move: (move - jacobian(move.reshape(z.shape)).reshape(x.shape)) / step


class Envelope:
    """The envelopes on all penalised parameters, by their positions."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._terms: dict[int, _Term] = {}
        self._blocks = blocks_of(objective.params)
        # A turn of the components changes neither a loss like PCA's nor a penalty like L21. A
        # multiplier would break that symmetry and send the point round, so γ alone shrinks there.
        terms = objective.terms.items()
        self._multiplies = all(
            isinstance(h, L1) or self._blocks[i].has_units for i, (h, _) in terms
        )

    def _round_kinks(self, here: Evaluation, width: float) -> None:
        """Begin with kinks that are rounded over this share of an entry."""
        bound = self._objective.terms
        self._terms = {i: _Term(*bound[i], here.values[i], width) for i in bound}
        # Near a minimum, the multipliers that best cancel the gradient keep the point there.
        chart = Chart(self._blocks, here.values)
        for _ in range(_BALANCING if width < 0.01 and self._multiplies else 0):
            left = chart.moves(
                chart.gradient(self._plus(here.gradients, lambda t, _: t.multiplier))
            )
            for i, term in self._terms.items():
                term.multiplier = term.multiplier - left[i]
                term.multiplier = term.gradient(here.values[i])

    def _plus(self, tensors: list[Tensor], more: Callable[[_Term, int], Tensor]) -> list[Tensor]:
        terms = self._terms
        return [x + more(terms[i], i) if i in terms else x for i, x in enumerate(tensors)]

    def _zeros(self, values: list[Tensor]) -> list[Tensor]:
        terms = self._terms
        return [terms[i].prox(x) == 0 if i in terms else x != x for i, x in enumerate(values)]

    def zeros_near(self, here: Evaluation) -> list[Tensor]:
        """The entries that a short proximal step would make zero."""
        self._round_kinks(here, 1e-3)
        return self._zeros(here.values)

    def add_to(self, point: Point) -> Point:
        """The point with the envelopes added to its loss."""
        values = point.smooth.values
        hessians = {i: term.hessian(values[i]) for i, term in self._terms.items()}

        def added(moves: list[Tensor]) -> list[Tensor]:
            return [hessians[i](m) if i in hessians else 0 * m for i, m in enumerate(moves)]

        return replace(
            point,
            value=point.value + sum(term.envelope(values[i]) for i, term in self._terms.items()),
            euclidean=self._plus(point.euclidean, lambda term, i: term.gradient(values[i])),
            added=added,
            diagonal=point.chart.flat(added(list(map(torch.ones_like, values)))).abs(),
        )

    def shorten(self, point: Point, move: Tensor, slope: float, gain: float) -> tuple[float, float]:
        """The best share of a move and its gain, given the kinks that a quadratic model misses."""
        assert point.added is not None
        values, moves = point.smooth.values, point.chart.moves(move)
        lines = [(term, values[i], moves[i]) for i, term in self._terms.items()]

        def pull(share: float) -> float:
            return sum(float((term.gradient(x + share * v) * v).sum()) for term, x, v in lines)

        own = float(move @ point.chart.flat(point.added(moves)))
        first, last = pull(0.0), pull(1.0)
        if abs(last - first - own) <= 0.1 * abs(slope):
            return 1.0, gain
        # The loss keeps its quadratic model along the line, and the envelopes are exact.
        linear, quadratic, low, high = slope - first, -2 * (gain + slope) - own, 0.0, 1.0
        for _ in range(40 if linear + quadratic + last > 0 else 0):
            middle = (low + high) / 2
            found = linear + middle * quadratic + pull(middle)
            low, high = (middle, high) if found < 0 else (low, middle)
            if 0 <= found <= 0.05 * abs(slope):
                break
        rise = sum(term.envelope(x + high * v) - term.envelope(x) for term, x, v in lines)
        return high, -rise - high * (linear + high * quadratic / 2)

    def minimize(self, newton: Newton, here: Evaluation, tol: float, width: float) -> Evaluation:
        """A minimum with exact zeros. Kinks are first rounded over ``width`` of an entry."""
        objective = self._objective
        if width >= 0.01 and not all(here.values[i].any() for i in objective.terms):
            newton.begin(here)  # nothing says yet how large the entries will be
            newton.run(0.5, strict=False, most=3)
            here = newton.point.smooth
        self._round_kinks(here, width)
        newton.envelope, gap, rough = self, 1.0, width
        newton.begin(here)
        for _ in range(_ROUNDS):
            # Where the loss is flat, as under a turn of the components, the penalty decides.
            newton.renew(0.01 * abs(objective.value(here) - here.loss) or math.inf)
            newton.run(max(rough, tol / 4), strict=False)
            start, here = here, newton.point.smooth
            gaps = self._plus(
                [0 * x for x in here.values], lambda t, i: t.prox(here.values[i]) - here.values[i]
            )
            before, gap = gap, newton.measure(newton.point.chart.flat(gaps))
            settled = max(gap, newton.distance_to(start.values)) <= tol
            if settled and (exact := self._exact_minimum(newton, tol)) is not None:
                return exact
            newton.place(self._tighten(newton.point, gap > 0.2 * before))
            rough = min(rough, 0.1 * gap)
        raise Stop("stalled")

    def _tighten(self, point: Point, is_slow: bool) -> Evaluation:
        """Bring the envelopes nearer to the penalty, and return the point to go on from."""
        values, chart = point.smooth.values, point.chart
        if self._multiplies:
            for i, term in self._terms.items():
                term.multiplier = term.gradient(values[i])
                term.step /= 5 if is_slow else 1
            return point.smooth
        # What stands for a zero shrinks with γ.
        moves = [-0.9 * x * zeros for x, zeros in zip(values, self._zeros(values), strict=True)]
        for term in self._terms.values():
            term.step /= 10
        return self._objective.evaluate(chart.retract(chart.project(chart.flat(moves))))

    def _exact_minimum(self, newton: Newton, tol: float) -> Evaluation | None:
        """The present point with exact zeros, if that is within ``tol`` of a minimum.

        The least augmented Lagrangian is a lower bound on the objective, which must come near it.
        """
        newton.run(tol / 2)
        objective, values, blocks = self._objective, newton.point.smooth.values, self._blocks
        zeros = self._zeros(values)
        # A plain parameter takes all that the prox makes exact, such as ties and bounds.
        near = [
            self._terms[i].prox(x) if i in self._terms and blocks[i].has_units else x
            for i, x in enumerate(values)
        ]
        exact = objective.evaluate(objective.zeroed(near, zeros))
        newton.distance += newton.distance_to(exact.values)
        excess = abs(objective.value(exact) - newton.point.value)
        kept = not any(x[z].any() for x, z in zip(exact.values, zeros, strict=True))
        return (
            exact
            if kept and newton.distance <= tol and excess <= newton.negligible(max(tol, 1e-13))
            else None
        )
