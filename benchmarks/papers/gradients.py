"""What ``model(batch).backward()`` does, in NumPy. On small batches it is several times as fast."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor, nn

from rsto_torch.problems.observed import Entries, ObservedMatrix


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


class RobustByEntries:
    """For ``RobustCompletion`` on batches of known entries, with coefficients that fit them all."""

    def __init__(self, known: ObservedMatrix) -> None:
        self._rows, self._values = known.rows.numpy().astype(np.int32), known.values.numpy()
        places = self._rows, known.columns.numpy().astype(np.int32)
        self._pattern = csr_array((np.ones(len(self._rows)), places), known.shape)

    def _fit(self, model: nn.Module) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The basis, the entries less their outliers, and each sample's target and coefficients."""
        basis, pattern = model.basis.detach().cpu().numpy(), self._pattern
        cleaned, rank = self._values - model.outliers.detach().cpu().numpy(), basis.shape[1]
        targets = csr_array((cleaned, pattern.indices, pattern.indptr), pattern.shape) @ basis
        grams = pattern @ np.einsum("ij,ik->ijk", basis, basis).reshape(len(basis), -1)
        inverses = np.linalg.pinv(grams.reshape(-1, rank, rank), hermitian=True)
        return basis, cleaned, targets, np.einsum("ijk,ik->ij", inverses, targets)

    def loss(self, model: nn.Module) -> float:
        """The smooth loss on all entries."""
        _, cleaned, targets, weights = self._fit(model)
        return float(np.vdot(cleaned, cleaned) - np.vdot(targets, weights)) / (2 * len(weights))

    def __call__(self, model: nn.Module, batch: Tensor) -> Tensor:
        (basis, cleaned, _, weights), places = self._fit(model), batch.numpy()
        scale, columns = len(cleaned) / (len(weights) * len(places)), self._pattern.indices[places]
        weights = weights.T.take(self._rows[places], 1)
        misses = np.einsum("ji,ji->i", basis.T.take(columns, 1), weights) - cleaned[places]
        pulls = scale * misses
        model.outliers.grad = torch.from_numpy(np.bincount(places, pulls, len(cleaned)))
        gradient = np.stack([np.bincount(columns, pulls * each, len(basis)) for each in weights], 1)
        return _found(model.basis, gradient, np.vdot(pulls, misses) / 2)
