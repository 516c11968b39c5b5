"""Problems whose unknown is one orthonormal basis."""

from typing import Any

import torch
from torch import Tensor, nn

from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds import Grassmann, Stiefel
from rsto_torch.manifolds._linalg import in_double
from rsto_torch.problems._common import Average, check_batch, random_basis
from rsto_torch.prox import L1

_MOST_FEATURES = 2048  # of a covariance that is formed


def _is_surely_above(first: Tensor, second: Tensor) -> bool:
    """False where the answer would make a device wait, or cannot be read: under vmap, say."""
    try:
        return first.is_cpu and not torch.compiler.is_compiling() and bool(first > second)
    except RuntimeError:
        return False


class PCA(nn.Module):
    """The mean of ``|x - U Uᵀ x|²`` over a batch of shape (samples, features), less ``mean``.

    ``basis`` is U, by default on the Grassmann manifold. ``mean`` is a buffer that starts at zero.
    `solve` fits it; in a loop of your own, copy the data's mean into it. With ``center=False`` the
    samples are taken as they are.
    """

    mean: Tensor

    def __init__(
        self,
        features: int,
        rank: int,
        *,
        center: bool = True,
        manifold: geoopt.Manifold | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        manifold = Grassmann() if manifold is None else manifold
        self.basis = random_basis(features, rank, manifold, dtype, device, generator)
        self._add_mean(center)

    def _add_mean(self, center: bool) -> None:
        self.center = center
        self.register_buffer("mean", self.basis.data.new_zeros(len(self.basis)), center)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "center" not in state:  # as version 0.2.0 pickled it
            self._add_mean(True)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self.center and (basis := state_dict.get(prefix + "basis")) is not None:
            state_dict.setdefault(prefix + "mean", basis.data.new_zeros(self.mean.shape))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def forward(self, batch: Tensor) -> Tensor:
        """Return the batch's mean squared reconstruction error."""
        check_batch(batch, len(self.basis))
        batch = batch - self.mean if self.center else batch
        # BLAS is up to twice as fast, forward and backward, with the narrow factor in rows.
        scores = self.basis.T.contiguous() @ batch.T
        # On the manifold this equals the definition, with one product in place of two.
        total = batch.square().sum()
        error = total - scores.square().sum()
        # Unless the difference has lost a third of its digits.
        if not _is_surely_above(error, torch.finfo(error.dtype).eps ** (1 / 3) * total):
            error = (batch - scores.T @ self.basis.T).square().sum()
        return error / len(batch)


class SparsePCA(PCA):
    """PCA plus ``mu * |U|₁`` on the Stiefel manifold.

    Calling the module gives the smooth part only. Give ``penalty`` to the optimizer as ``prox=``.
    """

    def __init__(
        self,
        features: int,
        rank: int,
        mu: float,
        *,
        center: bool = True,
        manifold: geoopt.Manifold | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        manifold = Stiefel() if manifold is None else manifold
        options: Any = {"dtype": dtype, "device": device, "generator": generator}
        super().__init__(features, rank, center=center, manifold=manifold, **options)
        self.penalty = L1(mu)

    def objective(self, batch: Tensor) -> Tensor:
        """Return the smooth loss plus the penalty."""
        return self(batch) + self.penalty(self.basis)

    def _better_start(self, start: Tensor, average: Average) -> Tensor | None:
        """The answer without the penalty, if it is better than the start under the penalty too."""
        if len(start) > _MOST_FEATURES or start.is_complex():
            return None
        covariance = average(lambda batch: (x := in_double(batch) - self.mean).T @ x, len(start))
        if not covariance.isfinite().all():
            return None
        axes = torch.linalg.eigh(covariance).eigenvectors.flip(1)[:, : start.shape[1]]
        axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
        new, old = (self.penalty(u) - (covariance @ u * u).sum() for u in (axes, start))
        return axes if new < old else None


class JointDiagonalization(nn.Module):
    """The mean of ``-|diag(Uᵀ C U)|²`` over a batch of symmetric matrices C, as in ICA.

    ``basis`` is U, on the Stiefel manifold. It is square unless ``rank`` is given.
    """

    def __init__(
        self,
        features: int,
        rank: int | None = None,
        *,
        manifold: geoopt.Manifold | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        manifold = Stiefel() if manifold is None else manifold
        rank = features if rank is None else rank
        self.basis = random_basis(features, rank, manifold, dtype, device, generator)

    def forward(self, batch: Tensor) -> Tensor:
        """Return the mean loss of a batch of shape (samples, features, features)."""
        check_batch(batch, len(self.basis), len(self.basis))
        diagonals = ((batch @ self.basis) * self.basis).sum(-2)
        return -diagonals.square().sum() / len(batch)
