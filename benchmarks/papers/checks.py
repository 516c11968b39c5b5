"""R-SVRG run to convergence at full size, against solutions that owe nothing to the library."""

import dataclasses

import numpy as np
from torch import nn

import rsto_torch as rsto
from benchmarks.papers import recipes, tasks
from benchmarks.papers.claims import Note
from benchmarks.papers.methods import periodic
from benchmarks.papers.runs import Method, Task, train
from benchmarks.papers.study import Source
from rsto_torch.problems import ObservedMatrix


def _solve(task: Task, lr: float, **options: bool) -> nn.Module:
    method = Method("R-SVRG", lambda run: periodic(rsto.RSVRG, run, lr * task.step, **options))
    return train(task, method, {}, 0, [mark / 10 for mark in range(1, 10)])[1]


def centroid(source: Source) -> Note:
    """The affine-invariant distance from pyriemann's ``mean_riemann``."""
    from pyriemann.geometry.distance import distance_riemann

    if source.x is None:
        matrices = recipes.spd_matrices(source.size(1000), 3)
    else:
        matrices = recipes.covariances(source.rows())
    batch = len(matrices) // 10 + 1
    task = tasks.centroid("", matrices.to(source.device), passes=45, batch=batch, period=10)
    # The gap is lost to rounding before the distance is, so it must not end the run.
    model = _solve(dataclasses.replace(task, figure=lambda model: 1.0), 0.2)
    ours, theirs = model.centroid.detach().cpu().numpy(), task.facts["solution"].numpy()
    distance = float(distance_riemann(ours, theirs))
    return distance < 1e-6, f"distance {distance:.0e} on {task.description}"


def recovery(source: Source) -> Note:
    """The largest error on held-out entries of the noiseless matrix, of unit mean square."""
    parts = recipes.low_rank_entries(source.size(5000, 100), source.size(500), 5)
    known, test = (tasks.moved(part, source.device) for part in parts)
    budget = {"passes": source.size(150, 6), "batch": len(known) // 50, "period": 50}
    task = tasks.completion("", known, test, 5, 1e-17, **budget)
    model = _solve(task, 0.25, sgd_first_period=True)
    error = tasks.held_out_error(model, known, test).abs().max().item()
    return error < 1e-6, f"largest error {error:.0e} on {task.description}"


def ratings(source: Source) -> Note:
    """The held-out error on all of a file's ratings, beside that of alternating least squares."""
    parts = recipes.split_ratings(source.rows())
    known, test = (tasks.moved(part, source.device) for part in parts)
    budget = {"passes": 9, "batch": len(known) // 100 + 1, "period": 100}
    task = tasks.completion("", known, test, 5, 0, **budget)
    errors = tasks.held_out_error(_solve(task, 1), known, test)
    ours, theirs = errors.square().mean().item(), _alternating_least_squares(*parts, 5)
    scaled = errors.abs().mean().item() / (known.values.max() - known.values.min()).item()
    figures = f"test MSE {ours:.2f} (NMAE {scaled:.4f}) against {theirs:.2f}"
    return ours < 1.01 * theirs, f"{figures} on {task.description}"


def _alternating_least_squares(known: ObservedMatrix, test: ObservedMatrix, rank: int) -> float:
    """The test MSE after 15 sweeps from the SVD, in dense NumPy."""
    values, mask = np.zeros(known.shape), np.zeros(known.shape)
    values[known.rows, known.columns], mask[known.rows, known.columns] = known.values, 1

    def fit(values: np.ndarray, mask: np.ndarray, other: np.ndarray) -> np.ndarray:
        grams = mask @ np.einsum("ia,ib->iab", other, other).reshape(len(other), -1)
        grams = grams.reshape(-1, rank, rank) + 1e-10 * np.eye(rank)
        return np.linalg.solve(grams, (values @ other)[..., None])[..., 0]

    items = np.linalg.svd(values, full_matrices=False)[2][:rank].T
    for _ in range(15):
        items = fit(values.T, mask.T, fit(values, mask, items))
    predicted = (fit(values, mask, items)[test.rows] * items[test.columns]).sum(1)
    return float(np.mean((predicted - test.values.numpy()) ** 2))
