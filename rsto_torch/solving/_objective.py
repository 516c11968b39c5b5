"""The problem's loss, its derivatives and its penalty, scaled so that units cannot matter."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rsto_torch.manifolds._linalg import in_double
from rsto_torch.manifolds._space import MatrixSpace
from rsto_torch.optim._groups.checks import bind_penalty, geometry_in
from rsto_torch.optim._replay.side_effects import Buffers
from rsto_torch.problems import LowRankCompletion, RobustCompletion
from rsto_torch.prox import L1, L21, Penalty
from rsto_torch.solving._data import Data, NoData
from rsto_torch.solving._promote import Promote, widened
from rsto_torch.sparsity import _set_zeros

_DETACHED = "The loss does not depend on its parameters. Use these very tensors, and do not detach."

Batches = Iterable[tuple[Any, int]]


class BudgetSpent(Exception):
    """The run may take no more gradients."""


class Evaluation(NamedTuple):
    """The parameters' values, the smooth loss there and its gradients, in double precision."""

    values: list[Tensor]
    loss: float
    gradients: list[Tensor]

    @property
    def is_finite(self) -> bool:
        """Whether the loss and the gradients are."""
        return math.isfinite(self.loss) and all(g.isfinite().all() for g in self.gradients)


class _Scaled:
    """A user's penalty, times a number."""

    def __init__(self, penalty: Any, factor: float) -> None:
        self._penalty, self._factor = penalty, factor
        if hasattr(penalty, "prox_jacobian"):
            self.prox_jacobian = lambda z, step, d: penalty.prox_jacobian(z, step * factor, d)

    def __call__(self, x: Tensor) -> Tensor:
        return self._penalty(x) * self._factor

    def prox(self, z: Tensor, step: Any) -> Tensor:
        return self._penalty.prox(z, step * self._factor)


