"""The papers' baselines that are not optimizers of the library."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

import rsto_torch as rsto
from benchmarks.papers.runs import Closure, Run


def _evaluate(parameter: Tensor, point: Tensor, closure: Closure) -> tuple[float, Tensor]:
    """The loss and Euclidean gradient at a trial point. The parameter keeps its value."""
    kept = parameter.detach().clone()
    parameter.detach().copy_(point)
    parameter.grad = None
    try:
        return closure().item(), parameter.grad
    finally:
        parameter.detach().copy_(kept)


def steepest_descent(run: Run, lr: float) -> Iterator[None]:
    """Full gradients, and halving of the step until Armijo's test passes.

    The next search starts at 1.2 times the accepted step. Each trial point costs one pass, which
    also gives the next gradient.
    """
    (parameter,), full = run.parameters, run.full()
    point, manifold = parameter.detach(), parameter.manifold
    loss, euclidean = _evaluate(parameter, point, full)
    while True:
        gradient = manifold.egrad2rgrad(point, euclidean)
        slope = manifold.inner(point, gradient).item()
        while True:
            trial = manifold.retr(point, -lr * gradient)
            trial_loss, euclidean = _evaluate(parameter, trial, full)
            if trial_loss <= loss - 1e-4 * lr * slope:
                break
            lr /= 2
        point.copy_(trial)
        loss, lr = trial_loss, 1.2 * lr
        yield


def manpg(run: Run, lr: float, tol: float = 1e-4) -> Iterator[None]:
    """ManPG: the full gradient's proximal direction at step ``lr``, halved until F falls enough.

    It ends when the direction's root mean square, over ``lr``, is under ``tol``.
    """
    (parameter,), full, penalty = run.parameters, run.full(), run.model.penalty
    point, polar, multiplier = parameter.detach(), rsto.Stiefel(retraction="polar"), None
    loss, euclidean = _evaluate(parameter, point, full)
    while True:
        result = rsto.tangent_prox(point, euclidean, lr, penalty, warm_start=multiplier)
        length, multiplier = result.direction.square().sum().item(), result.multiplier
        if length / lr**2 < tol**2 * point.numel():
            return
        objective, share = loss + penalty(point).item(), 1.0
        while True:
            trial = polar.retr(point, share * result.direction)
            loss, euclidean = _evaluate(parameter, trial, full)
            if loss + penalty(trial).item() < objective - share * length / (2 * lr):
                break
            share /= 2
        point.copy_(trial)
        yield


def grouse_update(basis: np.ndarray, known: np.ndarray, values: np.ndarray, step: float) -> None:
    """Turn the basis, in place, along the geodesic that best fits one partly known sample."""
    part = basis[known]
    if len(known) <= basis.shape[1]:
        return  # The sample is fitted exactly.
    weights = np.linalg.solve(part.T @ part, values @ part)
    residual = values - part @ weights
    size, miss = math.sqrt(weights @ weights), math.sqrt(residual @ residual)
    angle = step * size * miss
    if 0 < angle < math.pi / 2:
        turn = basis @ (weights * ((math.cos(angle) - 1) / size))
        turn[known] += residual * (math.sin(angle) / miss)
        basis += turn[:, None] * (weights / size)


def grouse(run: Run, lr: float) -> Iterator[None]:
    """Grouse with the step lr / k. It takes one sample at a time, in NumPy on any device."""
    data, (parameter,) = run.task.data, run.parameters
    edges = data[:].counts.cumsum(0)[:-1].tolist()
    known, values = (np.split(part.cpu().numpy(), edges) for part in (data.columns, data.values))
    basis, count = parameter.detach().cpu().numpy().copy(), itertools.count(1)
    while True:
        run.charge(run.task.batch)
        for row in torch.randint(run.samples, (run.task.batch,), generator=run.generator).tolist():
            grouse_update(basis, known[row], values[row], lr / next(count))
        parameter.detach().copy_(torch.from_numpy(basis))
        yield
