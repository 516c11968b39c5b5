"""Tell a trained matrix from noise, by how far its largest singular value stands out."""

from typing import NamedTuple

import torch
from torch import Tensor

from rsto_torch._precision import compute_dtype, full_precision
from rsto_torch._shards.dtensor import local, whole
from rsto_torch.manifolds import SpectralBall, Stiefel
from rsto_torch.manifolds._validate import has_values

CORNER, _ITERATIONS = 2048, 12  # which bound the cost


class Look(NamedTuple):
    """What a matrix's entries tell. Both are 0 if they tell nothing.

    Attributes:
        prominence: Its largest singular value, over that of noise with entries of the same size.
        size: The standard deviation of its entries.
    """

    prominence: float = 0.0
    size: float = 0.0

    @property
    def is_trained(self) -> bool:
        """Noise has a prominence of 1, and pretrained models of 1.5 to 3."""
        return self.prominence > 1.25


@torch.no_grad()
def look_of(weight: Tensor) -> Look:
    """That of a matrix. Every rank must ask."""
    if not has_values(local(weight)) or weight.layout is not torch.strided:
        return Look()
    corner = Tensor.detach(whole(weight)).flatten(1)[:CORNER, :CORNER]
    if not (corner.is_floating_point() or corner.is_complex()):
        return Look()
    matrix = corner.to(compute_dtype(corner.dtype), copy=True)
    matrix /= (norm := matrix.sub_(matrix.mean()).norm())
    with full_precision([matrix.device.type]):
        vector = matrix.index_select(0, matrix.norm(dim=1).argmax()[None])
        for _ in range(_ITERATIONS):
            vector = (vector / vector.norm()) @ matrix.mH @ matrix
    rows, columns = matrix.shape
    largest, length = torch.stack([vector.norm().sqrt(), norm]).nan_to_num().tolist()
    return Look(largest / (rows**-0.5 + columns**-0.5), length / (rows * columns) ** 0.5)


@torch.no_grad()
def look_of_factors(left: Tensor, core: Tensor, right: Tensor) -> Look | None:
    """That of U S Vᵀ, if these are a truncated SVD. Alone, U and V would look like noise."""
    bases = all(isinstance(getattr(p, "manifold", None), Stiefel) for p in (left, right))
    plain = isinstance(getattr(core, "manifold", None), SpectralBall | None)
    if not (bases and plain and core.shape == left.shape[1:] * 2 == right.shape[1:] * 2):
        return None
    if not has_values(local(core)) or core.ndim != 2:
        return None
    values = (core := Tensor.detach(whole(core)).abs().float()).diagonal()
    if not (values.all() and torch.equal(core, values.diag())):
        return None
    size = values.norm() / (len(left) * len(right)) ** 0.5
    return Look(float(values.max() / values.median()), float(size))