class Objective:
    """Evaluates ``factor`` times the problem, and counts the passes that it spends.

    Attributes:
        params: The parameters that steps move.
        covered: The parameters under the penalty.
        terms: By position, the penalty on each of those and the shape in which it takes them.
        budget: The passes after which an evaluation raises `BudgetSpent`.
        wide: Whether single-precision parameters are being held in double precision.
        is_affine: Whether autograd has shown that the gradient is constant.
    """

    factor, budget, wide, is_affine = 1.0, math.inf, False, False
    terms: dict[int, tuple[Any, tuple[int, ...]]]

    def __init__(self, problem: nn.Module, params: list[Tensor], data: Data, given: bool) -> None:
        self._storage = [(p, p.data) for p in params]
        # Each outlier belongs to one sample, so steps would be slow to fit what a solve can.
        self._fits = not given and len(params) == 2 and type(problem) is RobustCompletion
        self._fits = self._fits and type(problem.penalty) is L1
        if self._fits:
            params = [p for p in params if p is not problem.outliers]
        self.problem, self.params, self.data, self._evaluations = problem, params, data, 0
        self._graph: tuple[list[Tensor], Sequence[Tensor | None]] | None = None
        self.penalty: Penalty | None = getattr(problem, "penalty", None)
        for p in (p for p in params if geometry_in({}, p).learns):
            raise ValueError(
                f"solve and minimize cannot train the learnt size of a weight on the {p.manifold}. "  # type: ignore[attr-defined]
                "Pass None in the place of 'learn', or train it with RiemannianMuon."
            )
        if any(geometry_in({}, p).space.isotropic for p in params):
            raise ValueError(
                "solve and minimize need a smooth manifold, and a SpectralBall has an edge. Use "
                "RSGD, RiemannianAdam or RiemannianMuon."
            )
        curved = [p for p in params if geometry_in({}, p).space.kind != "euclidean"]
        named: Any = getattr(problem, "penalized", curved or params)
        named = {id(p) for p in ([named] if isinstance(named, Tensor) else named)}
        if not named <= {id(p) for p in (*problem.parameters(), *params)}:
            raise ValueError(
                "problem.penalized must list parameters of the problem, and no copies."
            )
        self.covered = {p for p in params if id(p) in named and self.penalty is not None}
        self._bind()

    def _bind(self) -> None:
        self.terms = {}
        for index, parameter in enumerate(self.params):
            if parameter in self.covered:
                geometry, shape = geometry_in({}, parameter), tuple(parameter.shape)
                matrices = issubclass(geometry.space, MatrixSpace) and geometry.ndim > 2
                penalty = bind_penalty({"prox": self.penalty}, parameter, geometry)
                self.terms[index] = penalty, geometry.layout(shape)[:3] if matrices else (1, *shape)

    @property
    def passes(self) -> float:
        """The gradients and Hessian products so far, over the number of samples."""
        return self._evaluations / max(self.data.samples, 1)

    @property
    def eps(self) -> float:
        """The precision in which the loss is computed."""
        return max(torch.finfo(p.dtype).eps for p in self.params)

    @property
    def is_single(self) -> bool:
        """Whether that is single precision."""
        return self.eps > 1e-10

    @property
    def has_room(self) -> bool:
        """Whether the budget allows another pass."""
        return self.passes + 1 <= self.budget

    def value(self, here: Evaluation) -> float:
        """The loss plus the penalty."""
        terms = self.terms.items()
        return here.loss + sum(float(h(here.values[i].reshape(shape))) for i, (h, shape) in terms)

    def zeroed(self, values: list[Tensor], zeros: list[Tensor]) -> list[Tensor]:
        """The nearest values on the manifolds that have these zeros, where there are such."""
        values = list(values)
        for i in self.terms:
            point: Any = values[i].clone()
            point.manifold = getattr(self.params[i], "manifold", None)
            _set_zeros(point, zeros[i])
            values[i] = point.detach()
        return values

    def rescale(self, here: Evaluation) -> Evaluation:
        """Bring this loss to about 1, by a power of two, which rounds nothing."""
        if abs(here.loss) > 1e-300:
            self.factor = 2.0 ** -round(math.log2(abs(here.loss)))
        if type(self.penalty) in (L1, L21):  # which keep their fast solvers
            scaled: Any = copy.copy(self.penalty)
            scaled.mu, self.penalty = scaled.mu * self.factor, scaled
        elif self.penalty is not None:
            self.penalty = _Scaled(self.penalty, self.factor)
        self._bind()
        gradients = [gradient * self.factor for gradient in here.gradients]
        return Evaluation(here.values, here.loss * self.factor, gradients)

    def widen(self) -> bool:
        """Go over to double precision, and say whether that is a change and the loss allows it."""
        if not self.is_single or any(p.is_mps for p in self.params):
            return False
        for parameter, _ in self._storage:
            parameter.grad, parameter.data = None, widened(parameter.data)
        self.wide, self.data.dtype, self._graph = True, self.params[0].dtype, None
        try:
            with torch.no_grad():
                self.loss(next(self.data.whole())[0])
        except (RuntimeError, TypeError) as error:
            if not isinstance(error, torch.linalg.LinAlgError):
                self.narrow()
        return self.wide

    def adopt(self, buffer: Tensor) -> None:
        """Hold a buffer in the precision of the parameters."""
        self._storage.append((buffer, buffer.data))
        buffer.data = widened(buffer.data) if self.wide else buffer.data

    def narrow(self) -> None:
        """Put the present values back into the parameters' own memory and dtype."""
        for parameter, own in self._storage if self.wide else ():
            parameter.grad, parameter.data = None, own.copy_(parameter.data)
        self.wide, self.data.dtype, self._graph = False, self.params[0].dtype, None

    def read(self) -> list[Tensor]:
        """A copy of the parameters."""
        return [in_double(p.data).clone(memory_format=torch.contiguous_format) for p in self.params]

    @torch.no_grad()
    def write(self, values: list[Tensor]) -> None:
        """Set the parameters."""
        self._graph = None
        for parameter, value in zip(self.params, values, strict=True):
            parameter.copy_(value)

    def loss(self, batch: Any) -> Tensor:
        """The problem's own loss."""
        problem: Any = self.problem
        fitted = problem._fit_outliers(batch, self.data.samples) if self._fits else None
        with Promote() if self.wide else contextlib.nullcontext():
            loss = problem(batch) if fitted is None else problem(batch) + fitted
        if not isinstance(loss, Tensor) or loss.numel() != 1 or loss.is_complex():
            found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
            raise ValueError(f"The loss must be one real number, as a tensor: got {found}.")
        if torch.is_grad_enabled() and not loss.requires_grad:
            raise ValueError(_DETACHED)
        return loss.reshape(())

    @torch.no_grad()
    def settle(self) -> None:
        """Make the outliers those of the present point."""
        for batch, _ in self.data.whole() if self._fits else ():
            self.loss(batch)

    @torch.enable_grad()
    def backward(self, batch: Any, size: int) -> Tensor:
        """A step's closure."""
        self._evaluations += size
        (loss := self.loss(batch) * self.factor).backward(inputs=self.params)
        return loss.detach()

    def evaluate(self, values: list[Tensor], batches: Batches | None = None) -> Evaluation:
        """The mean loss and its gradients at these values, over all data or over these batches."""
        total: Any = 0.0

        def gradients(batch: Any, size: int) -> Sequence[Tensor | None]:
            nonlocal total
            loss = self.loss(batch) * self.factor
            total = total + in_double(loss.detach()) * size  # which is read once, at the end
            found = torch.autograd.grad(loss, self.params, allow_unused=True)
            if all(gradient is None for gradient in found):
                raise ValueError(_DETACHED)
            return found

        self.write(values)
        means, count = self._mean(gradients, batches)
        return Evaluation(values, float(total) / count, means)

    def differentiate(
        self, values: list[Tensor], moves: list[Tensor], batches: Batches | None = None
    ) -> list[Tensor]:
        """The Euclidean Hessian times these moves, by differentiating twice."""

        def product(batch: Any, size: int) -> Sequence[Tensor | None]:
            if self._graph is not None:
                first = self._graph[1]
            else:
                loss, problem = self.loss(batch), self.problem
                if type(problem) is LowRankCompletion:
                    loss = loss + problem._curvature(batch)
                loss = loss * self.factor
                first = torch.autograd.grad(loss, self.params, create_graph=True, allow_unused=True)
            if keep := isinstance(self.data, NoData):  # a graph over data would hold all of it
                self._graph = values, first
            every = zip(first, moves, strict=True)
            pairs = [(g, m.to(g)) for g, m in every if g is not None and g.requires_grad]
            self.is_affine = not pairs
            if not pairs:
                return [None] * len(moves)
            outputs, weights = zip(*pairs, strict=True)
            return torch.autograd.grad(outputs, self.params, weights, keep, allow_unused=True)

        if self._graph is None or self._graph[0] is not values:
            self.write(values)
        return self._mean(product, batches)[0]

    @torch.enable_grad()
    def _mean(
        self, function: Callable[[Any, int], Sequence[Tensor | None]], batches: Batches | None
    ) -> tuple[list[Tensor], int]:
        if not self.has_room:
            raise BudgetSpent
        sums = [in_double(torch.zeros_like(p.data)) for p in self.params]
        count, buffers = 0, Buffers(self.problem)
        try:
            for batch, size in batches or self.data.whole():
                self._evaluations, count = self._evaluations + size, count + size
                for running, term in zip(sums, function(batch, size), strict=True):
                    if term is not None:
                        running.add_(term.to(running.device), alpha=size)
        finally:
            buffers.restore()
        return [running.div_(count) for running in sums], count
