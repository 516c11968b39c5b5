"""Products with the Riemannian Hessian, in coordinates that make its rows alike in size."""

import enum
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rsto_torch.solving._charts import Block, Chart
from rsto_torch.solving._lanczos import Lanczos
from rsto_torch.solving._objective import Evaluation, Objective

_SAMPLE = 128
_ROUNDS, _PROBES, _ALIKE = 10, 3, 16.0  # of equilibration, which leaves sizes within this ratio


@dataclass(frozen=True)
class Point:
    """The smooth loss at some values, and what is minimised there, which may add to it."""

    smooth: Evaluation
    chart: Chart
    value: float
    euclidean: list[Tensor]
    #: From moves to the changes of the added term's gradients.
    added: Callable[[list[Tensor]], list[Tensor]] | None = None
    #: About the diagonal of that map.
    diagonal: Tensor | None = None

    @functools.cached_property
    def gradient(self) -> Tensor:
        """The Riemannian gradient."""
        return self.chart.gradient(self.euclidean)

    @functools.cached_property
    def bend(self) -> Tensor:
        """For each entry, the size of the curvature that its constraint adds."""
        return self.chart.bend(self.euclidean)


class Product(enum.Enum):
    """How a gradient's rate of change is found, and the power of eps that bounds its error."""

    FORWARD = 1 / 2  # one more gradient: the cheapest
    CENTRAL = 2 / 3  # two, for a loss whose second derivatives are missing or wrong
    EXACT = 1.0


