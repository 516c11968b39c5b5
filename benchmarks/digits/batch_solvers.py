"""The peers that read all the data in each iteration."""

import contextlib
import time

import numpy as np
import pymanopt
import torch

from benchmarks.digits.task import RANK, TARGET, Task
from benchmarks.harness.runner import Point

_MOST_PASSES = 1000


class _Finished(Exception):
    """pymanopt has no callback that stops a run."""


class _Objective:
    """Minus the explained variance. A product with the data is half a pass; none is repeated."""

    def __init__(self, task: Task) -> None:
        self._task, self._data = task, task.samples.numpy()
        self._point = self._scores = self._gradient = None
        self._passes = self._seconds = 0.0
        self.reached = Point(0.0, 0.0, 1.0)
        self._start = time.perf_counter()

    def _forward(self, basis: np.ndarray) -> np.ndarray:
        self._passes += 0.5
        return basis.T @ self._data.T

    def _backward(self, scores: np.ndarray) -> np.ndarray:
        self._passes += 0.5
        return (scores @ self._data).T * (-2 / len(self._data))

    def _visit(self, basis: np.ndarray) -> np.ndarray:
        if not np.array_equal(basis, self._point):
            self._seconds += time.perf_counter() - self._start
            self.reached = Point(self._passes, self._seconds, self._task.score(torch.tensor(basis)))
            if self.reached.figure <= TARGET or self._passes >= _MOST_PASSES:
                raise _Finished
            self._start = time.perf_counter()
            self._point, self._scores, self._gradient = basis.copy(), self._forward(basis), None
        return self._scores

    def cost(self, basis: np.ndarray) -> float:
        return -np.square(self._visit(basis)).sum() / len(self._data)

    def gradient(self, basis: np.ndarray) -> np.ndarray:
        scores = self._visit(basis)
        if self._gradient is None:
            self._gradient = self._backward(scores)
        return self._gradient

    def hessian(self, basis: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._backward(self._forward(direction))


def with_pymanopt(task: Task, solver: str, seed: int) -> Point:
    """Run ``pymanopt.optimizers.<solver>`` with its defaults, from the start that ours have."""
    start = task.model(seed).basis.detach().numpy()
    manifold = pymanopt.manifolds.Grassmann(*start.shape)
    optimizer = getattr(pymanopt.optimizers, solver)(verbosity=0, min_gradient_norm=1e-12)
    objective, function = _Objective(task), pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        function(lambda basis: objective.cost(basis)),
        euclidean_gradient=function(lambda basis: objective.gradient(basis)),
        euclidean_hessian=function(lambda basis, direction: objective.hessian(basis, direction)),
    )
    with contextlib.suppress(_Finished):
        optimizer.run(problem, initial_point=start)
    return objective.reached


def with_eigh(task: Task) -> Point:
    """Form the covariance and decompose it. numpy computes only half of a symmetric product."""
    data, start = task.samples.numpy(), time.perf_counter()
    vectors = np.linalg.eigh(data.T @ data).eigenvectors[:, -RANK:]
    return Point(1.0, time.perf_counter() - start, task.score(torch.tensor(vectors)))
