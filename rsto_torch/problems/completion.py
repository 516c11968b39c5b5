"""Low-rank completion, with each sample's coefficients eliminated by least squares."""

import torch
from torch import Tensor, nn

from rsto_torch._arrays import as_tensor
from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds import Grassmann
from rsto_torch.manifolds._linalg import eye_like
from rsto_torch.problems._common import check_batch, random_basis
from rsto_torch.problems._huber import best_outliers
from rsto_torch.problems.observed import Entries, ObservedMatrix
from rsto_torch.prox import L1


class LowRankCompletion(nn.Module):
    """The mean over samples x of ``min_a |P(U a - x)|² + shrinkage * |(I - P) U a|²``.

    P keeps a sample's observed entries, and ``basis`` is U, on the Grassmann manifold. A batch is
    a set of rows of an :class:`ObservedMatrix`, or a (samples, features) tensor with NaN at the
    unknown entries. ``shrinkage`` pulls predictions of unknown entries to zero. Where the
    minimiser is not unique, the shortest is used. Only first derivatives are exact.
    """

    def __init__(
        self,
        features: int,
        rank: int,
        *,
        shrinkage: float = 0.0,
        manifold: geoopt.Manifold | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        if not 0 <= shrinkage <= 1:
            raise ValueError(f"shrinkage must be from 0 to 1; got {shrinkage}.")
        self.shrinkage = shrinkage
        manifold = Grassmann() if manifold is None else manifold
        self.basis = random_basis(features, rank, manifold, dtype, device, generator)

    def forward(self, batch: Entries | Tensor) -> Tensor:
        """Return the batch's mean loss."""
        entries = self._entries(batch)
        # The coefficients minimise this very loss, so its gradient has no term through them.
        coefficients = self._solve(entries)
        per_entry = coefficients.repeat_interleave(
            entries.counts, 0, output_size=len(entries.values)
        )
        fitted = (self.basis.index_select(0, entries.columns) * per_entry).sum(-1)
        loss = (fitted - entries.values).square().sum()
        if self.shrinkage:
            loss = loss + self.shrinkage * (coefficients.square().sum() - fitted.square().sum())
        return loss / len(entries.counts)

    def coefficients(self, batch: Entries | Tensor) -> Tensor:
        """Return a (samples, rank) tensor; ``coefficients @ basis.T`` is the completed batch."""
        return self._solve(self._entries(batch))

    @torch.no_grad()
    def predict(self, batch: Entries | Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """Return the completed batch's entries at ``(rows, columns)``, without forming the rest."""
        return (self.coefficients(batch)[rows] * self.basis[columns]).sum(-1)

    def _entries(self, batch: Entries | Tensor) -> Entries:
        if not isinstance(batch, Entries):
            given, batch = batch, as_tensor(batch)
            check_batch(batch, len(self.basis))
            if batch is not given:  # an array or a table has no device of its own
                batch = batch.to(self.basis.device)
            batch = ObservedMatrix.from_dense(batch)[:]
        if len(batch.counts) == 0:
            raise ValueError("A batch must have at least one sample; got none.")
        if batch.width != len(self.basis):
            raise ValueError(
                f"The matrix has {batch.width} columns, but the model has {len(self.basis)} "
                "features. Put one sample in each row."
            )
        return batch._replace(values=batch.values.to(self.basis.dtype))

    def _curvature(self, batch: Entries | Tensor) -> Tensor:
        """What makes the loss's second derivatives exact. It is zero, and so is its gradient.

        It is the gain of a Newton step on the coefficients, which `forward` holds fixed.
        """
        entries = self._entries(batch)
        both = self._solve(entries, inverse=True)
        coefficients, inverse = both[..., 0], both[..., 1:]
        rows = torch.repeat_interleave(entries.counts, output_size=len(entries.values))
        design = self.basis.index_select(0, entries.columns)
        errors = (1 - self.shrinkage) * (design * coefficients[rows]).sum(-1) - entries.values
        slopes = (self.shrinkage * coefficients).index_add(0, rows, design * errors[:, None])
        slopes = slopes - slopes.detach()
        return -(slopes[:, None] @ inverse @ slopes[..., None]).mean()

    @torch.no_grad()
    def _solve(self, entries: Entries, inverse: bool = False) -> Tensor:
        """Solve every sample's normal equations at once; beside each solution, their inverse."""
        basis, columns, rank = self.basis.detach(), entries.columns, self.basis.shape[1]
        if len(columns) < len(basis):
            basis, columns = basis[columns], torch.arange(len(columns), device=columns.device)
        # embedding_bag sums rows of a table by sample, without an (entries, rank, rank) tensor.
        bag, offsets = nn.functional.embedding_bag, entries.counts.cumsum(0) - entries.counts
        outer = (basis[:, :, None] * basis[:, None, :]).flatten(1)
        gram = bag(columns, outer, offsets, mode="sum").view(-1, rank, rank) * (1 - self.shrinkage)
        gram.diagonal(dim1=1, dim2=2).add_(self.shrinkage)
        target = bag(columns, basis, offsets, mode="sum", per_sample_weights=entries.values)
        target = target[..., None]
        if inverse:
            target = torch.cat([target, eye_like(gram).expand_as(gram)], -1)
        factor, failed = torch.linalg.cholesky_ex(gram)
        half = torch.linalg.solve_triangular(factor, target, upper=False)  # cholesky_solve reads
        solution = torch.linalg.solve_triangular(factor.mT, half, upper=True)
        # Rounding can let a singular matrix pass the factorisation, so count the entries too.
        singular = (failed != 0) | ((entries.counts < rank) & (self.shrinkage == 0))
        singular &= gram.isfinite().all(dim=(1, 2))
        if singular.any():
            solution[singular] = (
                torch.linalg.pinv(gram[singular], hermitian=True) @ target[singular]
            )
        return solution if inverse else solution[..., 0]


class RobustCompletion(LowRankCompletion):
    """Completion of ``observed`` minus sparse ``outliers`` S, after Wang, Ma and Xue.

    The objective is ``(|P(U A + S - X)|² / 2 + shrinkage * |(I - P) U A|² / 2 + mu * |S|₁)``
    divided by the number of samples. ``outliers`` has one number for each of ``observed.values``.
    Calling the module on rows of ``observed`` gives the smooth part. Give ``penalty`` as ``prox``
    to the group of ``outliers``.
    """

    def __init__(
        self,
        observed: ObservedMatrix,
        rank: int,
        mu: float,
        *,
        shrinkage: float = 0.0,
        manifold: geoopt.Manifold | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        values = observed.values
        dtype = values.dtype if values.is_floating_point() else None
        super().__init__(
            observed.shape[1],
            rank,
            shrinkage=shrinkage,
            manifold=manifold,
            dtype=dtype,
            device=values.device,
            generator=generator,
        )
        self.outliers = nn.Parameter(torch.zeros_like(values, dtype=self.basis.dtype))
        self.penalty = L1(mu / len(observed))

    def forward(self, batch: Entries | Tensor) -> Tensor:
        """Return the batch's mean smooth loss."""
        return super().forward(batch) / 2

    @property
    def penalized(self) -> list[Tensor]:
        """The parameters that ``penalty`` covers."""
        return [self.outliers]

    @torch.no_grad()
    def _fit_outliers(self, batch: Entries, samples: int) -> Tensor:
        """Set a batch's outliers to the best for the basis, and return their mean penalty."""
        start = self.coefficients(batch)
        threshold, entries = self.penalty.mu * samples, super()._entries(batch)
        fitted = best_outliers(self.basis.detach(), entries, start, threshold, self.shrinkage)
        self.outliers[batch.positions] = fitted.nan_to_num()
        return threshold * fitted.abs().sum() / len(batch.counts)

    def objective(self, batch: Entries) -> Tensor:
        """Return the smooth loss plus the penalty."""
        return self(batch) + self.penalty(self.outliers)

    def _entries(self, batch: Entries | Tensor) -> Entries:
        if not isinstance(batch, Entries):
            raise TypeError(
                "RobustCompletion must know which samples a batch holds; "
                f"got {type(batch).__name__}. Pass observed[rows], or use observed.loader()."
            )
        entries = super()._entries(batch)
        outliers = self.outliers.index_select(0, entries.positions)
        return entries._replace(values=entries.values - outliers)
