"""Sparse PCA as a scikit-learn transformer. Only this module needs scikit-learn."""

import contextlib
import math
import warnings
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from rsto_torch import _sparse_pca
from rsto_torch._progress import Bar

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_array, check_random_state, check_scalar
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "rsto_torch.sklearn needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'."
    ) from error

__all__ = ["SparsePCA"]

_FLOATS = [np.float64, np.float32]
_RANGES = {"density": (0, 1), "mu": (0, None), "tol": (0, None), "max_passes": (1, None)}
_PASSES = 2000


class SparsePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components that are orthonormal and have exact zeros.

    They minimise the mean squared error of reconstructing the centred data, at a ``density`` or
    plus ``mu`` times the sum of their entries' sizes. That has local minima; the search starts from
    plain PCA's answer. With neither, ``mu`` is the median variance of PCA's components over the
    root of the number of features, so the data's unit does not matter.

    Args:
        n_components: By default the lesser of the samples and the features.
        density: The share of the loadings that are not zero. A penalty finds them, and they are
            then fitted without it.
        mu: The weight of the penalty, in the units of the data's variance.
        tol: It stops once ten iterations would change the objective by this share of the variance.
        max_passes: The most iterations, each of which is a pass over the data; by default 2,000.
        random_state: Seeds the search for plain PCA's answer. None is the same as 0.
        verbose: Whether to show a progress bar.

    Attributes:
        components_: (components, features), by falling variance. The largest entry of each is
            positive.
        mean_: The mean of each feature.
        explained_variance_: The variance along each component.
        explained_variance_ratio_: Its share of the total variance.
        n_components_: The number of components.
        n_iter_: The number of iterations.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        density: float | None = None,
        mu: float | None = None,
        tol: float = 1e-4,
        max_passes: float | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components, self.density, self.mu, self.tol = n_components, density, mu, tol
        self.max_passes, self.random_state, self.verbose = max_passes, random_state, verbose

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"density": None, "verbose": False, **state})  # which 0.2.0 lacked

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of the rows of ``X``. ``y`` is ignored."""
        X = validate_data(self, X, dtype=_FLOATS)
        samples, rank = len(X), self._check(*X.shape)
        rows = X - (mean := X.mean(0, dtype=np.float64))
        rows[:, np.ptp(X, 0) == 0] = 0  # and not the mean's rounding
        rows /= (unit := max(float(rows.max()), -float(rows.min())) or 1.0)
        mu = self.mu and float(self.mu) / unit / unit * samples
        basis, self.n_iter_ = self._basis(rows, rank, mu)
        squares = np.square(rows @ basis).sum(0)
        order = np.argsort(-squares, kind="stable")
        components = basis.T[order]
        largest = np.take_along_axis(components, np.abs(components).argmax(1)[:, None], 1)
        self.components_ = (components * np.sign(largest) + 0.0).astype(X.dtype)  # with no -0.0
        self.mean_, self.n_components_ = mean.astype(X.dtype), rank
        self.explained_variance_ = squares[order] / max(samples - 1, 1) * unit * unit
        self.explained_variance_ratio_ = squares[order] / (np.linalg.norm(rows) ** 2 or 1.0)
        return self

    def _check(self, samples: int, features: int) -> int:
        """Refuse bad options, and return the number of components."""
        for name, (least, most) in _RANGES.items():
            if (value := getattr(self, name)) is not None or name == "tol":
                check_scalar(value, name, Real, min_val=least, max_val=most)
                if math.isnan(value):
                    raise ValueError(f"{name} is NaN. Give a number from {least}.")
        if self.density is not None and self.mu is not None:
            raise ValueError("density and mu both set how sparse the components are. Give one.")
        if self.density == 0:
            raise ValueError("density is the share of the loadings that are not zero. Raise it.")
        rank = min(samples, features) if self.n_components is None else self.n_components
        return int(check_scalar(rank, "n_components", Integral, min_val=1, max_val=features))

    def _basis(self, rows: np.ndarray, rank: int, mu: float | None) -> tuple[np.ndarray, int]:
        """The loadings for the sum of the rows' errors, and the iterations that they took."""
        features, density = rows.shape[1], self.density
        if mu == 0 or density == 1:
            return np.linalg.svd(rows, full_matrices=rank > len(rows)).Vh[:rank].T, 0
        if mu and rank == features:  # every basis fits exactly, and this one has the least penalty
            return np.eye(rank), 0
        times = _sparse_pca.covariance(rows, rank)
        random = check_random_state(0 if self.random_state is None else self.random_state)
        variances, axes = _sparse_pca.principal_axes(times, features, rank, random)
        if rank == features:  # so that they have a fit to make, only the leading ones count
            variances = variances[: max((variances > variances.mean()).sum(), 1)]
        if mu is None:
            usual = np.median(variances[variances >= 1e-12 * variances[0]])
            mu = 0.0 if density else float(usual) / features**0.5 / (1 + (rank == features))
        mu = min(mu, 1e3 * float(variances[0]))  # which already leaves one loading in each
        iterates = _sparse_pca.iterates(times, axes, variances, mu, density)
        with contextlib.closing(Bar(self.verbose, self.tol, "SparsePCA")) as bar:
            for count, end in enumerate(iterates, 1):
                bar.show(count, end.objective, end.residual)
                if end.residual <= self.tol or count + 1 > (self.max_passes or _PASSES):
                    break
        if end.residual > self.tol:
            message = f"SparsePCA has not settled in {count} passes. Raise max_passes, or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return _sparse_pca.orthonormal(end), count

    def transform(self, X: Any) -> Any:
        """The coordinates of the centred rows along the components."""
        check_is_fitted(self, "components_")
        return (
            validate_data(self, X, dtype=_FLOATS, reset=False) - self.mean_
        ) @ self.components_.T

    def inverse_transform(self, X: Any) -> Any:
        """The rows that have these coordinates."""
        check_is_fitted(self, "components_")
        return check_array(X, dtype=_FLOATS) @ self.components_ + self.mean_

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
