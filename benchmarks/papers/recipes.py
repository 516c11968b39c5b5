"""Data for ``rsto_torch.problems``: generated, or prepared from a file's array.

Everything is float64 on the CPU, has one sample a row, and leaves the global generator alone.
"""

import math

import numpy as np
import torch
from torch import Tensor

from benchmarks.data import DataError
from rsto_torch.problems import ObservedMatrix


def _orthonormal(random: np.random.Generator, *shape: int) -> np.ndarray:
    return np.linalg.qr(random.standard_normal(shape))[0]


def gaussian_samples(count: int, features: int, seed: int = 0, rank: int | None = None) -> Tensor:
    """For PCA: Gaussian samples whose k-th principal variance is proportional to 1 / k.

    With ``rank``, the variances after that many are halved, which opens a gap in the spectrum.
    """
    random = np.random.default_rng(seed)
    scores = random.standard_normal((count, features)) / np.arange(1, features + 1) ** 0.5
    scores[:, rank or features :] /= math.sqrt(2)
    return pca_samples(scores @ _orthonormal(random, features, features))


def sparse_images(count: int, side: int = 12, seed: int = 0) -> np.ndarray:
    """For sparse PCA: noisy (count, side, side) images that mix nine squares at random."""
    random = np.random.default_rng(seed)
    squares = random.standard_normal((count, 3, 3)) * np.linspace(1, 0.6, 9).reshape(3, 3)
    images = np.kron(squares, np.ones((side // 3, side // 3)))
    return (images + random.standard_normal(images.shape) / 2).clip(-2, 2)


def census(count: int = 1000, seed: int = 0) -> Tensor:
    """For PCA in mixed units, centred: income, age, schooling, children, a flag and height."""
    random = np.random.default_rng(seed)
    normal = random.normal([5e4, 40, 13, 1.7], [3e4, 12, 3, 0.1], (count, 4))
    table = np.c_[
        normal[:, :3], random.poisson(1.5, count), random.integers(2, size=count), normal[:, 3]
    ]
    return torch.from_numpy(table - table.mean(0))


def spd_matrices(count: int, size: int, condition: float = 20.0, seed: int = 0) -> Tensor:
    """For the centroid: matrices with random eigenvectors and the given condition number."""
    random = np.random.default_rng(seed)
    exponents = random.random((count, 1, size))
    exponents[..., 0], exponents[..., -1] = 0, 1
    vectors = _orthonormal(random, count, size, size)
    return torch.from_numpy((vectors * condition**exponents) @ vectors.mT)


def mixed_diagonals(count: int, size: int, noise: float = 0.1, seed: int = 0) -> Tensor:
    """For ICA: symmetric matrices that one rotation makes diagonal, but for the noise."""
    random = np.random.default_rng(seed)
    rotation, errors = _orthonormal(random, size, size), random.standard_normal((count, size, size))
    exact = (rotation * random.standard_normal((count, 1, size))) @ rotation.T
    return _unit_mean_square(torch.from_numpy(exact + noise * (errors + errors.mT) / 2))


def low_rank_entries(
    count: int,
    features: int,
    rank: int,
    condition: float = 5.0,
    oversampling: float = 5.0,
    seed: int = 0,
    noise: float = 0.0,
) -> tuple[ObservedMatrix, ObservedMatrix]:
    """For completion: training and test entries of a matrix of unit mean square, after Sato et al.

    Its singular values fall exponentially by ``condition`` in all. There are ``oversampling``
    training entries for each degree of freedom, and a tenth as many test entries. Only the
    training entries get ``noise``.
    """
    random = np.random.default_rng(seed)
    spectrum = np.geomspace(1, 1 / condition, rank)
    spectrum *= math.sqrt(count * features) / np.linalg.norm(spectrum)
    left, right = _orthonormal(random, count, rank) * spectrum, _orthonormal(random, features, rank)
    known = round(oversampling * (count + features - rank) * rank)
    chosen = random.choice(count * features, known + known // 10, replace=False)

    def entries(flat: np.ndarray, noise: float) -> ObservedMatrix:
        rows, columns = np.divmod(flat, features)
        values = (left[rows] * right[columns]).sum(1) + noise * random.standard_normal(len(flat))
        return ObservedMatrix(*map(torch.from_numpy, (rows, columns, values)), (count, features))

    return entries(chosen[:known], noise), entries(chosen[known:], 0)


def moving_square(frames: int = 100, height: int = 24, width: int = 32) -> np.ndarray:
    """For robust completion: uint8 frames of a white square crossing a still, flickering scene."""
    rows, columns = np.mgrid[:height, :width]
    scene = 70 + 40 * np.sin(columns / 3) * np.cos(rows / 4) + rows
    video = scene * (1 + 0.2 * np.sin(np.arange(frames) / 5))[:, None, None]
    side = height // 5
    for time, frame in enumerate(video):
        top, left = time * (height - side) // frames, 3 * time % (width - side)
        frame[top : top + side, left : left + side] = 255
    return video.astype(np.uint8)


def unit_range(array: np.ndarray) -> Tensor:
    """Flatten each sample and divide by the largest magnitude, which puts pixels in [0, 1]."""
    if array.ndim < 2 or len(array) < 2:
        raise DataError(f"x has shape {array.shape}; give two or more samples, one to a row.")
    samples = torch.from_numpy(array.reshape(len(array), -1).astype(np.float64))
    if not samples.isfinite().all():
        raise DataError("x holds NaN or infinity. Only ratings may have gaps; drop those samples.")
    if (samples == samples[0]).all():
        raise DataError("All samples of x are equal, so there is nothing to fit.")
    return samples / samples.abs().max()


def centered(array: np.ndarray) -> Tensor:
    """For sparse PCA: :func:`unit_range`, less the mean sample."""
    samples = unit_range(array)
    return samples - samples.mean(0)


def pca_samples(array: np.ndarray) -> Tensor:
    """For PCA: flat, centred samples with a mean squared norm of 1."""
    return _unit_mean_square(centered(array))


def pca_optimum(samples: Tensor, rank: int) -> float:
    """The least loss of ``PCA``, from the covariance's eigenvalues."""
    return torch.linalg.eigvalsh(samples.T @ samples / len(samples))[:-rank].sum().item()


def covariances(array: np.ndarray) -> Tensor:
    """For the centroid: check that the array is a stack of SPD matrices."""
    if array.ndim != 3 or array.shape[1] != array.shape[2]:
        raise DataError(f"x has shape {array.shape}; give matrices as (samples, size, size).")
    matrices = torch.from_numpy(array.astype(np.float64))
    skew = torch.linalg.matrix_norm(matrices - matrices.mT) / torch.linalg.matrix_norm(matrices)
    wrong = ~(skew < 1e-5) | (torch.linalg.cholesky_ex(matrices).info != 0)
    if wrong.any():
        raise DataError(
            f"x[{int(wrong.nonzero()[0])}] is not symmetric positive definite. "
            "If it is a singular covariance, add a small multiple of the identity."
        )
    return (matrices + matrices.mT) / 2


def gabor_covariances(images: np.ndarray) -> Tensor:
    """For ICA: each image's 43 x 43 covariance of position, intensity and 40 Gabor magnitudes."""
    if images.ndim != 3 or min(images.shape[1:]) < 4:
        raise DataError(f"x has shape {images.shape}; give images as (samples, height, width).")
    pixels = unit_range(images).view(images.shape).float()
    height, width = images.shape[1:]
    down, across = torch.meshgrid(*map(torch.fft.fftfreq, (height, width)), indexing="ij")
    frequency = (0.25 / 2 ** (torch.arange(5) / 2)).view(5, 1, 1, 1)
    angle = (torch.arange(8) * math.pi / 8).view(8, 1, 1)
    distance = (down - frequency * angle.sin()) ** 2 + (across - frequency * angle.cos()) ** 2
    filters = torch.exp(-8 * distance / frequency**2).flatten(0, 1)
    position = torch.stack([down, across]).roll((height // 2, width // 2), (1, 2))
    parts = []
    for part in pixels[:, None].split(32):
        responses = torch.fft.ifft2(torch.fft.fft2(part) * filters).abs()
        features = torch.cat([position.expand(len(part), -1, -1, -1), part, responses], 1)
        features = (features - features.mean((2, 3), keepdim=True)).flatten(2)
        parts.append(features @ features.mT)
    matrices = torch.cat(parts).double()
    scale = matrices.mean(0).diagonal().clamp(min=1e-12).rsqrt()
    return _unit_mean_square(matrices * scale * scale[:, None])


def observe(samples: Tensor, fraction: float, seed: int = 0) -> ObservedMatrix:
    """For completion: keep each entry with probability ``fraction``."""
    hidden = np.random.default_rng(seed).random(samples.shape) >= fraction
    return ObservedMatrix.from_dense(samples.masked_fill(torch.from_numpy(hidden), math.nan))


def with_outliers(known: ObservedMatrix, share: float, seed: int = 0) -> ObservedMatrix:
    """For robust completion: add a number from -1 to 1 to each entry with probability ``share``."""
    random, count = np.random.default_rng(seed), len(known.values)
    added = torch.from_numpy(random.uniform(-1, 1, count) * (random.random(count) < share))
    return ObservedMatrix(known.rows, known.columns, known.values + added, known.shape)


def split_ratings(array: np.ndarray, seed: int = 0) -> tuple[ObservedMatrix, ObservedMatrix]:
    """For completion: training and test ratings, holding out two of each user with three or more.

    The array is (users, items), with NaN where there is no rating.
    """
    if array.ndim != 2 or np.isinf(array).any():
        raise DataError(f"x has shape {array.shape}; give (users, items), finite or NaN.")
    ratings = array.astype(np.float64)
    known = ~np.isnan(ratings)
    keys = np.where(known, np.random.default_rng(seed).random(known.shape), 2)
    held = (keys.argsort(1).argsort(1) < 2) & (known.sum(1, keepdims=True) > 2)
    if not held.any():
        raise DataError("No row of x has three ratings, so none can be held out.")
    train, test = (torch.from_numpy(np.where(keep, ratings, np.nan)) for keep in (~held, held))
    return ObservedMatrix.from_dense(train), ObservedMatrix.from_dense(test)


def _unit_mean_square(samples: Tensor) -> Tensor:
    return samples / (samples.square().sum() / len(samples)).sqrt()
