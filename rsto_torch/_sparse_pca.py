"""Sparse orthonormal loadings, by the alternating direction method of multipliers.

A basis U with orthonormal columns and a sparse copy of it are drawn together. The variance depends
on U's span alone. So each iteration takes a power step for the span, and then turns the basis
within it by Procrustes' rule, which no large eigenvalue slows down. It costs one product with the
covariance, and time that is linear in the features.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from rsto_torch.manifolds._linalg import sym
from rsto_torch.sparsity import _multiplier

#: Iterations over which the threshold rises. A sudden one would freeze a poor choice of zeros.
_RAMP = 40
#: The pull between the two copies, over the multiplier's normal part. Below 2 they drift apart.
_STIFFNESS = 3.0
#: Once entries are kept whole or not at all, the pull begins this much weaker.
_RELEASE = 0.1
#: It grows by this factor, so that the choice of zeros comes to an end.
_GROWTH = 1.025
_SPARE, _POWER_STEPS = 10, 7  # of the search for the principal axes
_ROUNDS = 80  # of the last projection, by when it has given up every zero
_WIDEST = 400  # features a component, above which the covariance costs more than it saves

Product = Callable[[np.ndarray], np.ndarray]


class Iterate(NamedTuple):
    """Where an iteration has ended."""

    basis: np.ndarray
    loadings: np.ndarray  # its sparse copy
    objective: float  # as a share of PCA's variance
    residual: float  # to compare with a tolerance
    slack: float  # a move of a column that costs next to no variance


def covariance(rows: np.ndarray, rank: int) -> Product:
    """The product with ``rows.T @ rows``, which is formed only if that saves time and memory."""
    if rows.shape[1] <= min(len(rows), _WIDEST * rank):
        return (rows.T @ rows).__matmul__
    return lambda basis: ((rows @ basis).T @ rows).T


def principal_axes(
    times: Product, features: int, rank: int, random: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """About the largest variances and their axes, by subspace iteration."""
    basis = random.standard_normal((features, min(rank + _SPARE, features)))
    for _ in range(_POWER_STEPS if rank + _SPARE < features else 1):
        basis = np.linalg.qr(times(basis)).Q
    variances, turn = np.linalg.eigh(basis.T @ times(basis))
    return variances[::-1][:rank].clip(0), basis @ turn[:, ::-1][:, :rank]


def iterates(
    times: Product, basis: np.ndarray, variances: np.ndarray, mu: float, density: float | None
) -> Iterator[Iterate]:
    """Maximise the variance less ``mu`` times the loadings' sizes, or that at a ``density``.

    A density first sets the threshold, and so the ``mu``, of each iteration. After `_RAMP` of them
    the largest entries are kept whole, which gives back the variance that shrinking them costs.

    Args:
        times: The covariance.
        basis: The principal axes.
        variances: Theirs. Only so many of the first columns count towards the variance.
        mu: The weight of the penalty, if there is no density.
        density: The share of the loadings that are not zero.
    """
    counted, total = slice(len(variances)), float(variances.sum()) or 1.0
    # In mixed units the first component may dwarf all that the others can gain.
    usual = max(float(np.median(variances)), 1e-8 * total)
    worth = len(variances) * max(float(variances[-1]), usual / 30)
    slack = (2e-3 * worth / (variances[0] or 1.0)) ** 0.5
    multiplier, last, pull = np.zeros_like(basis), math.inf, 2 * usual
    for step in itertools.count(1):
        shifted = basis + multiplier / pull
        cut = _cut(shifted, step, mu / pull, density)
        loadings, multiplier = shifted - cut, cut * pull
        image, target = times(basis[:, counted]), loadings - cut
        objective = np.vdot(image, basis[:, counted]) - mu * np.abs(loadings).sum()
        gap = np.linalg.norm(basis - loadings, axis=0).max()
        gain, last = (objective - last) / worth, objective
        residual = max(gap / 10, 2e-3 * (gap / slack) ** 2, 10 * abs(gain))
        residual *= min(1, 1e3 * total / pull)  # beyond which only zeros are still being traded
        residual = residual if step > _RAMP + 1 else 1.0
        yield Iterate(basis, loadings, objective / total, residual, slack)
        if step < _RAMP:
            factor = max(_STIFFNESS * np.linalg.norm(basis.T @ multiplier, 2) / pull, 0.8)
            factor = factor if density is None else min(factor, 8 * total / pull)
        elif density is None:
            factor = _GROWTH if gain < 0 else 1.0
        else:
            factor = _RELEASE if step == _RAMP else _GROWTH
        basis, pull = _step(2 * image / pull, target), min(pull * factor, 1e12 * total)


def _cut(shifted: np.ndarray, step: int, threshold: float, density: float | None) -> np.ndarray:
    """What this iteration takes off each entry to make it sparse."""
    risen = min(step / _RAMP, 1)
    if density is None:
        return shifted.clip(-threshold * risen, threshold * risen)
    sizes = np.abs(shifted)
    zeros = sizes.size - max(round(density**risen * sizes.size), sizes.shape[1])
    threshold = np.partition(sizes, zeros - 1, None)[zeros - 1] if zeros else 0.0
    return shifted.clip(-threshold, threshold) if step <= _RAMP else shifted * (sizes <= threshold)


def orthonormal(end: Iterate) -> np.ndarray:
    """The loadings, made exactly orthonormal by Newton's method on those that are not zero.

    Among very many components, none with just these zeros may be near. Then the zeros that stand
    most in the way are given up, a few at a time.
    """
    support = end.loadings != 0
    support[linear_sum_assignment(np.abs(end.basis), maximize=True)] = True  # a row for each column
    point = start = torch.from_numpy(np.ascontiguousarray(end.basis * support))[None]
    kept, identity = point != 0, torch.from_numpy(np.eye(point.shape[2]))
    last, freed = math.inf, int(kept.sum()) / 1000
    reach = max(end.slack, float((point.mT @ point - identity).abs().max()))
    for number in range(_ROUNDS):
        excess = sym(point.mT @ point) - identity
        if (error := float(excess.abs().max())) < 5e-13:
            return np.where(point[0].abs() < 1e-14, 0.0, point[0])
        move = point @ _multiplier(point, kept, -excess, excess)
        moved = point + kept * move
        if is_near := (moved - start).norm(dim=1).max() <= reach:
            point = moved
        if not is_near or (number > 4 and error > last / 2):
            needs = (move.abs() * ~kept).flatten()
            kept.view(-1)[needs.topk(min(math.ceil(freed), len(needs))).indices] = True
            freed, reach = 1.3 * freed, 1.1 * reach
        last = error
    return end.basis  # the copies were far apart, as only in a run that was cut short


def _step(image: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The polar factor of the sum, with the counted columns turned towards their target."""
    counted, total = slice(image.shape[1]), target.copy()
    total[:, counted] += image
    basis = _polar(total)
    basis[:, counted] = basis[:, counted] @ _polar(basis[:, counted].T @ target[:, counted])
    return basis


def _polar(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right
