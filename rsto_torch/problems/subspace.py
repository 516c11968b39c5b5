"""Problems whose unknown is one orthonormal basis."""

import torch
from torch import Tensor, nn

from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds import Grassmann, Stiefel
from rsto_torch.problems._common import check_batch, random_basis
from rsto_torch.prox import L1


def _is_surely_above(first: Tensor, second: Tensor) -> bool:
    """False where the answer would make a device wait, or cannot be read: under vmap, say."""
    try:
        return first.is_cpu and not torch.compiler.is_compiling() and bool(first > second)
    except RuntimeError:
        return False


class PCA(nn.Module):
    """The mean of ``|x - U Uᵀ x|²`` over a batch of shape (samples, features).

    ``basis`` is U, by default on the Grassmann manifold. Centre the data first.
    """

    def __init__(
        self,
        features: int,
        rank: int,
        *,
        manifold: geoopt.Manifold | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        manifold = Grassmann() if manifold is None else manifold
        self.basis = random_basis(features, rank, manifold, dtype, device, generator)

    def forward(self, batch: Tensor) -> Tensor:
        """Return the batch's mean squared reconstruction error."""
        check_batch(batch, len(self.basis))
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
        manifold: geoopt.Manifold | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        manifold = Stiefel() if manifold is None else manifold
        super().__init__(
            features, rank, manifold=manifold, dtype=dtype, device=device, generator=generator
        )
        self.penalty = L1(mu)

    def objective(self, batch: Tensor) -> Tensor:
        """Return the smooth loss plus the penalty."""
        return self(batch) + self.penalty(self.basis)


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
