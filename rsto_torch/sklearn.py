"""Sparse PCA as a scikit-learn transformer. Only this module needs scikit-learn."""

import warnings
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch

from rsto_torch import problems
from rsto_torch.solving import solve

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


class SparsePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components that are orthonormal and have exact zeros.

    They minimise the mean squared error of reconstructing the centred data, plus ``mu`` times the
    sum of their entries' sizes. That has local minima; the search starts from plain PCA's answer.

    Args:
        n_components: By default the lesser of the samples and the features.
        mu: The weight of the penalty, in the units of the data's variance.
        tol: As for `solve`.
        max_passes: As for `solve`.
        random_state: Seeds a random start, which is used if it beats plain PCA's answer, or if
            there are over 2,048 features.

    Attributes:
        components_: (components, features), by falling variance. The largest entry of each is
            positive.
        mean_: The mean of each feature.
        explained_variance_: The variance along each component.
        explained_variance_ratio_: Its share of the total variance.
        n_components_: The number of components.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        mu: float = 0.1,
        tol: float = 1e-6,
        max_passes: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components, self.mu, self.tol = n_components, mu, tol
        self.max_passes, self.random_state = max_passes, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of the rows of ``X``. ``y`` is ignored."""
        check_scalar(self.mu, "mu", Real, min_val=0)
        X = validate_data(self, X, dtype=_FLOATS)
        samples, features = X.shape
        rank = min(X.shape) if self.n_components is None else self.n_components
        rank = int(check_scalar(rank, "n_components", Integral, min_val=1, max_val=features))
        mean = X.mean(0, dtype=np.float64)
        # The triangular factor has the data's covariance, in no more rows than there are features.
        root = np.linalg.qr(X - mean, mode="r")
        basis = self._solve(root * (len(root) / samples) ** 0.5, rank)
        squares = np.square(root @ basis).sum(0)
        order = np.argsort(-squares, kind="stable")
        components = basis.T[order]
        largest = np.take_along_axis(components, np.abs(components).argmax(1)[:, None], 1)
        self.components_ = (components * np.sign(largest) + 0.0).astype(X.dtype)  # with no -0.0
        self.mean_, self.n_components_ = mean.astype(X.dtype), rank
        self.explained_variance_ = squares[order] / max(samples - 1, 1)
        self.explained_variance_ratio_ = squares[order] / (np.square(root).sum() or 1.0)
        return self

    def _solve(self, rows: np.ndarray, rank: int) -> np.ndarray:
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        options: Any = {"dtype": torch.float64, "generator": torch.Generator().manual_seed(seed)}
        if (
            rank == rows.shape[1]
        ):  # every basis fits exactly, and the identity has the least penalty
            return np.eye(rank) if self.mu else np.linalg.svd(rows)[2].T
        with torch.inference_mode(False), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            problem = problems.SparsePCA(rows.shape[1], rank, self.mu, device="cpu", **options)
            solve(problem, rows, tol=self.tol, max_passes=self.max_passes, progress=False)
        for warning in caught:
            category = (
                ConvergenceWarning if warning.category is RuntimeWarning else warning.category
            )
            warnings.warn(str(warning.message), category, stacklevel=3)
        return problem.basis.detach().numpy()

    def transform(self, X: Any) -> Any:
        """The coordinates of the centred rows along the components."""
        check_is_fitted(self)
        return (
            validate_data(self, X, dtype=_FLOATS, reset=False) - self.mean_
        ) @ self.components_.T

    def inverse_transform(self, X: Any) -> Any:
        """The rows that have these coordinates."""
        check_is_fitted(self)
        return check_array(X, dtype=_FLOATS) @ self.components_ + self.mean_

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