class Hessian:
    """S H S, where the diagonal S is ``scale``. A vector u in these coordinates is the move S u.

    Args:
        objective: The loss.
        blocks: Its parameters' parts of a vector.
        sampled: Whether a sample of the data will do, since no verdict rests on the products.

    Attributes:
        free: Which entries of a vector belong to a block that has units.
        idle: Those of them whose rows were zero when the scale was chosen.
        saturates: Whether the curvature of another was then seen to fade.
    """

    def __init__(self, objective: Objective, blocks: list[Block], sampled: bool) -> None:
        self._objective, self._blocks, data = objective, blocks, objective.data
        sampled = sampled and data.samples >= 8 * _SAMPLE
        self._sample = data.sample(_SAMPLE) if sampled else None
        self.scale = objective.read()[0].real.new_ones(blocks[-1].part.stop)
        self.free = torch.zeros_like(self.scale, dtype=torch.bool)
        for block in blocks:
            self.free[block.part] = block.has_units
        self.idle, self.saturates = torch.zeros_like(self.free), False
        # A difference needs a step, which only our manifolds give beforehand.
        cheap = (sampled or data.is_large) and not (objective.is_single or self.free.any())
        self.product = Product.FORWARD if cheap else Product.EXACT
        self._generator = torch.Generator().manual_seed(0)
        self._extent: tuple[Any, Any, float] = None, None, 0.0  # the last that was asked for

    def sharpen(self) -> bool:
        """Make products more precise, and say whether that was possible."""
        if self.product is Product.FORWARD or self._sample:
            self.product, self._sample = Product.EXACT, None
            return True
        return self._objective.widen()

    def extent(self, point: Point) -> float:
        """The length of the point itself, or of a move that changes the loss by its own size."""
        if self._extent[0] is point and self._extent[1] is self.scale:
            return self._extent[2]
        squares = (point.chart.sizes / self.scale).square()
        parts = (
            squares[b.part].sum() if b.has_units else squares[b.part].max() for b in self._blocks
        )
        has_units = any(block.has_units for block in self._blocks)
        extent = math.sqrt(float(sum(parts)) + has_units * abs(point.value))
        self._extent = point, self.scale, extent
        return extent

    def turn(self, point: Point, move: Tensor) -> float:
        """The longest part of a move on one of our manifolds, relative to the point."""
        turns = point.chart.lengths(move) / point.chart.sizes
        return float(turns.masked_fill(self.free, 0).max())

    def bend(self, point: Point) -> float:
        """The size of the curvature that the constraints add, which may cancel the loss's own."""
        return float((point.bend * self.scale.square()).max())

    def random(self, point: Point) -> Tensor:
        """A tangent vector in no particular direction."""
        options: Any = {"generator": self._generator, "dtype": torch.float64, "device": "cpu"}
        return point.chart.project(torch.randn(len(self.scale), **options).to(self.scale))

    def krylov(self, point: Point, start: Tensor, stiffness: float, floor: float = 0.0) -> Lanczos:
        """The Krylov space of a vector, given what is known of the largest and least curvature."""
        if self._sample:
            smooth = self._objective.evaluate(point.smooth.values, self._sample)
            point = replace(point, smooth=smooth, euclidean=smooth.gradients)

        def times(vector: Tensor) -> Tensor:
            image = self._times(point, vector := self._damped(point, vector))
            if point.chart.is_embedded:
                image += self.scale * point.chart.normal(self.scale * vector, self.scale**-2)
            return self._damped(point, image)

        precision = 4 * self._objective.eps**self.product.value
        stiffness = max(stiffness, self.bend(point))
        return Lanczos(times, point.chart.project, start, precision, stiffness, floor)

    def _damped(self, point: Point, vector: Tensor) -> Tensor:
        """Evens out the added term's curvature, which is very high where a penalty holds a zero."""
        if point.diagonal is None:
            return vector
        return point.chart.project(vector * (1 + point.diagonal * self.scale.square()).rsqrt())

    def move(self, point: Point, vector: Tensor) -> Tensor:
        """The move that a vector of a Krylov space stands for."""
        return self.scale * self._damped(point, vector)

    def gradient(self, point: Point) -> Tensor:
        """The gradient in the coordinates of the Krylov spaces."""
        return self._damped(point, self.scale * point.gradient)

    def _times(self, point: Point, vector: Tensor) -> Tensor:
        """The product with a tangent vector."""
        moves = point.chart.moves(move := self.scale * vector)
        changes = self._changes(point, vector, moves)
        if point.added is not None:
            changes = [c + more for c, more in zip(changes, point.added(moves), strict=True)]
        return self.scale * point.chart.hessian(point.euclidean, moves, changes, move)

    def _changes(self, point: Point, vector: Tensor, moves: list[Tensor]) -> list[Tensor]:
        exact = self._exact(point, moves) if self.product is Product.EXACT else None
        return exact or self._difference(point, vector, moves)

    def _exact(self, point: Point, moves: list[Tensor]) -> list[Tensor] | None:
        try:
            changes = self._objective.differentiate(point.smooth.values, moves, self._sample)
            if all(math.isfinite(float(change.abs().sum())) for change in changes):
                return changes
        except RuntimeError:  # an operation with no second derivative; any other error comes again
            pass
        self.product = Product.CENTRAL
        return None

    def _difference(
        self, point: Point, vector: Tensor, moves: list[Tensor], stretch: float = 1, side: int = 0
    ) -> list[Tensor]:
        """The gradients' rate of change on the ``side`` 1 or -1, or with 0 across both."""
        smooth, forward = point.smooth, self.product is Product.FORWARD
        reach = float(vector.norm()) / (self.extent(point) or 1.0)
        step = 1 / (max(reach, self.turn(point, self.scale * vector)) or 1.0)
        step *= (side or 1) * stretch * self._objective.eps ** (1 / 2 if forward else 1 / 3)

        def at(step: float) -> list[Tensor]:
            values = [x.add(m, alpha=step) for x, m in zip(smooth.values, moves, strict=True)]
            return self._objective.evaluate(values, self._sample).gradients

        one_sided = forward or side != 0
        pairs = zip(at(step), smooth.gradients if one_sided else at(-step), strict=True)
        return [(ahead - behind) / (step if one_sided else 2 * step) for ahead, behind in pairs]

    def check(self, point: Point) -> bool:
        """Use exact products only if they are right here, and say whether that is as before.

        A loss that detaches something may have a right gradient, and a wrong derivative of it.
        """
        if self.product is Product.FORWARD or self._sample:
            return True
        before, self.product = self.product, Product.EXACT
        moves = point.chart.moves(self.scale * (vector := self.random(point)))
        if (exact := self._exact(point, moves)) is None:
            return self.product is before

        def differenced(stretch: float) -> Tensor:
            return point.chart.gradient(self._difference(point, vector, moves, stretch))

        found, first = point.chart.gradient(exact) * self.scale, differenced(1.0) * self.scale
        error = (found - first).norm()
        # A difference has errors of its own, which show when its step is changed.
        differs = error > self._objective.eps ** (1 / 3) * first.norm()
        if differs and error > 30 * (differenced(0.3) * self.scale - first).norm():
            self.product = Product.CENTRAL
        return self.product is before

    def _faded(self, point: Point) -> Tensor:
        """The entries whose curvature is gone a short way off, as on the tail of a sigmoid."""
        moves = point.chart.moves(self.scale * (vector := self.random(point)))
        sides = [self._difference(point, vector, moves, 10, side) for side in (1, -1)]
        *found, expected = (
            (point.chart.flat(changes) * self.scale).abs()
            for changes in (*sides, self._changes(point, vector, moves))
        )
        gone = torch.minimum(*found) < 1e-2 * expected
        return self.free & gone & (expected > 1e-3 * expected.max())

    def is_scaled(self, point: Point) -> bool:
        """Whether the scale matters, as it does not for one parameter on one of our manifolds."""
        return len(self._blocks) > 1 or self._blocks[0].has_units or point.added is not None

    def equilibrate(self, point: Point) -> bool:
        """Choose the scale, after Bradley and Murray, and say whether it has changed much.

        A parameter on one of our manifolds gets one number, which keeps its tangent space.
        """
        before = self.scale
        if not self.is_scaled(point):
            return False
        point = replace(point, added=None)
        for _ in range(_ROUNDS):
            squares = sum(self._times(point, self.random(point)).square() for _ in range(_PROBES))
            assert isinstance(squares, Tensor)
            squares += (point.bend * self.scale.square() * 1e-3).square()
            for block in self._blocks:
                if not block.has_units:
                    squares[block.part] = squares[block.part].mean()
            rows = (squares / _PROBES).sqrt()
            if not (known := (rows > 0) & rows.isfinite()).any():
                break
            usual = rows[known].median()
            odd = known & ((rows / usual).log().abs() > math.log(_ALIKE))
            self.scale = self.scale * torch.where(odd, rows, usual).rsqrt()
            if not (known & ((rows / usual).log().abs() > 2 * math.log(_ALIKE))).any():
                break
        self.idle, self.saturates = self.free & (rows == 0), False
        if (self.free & (self.scale > before * _ALIKE**0.5)).any():
            # Such a curvature says nothing of how far an entry may move.
            self.saturates = bool((faded := self._faded(point)).any())
            self.scale = torch.where(faded | self.idle & faded.any(), before, self.scale)
        if not (changed := bool(((self.scale / before).log().abs() > math.log(_ALIKE) / 2).any())):
            self.scale = before
        return changed
