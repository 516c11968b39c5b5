"""The Riemannian mean of symmetric positive definite matrices."""

import torch
from torch import Tensor, nn

from rsto_torch.manifolds import SPD
from rsto_torch.manifolds._linalg import in_double, sym
from rsto_torch.parameters import ManifoldParameter
from rsto_torch.problems._common import Average, check_batch


class SPDCentroid(nn.Module):
    """The mean of ``dist(C, X)² / 2`` over SPD matrices X, in the affine-invariant metric.

    ``centroid`` is C. It starts at the identity; the data's arithmetic mean is a better start.
    """

    def __init__(
        self,
        size: int,
        *,
        manifold: SPD | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        if size < 1:
            raise ValueError(f"size is the matrices' side and must be at least 1; got {size}.")
        start = torch.eye(size, dtype=dtype, device=device)
        self.centroid = ManifoldParameter(start, SPD() if manifold is None else manifold)

    def forward(self, batch: Tensor) -> Tensor:
        """Return the mean loss of a batch of shape (samples, size, size)."""
        check_batch(batch, *self.centroid.shape)
        return self.centroid.manifold.dist2(self.centroid, batch).mean() / 2

    def _better_start(self, start: Tensor, average: Average) -> Tensor | None:
        """In place of the identity, the arithmetic mean with the determinant of the answer."""
        if not torch.equal(start, torch.eye(len(start)).to(start)):
            return None
        mean = sym(in_double(average(lambda batch: batch.sum(0), *start.shape)))
        size = average(lambda batch: _log_size(batch).sum(), *start.shape)
        mean = mean * (size - _log_size(mean)).exp()
        return mean if mean.isfinite().all() else None


def _log_size(matrices: Tensor) -> Tensor:
    factors, failed = torch.linalg.cholesky_ex(in_double(matrices))
    return (2 * factors.diagonal(0, -2, -1).log().mean(-1)).masked_fill(failed != 0, torch.nan)
