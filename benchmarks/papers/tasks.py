"""Each problem as a task: its model, its starting point and the figure that the papers plot."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.data import DataError
from benchmarks.papers import gradients, recipes
from benchmarks.papers.runs import Task
from rsto_torch import problems
from rsto_torch.problems import ObservedMatrix
from rsto_torch.problems.observed import Entries

GAP = "optimality gap"


def _drawn(problem: Any, data: Tensor | ObservedMatrix, *sizes: float, default: Any = None) -> Any:
    """Starting points are drawn on the CPU, so that a seed means the same on every device."""
    device = data.device if isinstance(data, Tensor) else data.values.device

    def build(generator: torch.Generator, manifold: Any = None) -> nn.Module:
        manifold = default if manifold is None else manifold
        model = problem(*sizes, manifold=manifold, dtype=torch.float64, generator=generator)
        return model.to(device)

    return build


def _sizes(data: Tensor | ObservedMatrix, rank: int) -> str:
    count, features = data.shape
    if rank >= min(count, features):
        raise DataError(f"x has {count} samples of {features} features; rank {rank} needs more.")
    return f"{count} × {features}, rank {rank}"


def moved(observed: ObservedMatrix, device: torch.device) -> ObservedMatrix:
    """Return the same entries on a device."""
    parts = (part.to(device) for part in (observed.rows, observed.columns, observed.values))
    return ObservedMatrix(*parts, observed.shape)


def pca(name: str, samples: Tensor, rank: int, manifold: Any = None, **budget: Any) -> Task:
    """PCA, with the gap to the eigenvalues' optimum."""
    description, covariance = _sizes(samples, rank), samples.T @ samples / len(samples)
    explained = covariance.trace().item() - recipes.pca_optimum(samples, rank)

    def gap(model: nn.Module) -> float:
        return explained - (covariance @ model.basis * model.basis).sum().item()

    build = _drawn(
        partial(problems.PCA, center=False), samples, samples.shape[1], rank, default=manifold
    )
    budget.update(gradient=gradients.pca)
    return Task(name, description, samples, build, gap, GAP, 1e-13, **budget)


def sparse_pca(name: str, samples: Tensor, rank: int, mu: float, **budget: Any) -> Task:
    """Sparse PCA, with the whole objective as its figure."""
    description = f"{_sizes(samples, rank)}, μ = {mu}"
    covariance = samples.T @ samples / len(samples)

    def objective(model: nn.Module) -> float:
        explained = (covariance @ model.basis * model.basis).sum()
        return (covariance.trace() - explained + model.penalty(model.basis)).item()

    build = _drawn(partial(problems.SparsePCA, center=False), samples, samples.shape[1], rank, mu)
    budget.update(gradient=gradients.pca)
    return Task(name, description, samples, build, objective, "objective", 0, **budget)


def ica(name: str, matrices: Tensor, **budget: Any) -> Task:
    """Joint diagonalisation of matrices of mean squared norm 1. It has many local minima."""
    count, size, _ = matrices.shape

    def rest(model: nn.Module) -> float:
        return 1 + model(matrices).item()

    build = _drawn(problems.JointDiagonalization, matrices, size)
    description = f"{count} matrices, {size} × {size}"
    budget.update(gradient=gradients.ica)
    return Task(name, description, matrices, build, rest, "off-diagonal share", 0, **budget)


def centroid(name: str, matrices: Tensor, default: Any = None, **budget: Any) -> Task:
    """The centroid, started at one of the matrices, with the gap to pyriemann's solution."""
    from pyriemann.geometry.mean import mean_riemann

    count, size, _ = matrices.shape

    def at(point: Tensor, manifold: Any = None) -> nn.Module:
        model = problems.SPDCentroid(size, manifold=manifold, dtype=point.dtype)
        model.centroid.detach().copy_(point)
        return model.to(matrices.device)

    def build(generator: torch.Generator, manifold: Any = None) -> nn.Module:
        start = matrices[int(torch.randint(count, (), generator=generator))]
        return at(start, default if manifold is None else manifold)

    solution = torch.from_numpy(mean_riemann(matrices.cpu().numpy(), tol=1e-10, maxiter=200))
    optimum = at(solution)(matrices).item()

    def gap(model: nn.Module) -> float:
        return model(matrices).item() - optimum

    description, facts = f"{count} matrices, {size} × {size}", {"solution": solution}
    budget.update(facts=facts | budget.get("facts", {}))
    budget.update(gradient=gradients.centroid)
    return Task(name, description, matrices, build, gap, GAP, 1e-12, **budget)


