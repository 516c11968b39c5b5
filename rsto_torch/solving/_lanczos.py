"""A symmetric operator in a Krylov space: its curvatures there, and the steps that they imply."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

_KEPT = 2**23  # numbers of the basis that are stored; later vectors are found again when needed
_LONGEST = 2000
VALLEY = 10  # a margin on the error of the curvature beside a valley

Operator = Callable[[Tensor], Tensor]


class Lanczos:
    """Grows the space of ``start``, H ``start``, H² ``start``, ..., in which H is tridiagonal.

    Args:
        operator: The product with H.
        project: The projection on the subspace in which H acts.
        start: A vector in it.
        precision: The error of a product, relative to the largest curvature.

    Attributes:
        curvatures: The eigenvalues of H in that space, ascending.
        slopes: The parts of ``start`` along their eigenvectors.
        stiffness: The largest curvature that is known.
        floor: The curvature below which rounding decides.
        is_complete: Whether the space can grow no more, since H maps it into itself.
    """

    def __init__(
        self,
        operator: Operator,
        project: Operator,
        start: Tensor,
        precision: float,
        stiffness: float = 0.0,
        floor: float = 0.0,
    ) -> None:
        self._operator, self._project, self._precision = operator, project, precision
        self._start, self.length = start, float(start.norm())
        self._diagonal: list[float] = []
        self._beside: list[float] = []
        self._steps, self._noise = self._run(), 0.0
        self.stiffness, self.floor, self.is_complete = stiffness, floor, not self.length
        self.curvatures = self.slopes = self._vectors = np.zeros(0)

    def _run(self) -> Iterator[tuple[Tensor, float, float]]:
        """Each vector of the basis, with its entries of the tridiagonal matrix."""
        vector, room = self._start / self.length, max(_KEPT // len(self._start), 8)
        before, beside, self._basis = vector, 0.0, vector.new_empty(8, len(vector))
        for count in itertools.count(1):
            if len(self._basis) < count <= room:
                more = min(len(self._basis), room - len(self._basis))
                self._basis = torch.cat([self._basis, vector.new_empty(more, len(vector))])
            if count <= room:
                self._basis[count - 1] = vector
            image, basis = self._operator(vector), self._basis[:count]
            along = image @ vector
            image = image.addcmul(along, vector, value=-1).add_(before, alpha=-beside)
            # Exact products would leave nothing along the earlier vectors.
            errors = basis @ image
            image = self._project(image.addmv_(basis.T, errors, alpha=-1))
            image = image.addmv_(basis.T, basis @ image, alpha=-1)
            diagonal, noise, beside = torch.stack(
                [along, errors.abs().max(), image.norm()]
            ).tolist()
            self._noise = max(self._noise, noise)
            yield vector, diagonal, beside
            before, vector = vector, image / beside

    def grow(self) -> bool:
        """Add an eighth to the space, and say whether that was possible."""
        if self.is_complete or len(self._diagonal) >= _LONGEST:
            return False
        for _, diagonal, beside in itertools.islice(self._steps, 1 + len(self._diagonal) // 8):
            if not math.isfinite(diagonal + beside):
                raise FloatingPointError("A product with the Hessian is not finite.")
            self._diagonal.append(diagonal)
            self._beside.append(beside)
            self.floor = max(self.floor, 2 * self._noise)
            self.allow_for(max(abs(diagonal), beside))
            if beside <= 1e-4 * self._precision * self.stiffness:
                self.is_complete = True
                break
        matrix = np.diag(self._diagonal) + np.diag(self._beside[:-1], -1)
        self.curvatures, self._vectors = np.linalg.eigh(matrix)
        self.slopes = self.length * self._vectors[0]
        return True

    @property
    def softest(self) -> float:
        """The least size of a curvature that is above the floor."""
        sizes = abs(self.curvatures)
        return float(sizes[sizes > self.floor].min(initial=math.inf))

    def is_coarse(self, margin: float) -> bool:
        """Whether some curvature is within this factor of the floor."""
        return bool((abs(self.curvatures) <= margin * self.floor).any())

    def allow_for(self, stiffness: float) -> None:
        """Raise the floor to what a curvature that was found elsewhere implies."""
        self.stiffness = max(self.stiffness, stiffness)
        self.floor = max(self.floor, self._precision * self.stiffness)

    def _resolved(self) -> np.ndarray:
        return np.where(abs(self.curvatures) <= self.floor, self.floor, self.curvatures)

    def residual(self, shift: float) -> float:
        """The share of ``start`` that solving with ``H + shift`` in this space leaves over."""
        if self.is_complete or not self._diagonal:
            return float(not self.is_complete)
        ratios = np.array(self._beside) / (self._resolved() + shift)
        return math.exp(min(np.log(ratios).sum(), 50.0))

    def share_below(self, curvature: float) -> float:
        """A bound on the share of ``start`` along curvatures below this, which is below all found.

        The Lanczos polynomial has its roots at those, so it only grows in size from there down.
        """
        if self.is_complete:
            return 0.0
        return math.exp(min(np.log(self._beside / (self.curvatures - curvature)).sum(), 0.0))

    def vector(self, parts: np.ndarray) -> Tensor:
        """The vector that has these parts along the eigenvectors."""
        if not len(parts):
            return torch.zeros_like(self._start)
        weights = torch.from_numpy(self._vectors @ parts).to(self._start)
        if len(weights) <= len(self._basis):
            return weights @ self._basis[: len(weights)]
        again = Lanczos(self._operator, self._project, self._start, self._precision)._run()
        total = torch.zeros_like(self._start)
        for weight, (vector, _, _) in zip(weights, again, strict=False):
            total += weight * vector
        return total

    def step(self, radius: float, extent: float, damping: float = 0.0) -> tuple[np.ndarray, float]:
        """The parts of ``-(H + shift)⁻¹ start``, and the least shift that keeps it in the radius.

        The shift makes H safely positive, and is at least ``damping`` times ``start`` over the
        point's ``extent``. Beside a valley of minima, the curvature along it errs by about that
        much. A direction that has no more, and whose slope is a rounding error, gets no part.
        """
        sizes, error = self._resolved(), self.length / (extent or 1.0)
        level = abs(self.slopes) <= self.floor * extent
        slopes = np.where(level & (abs(sizes) <= max(self.floor, VALLEY * error)), 0.0, self.slopes)
        shift = max(-1.25 * sizes.min(initial=0), 0.0 if self.floor else 1e-100) + damping * error
        if not slopes.any():
            return slopes, shift
        shift = max(float((abs(slopes) / radius - sizes).max()), shift)
        for _ in range(50):  # Newton's method on 1 / length, as Moré and Sorensen advise
            parts = -slopes / (sizes + shift)
            if (length := math.sqrt(parts @ parts)) <= 1.01 * radius:
                break
            shift += (length / radius - 1) / ((parts / length) ** 2 @ (1 / (sizes + shift)))
        return parts, shift

    def gain(self, parts: np.ndarray) -> float:
        """By how much the quadratic model falls over a step."""
        return -float(parts @ (self.slopes + self.curvatures * parts / 2))
