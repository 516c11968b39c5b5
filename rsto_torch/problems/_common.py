"""What the problems share: a random starting basis, and the check of a batch."""

from collections.abc import Callable

import torch
from torch import Tensor

from rsto_torch._geoopt import geoopt
from rsto_torch.parameters import ManifoldParameter, StiefelParameter

#: The mean over all data, from a function that sums over a batch, and a sample's sizes.
Average = Callable[..., Tensor]


def random_basis(
    features: int,
    rank: int,
    manifold: geoopt.Manifold,
    dtype: torch.dtype | None,
    device: torch.device | str | None,
    generator: torch.Generator | None,
) -> ManifoldParameter:
    """Return a uniformly drawn ``features`` by ``rank`` matrix with orthonormal columns."""
    if not 1 <= rank <= features:
        raise ValueError(f"rank must be from 1 to the {features} features; got {rank}.")
    start = StiefelParameter.random(features, rank, dtype=dtype, device=device, generator=generator)
    return ManifoldParameter(start.detach(), manifold)


def check_batch(batch: Tensor, *sample_shape: int) -> Tensor:
    """The batch, unless its shape would broadcast, or average, into a wrong loss."""
    if not isinstance(batch, Tensor):
        raise TypeError(
            f"A batch must be a tensor; got {type(batch).__name__}. "
            "If your loader gives tuples, pass batch[0]."
        )
    if batch.shape[1:] != sample_shape or len(batch) == 0:
        wanted = ", ".join(map(str, sample_shape))
        raise ValueError(
            f"A batch must have shape (samples, {wanted}) with at least one sample; "
            f"got {tuple(batch.shape)}."
        )
    return batch