def held_out_error(model: nn.Module, train: ObservedMatrix, test: ObservedMatrix) -> Tensor:
    """Each test entry's prediction, from the training entries of its row, less its value."""
    return model.predict(train[:], test.rows, test.columns) - test.values


def completion(
    name: str, train: ObservedMatrix, test: ObservedMatrix, rank: int, floor: float, **budget: Any
) -> Task:
    """Completion, with the mean squared error on held-out entries as its figure."""

    def error(model: nn.Module) -> float:
        return held_out_error(model, train, test).square().mean().item()

    build = _drawn(problems.LowRankCompletion, train, train.shape[1], rank)
    description = f"{_sizes(train, rank)}, {len(train.values)} known"
    budget.update(step=_completion_step(train), gradient=_completion_gradient(train, rank))
    return Task(name, description, train, build, error, "test MSE", floor, **budget)


def completion_gap(
    name: str, train: ObservedMatrix, rank: int, manifold: Any, **budget: Any
) -> Task:
    """Completion, with the gap to the training loss that L-BFGS reaches, over the data's energy."""
    description = f"{_sizes(train, rank)}, {len(train.values)} known"
    build = _drawn(problems.LowRankCompletion, train, train.shape[1], rank, default=manifold)
    everything, energy = train[:], train.values.square().sum().item() / len(train)
    dense = train.values.new_zeros(train.shape).index_put((train.rows, train.columns), train.values)
    free = torch.linalg.svd(dense, full_matrices=False).Vh[:rank].T.contiguous().requires_grad_()
    solver = torch.optim.LBFGS(
        [free], max_iter=300, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
    )
    probe = build(torch.Generator())

    def closure() -> Tensor:
        solver.zero_grad()
        basis = {"basis": torch.linalg.qr(free).Q}
        loss = torch.func.functional_call(probe, basis, (everything,)) / energy
        loss.backward()
        return loss

    solver.step(closure)
    optimum = closure().item()

    def gap(model: nn.Module) -> float:
        return model(everything).item() / energy - optimum

    budget.update(step=_completion_step(train), gradient=_completion_gradient(train, rank))
    return Task(name, description, train, build, gap, GAP, 1e-11, **budget)


class _ByEntries(problems.RobustCompletion):
    """A sample is one known entry. As in the paper, the coefficients fit all, and are free."""

    everything: Entries
    parts: tuple[Tensor, Tensor, Tensor]

    def forward(self, positions: Tensor) -> Tensor:
        rows, columns, values = (part[positions] for part in self.parts)
        coefficients = self.coefficients(self.everything)
        fitted = (self.basis.index_select(0, columns) * coefficients[rows]).sum(1)
        misses = fitted + self.outliers.index_select(0, positions) - values
        return misses.square().mean() * (len(self.outliers) / (2 * len(coefficients)))


def robust_completion(name: str, train: ObservedMatrix, rank: int, mu: float, **more: Any) -> Task:
    """Robust completion on batches of entries, with the whole objective as its figure."""
    description = f"{_sizes(train, rank)}, {len(train.values)} known, μ = {mu}"
    on_cpu, everything = moved(train, torch.device("cpu")), train[:]
    closed_form = gradients.RobustByEntries(on_cpu)

    def build(generator: torch.Generator, manifold: Any = None) -> nn.Module:
        model = _ByEntries(on_cpu, rank, mu, manifold=manifold, generator=generator)
        model.everything, model.parts = everything, (train.rows, train.columns, train.values)
        return model.to(train.values.device)

    def objective(model: nn.Module) -> float:
        return closed_form.loss(model) + model.penalty(model.outliers).item()

    more.update(step=_completion_step(train), gradient=closed_form)
    return Task(name, description, everything.positions, build, objective, "objective", 0, **more)


def _completion_gradient(train: ObservedMatrix, rank: int) -> Any:
    """The dense form pays only where many entries are known."""
    full = len(train.values) >= 0.05 * train.shape[0] * train.shape[1]
    return gradients.completion if full and train[:].counts.min() > rank else None


def _completion_step(train: ObservedMatrix) -> float:
    """The loss's curvature is of the order of a row's known energy."""
    return 2 * len(train) / train.values.square().sum().item()
