"""What ``model(batch).backward()`` does, in NumPy. On small batches it is several times as fast."""

import numpy as np
import torch
from torch import Tensor, nn

from rsto_torch.problems.observed import Entries


def _found(parameter: Tensor, gradient: np.ndarray, loss: float) -> Tensor:
    parameter.grad = torch.from_numpy(gradient)
    return torch.from_numpy(np.asarray(loss))


def pca(model: nn.Module, batch: Tensor) -> Tensor:
    """For ``PCA`` and ``SparsePCA``."""
    samples, basis = batch.numpy(), model.basis
    scores = samples @ basis.detach().numpy()
    loss = (np.vdot(samples, samples) - np.vdot(scores, scores)) / len(samples)
    return _found(basis, samples.T @ (scores * (-2 / len(samples))), loss)


def ica(model: nn.Module, batch: Tensor) -> Tensor:
    """For ``JointDiagonalization``."""
    basis = model.basis.detach().numpy()
    products = batch.numpy() @ basis
    diagonals = np.einsum("kij,ij->kj", products, basis)
    gradient = np.einsum("kij,kj->ij", products, diagonals * (-4 / len(products)))
    return _found(model.basis, gradient, -np.vdot(diagonals, diagonals) / len(products))


def centroid(model: nn.Module, batch: Tensor) -> Tensor:
    """For ``SPDCentroid``."""
    whiten = np.linalg.inv(np.linalg.cholesky(model.centroid.detach().numpy()))
    values, vectors = np.linalg.eigh(whiten @ batch.numpy() @ whiten.T)
    logs, vectors = np.log(values), whiten.T @ vectors
    gradient = ((vectors * (logs[:, None] / -len(logs))) @ vectors.mT).sum(0)
    return _found(model.centroid, gradient, np.vdot(logs, logs) / (2 * len(logs)))


def completion(model: nn.Module, batch: Entries) -> Tensor:
    """For ``LowRankCompletion``, if each sample has enough entries to fix its coefficients."""
    basis, count = model.basis.detach().numpy(), len(batch.counts)
    width, rank = basis.shape
    places = np.repeat(np.arange(count) * width, batch.counts.numpy()) + batch.columns.numpy()
    known, samples = np.zeros((2, count, width))
    known.reshape(-1)[places], samples.reshape(-1)[places] = 1, batch.values.numpy()
    grams = known @ np.einsum("ij,ik->ijk", basis, basis).reshape(width, -1)
    weights = np.linalg.solve(grams.reshape(-1, rank, rank), (samples @ basis)[..., None])[..., 0]
    misses = weights @ basis.T
    misses *= known
    misses -= samples
    return _found(model.basis, misses.T @ (weights * (2 / count)), np.vdot(misses, misses) / count)
