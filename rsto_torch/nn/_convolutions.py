"""What a manifold means on a convolution's weight."""

import copy
import math
import warnings
from typing import Any

import torch

from rsto_torch.manifolds import Blocks, Sphere, Stiefel
from rsto_torch.manifolds._adapter import geometry_of
from rsto_torch.manifolds._base import MatrixManifold
from rsto_torch.manifolds._validate import check_kind


def of_filters(manifold: Any, layer: torch.nn.Module, weight: torch.Tensor) -> Any:
    """The filters of a Conv1d are rows of one matrix, though they look like a stack of experts."""
    if not isinstance(layer, torch.nn.modules.conv._ConvNd) or weight.ndim != 3:
        return manifold
    if isinstance(manifold, Blocks):
        return manifold._with(lambda inner: of_filters(inner, layer, weight))
    if isinstance(manifold, Sphere) and manifold._axes(3) == (1, 2):
        manifold = copy.deepcopy(manifold)
        manifold._holds_filters = True
    return manifold


def report_groups(manifold: Any, layer: torch.nn.Module, weight: torch.Tensor) -> None:
    """Orthonormal rows are so in each group, but orthonormal columns are not."""
    grouped = isinstance(layer, torch.nn.modules.conv._ConvNd) and layer.groups > 1
    if grouped and isinstance(manifold, Stiefel) and len(weight) ** 2 > weight.numel():
        warnings.warn(
            f"The constraint spans all {layer.groups} groups of this convolution, so no group's "
            "filters are orthonormal. To constrain each group, use rsto.constrain(layer, 'weight', "
            f"rsto.Blocks(rsto.Stiefel(), {layer.groups})) on a plain convolution.",
            stacklevel=3,
        )


def check_slices(manifold: Any, layer: torch.nn.Module, weight: torch.Tensor) -> None:
    """Refuse a sphere that fixes the norms of single entries, or of the rows of a kernel."""
    if not isinstance(manifold, Sphere | Blocks):
        return
    check_kind(weight, manifold)
    shape = tuple(weight.shape)
    leaves = manifold._leaves(shape) if isinstance(manifold, Blocks) else [(manifold, shape, ())]
    filters = tuple(range(1, weight.ndim))
    for leaf, own, _ in leaves:
        if not isinstance(leaf, Sphere) or leaf.radius == "learn":
            continue
        if math.prod(own[axis] for axis in leaf._axes(len(own))) == 1 and not weight.is_complex():
            rows = f"dim={filters} for each output, or " if math.prod(own[1:]) > 1 else ""
            raise ValueError(
                f"Sphere(dim={leaf.dim}) fixes the size of each single entry of a weight of shape "
                f"{shape}, so none could train. Use {rows}dim=None for the whole weight."
            )
        convolution = isinstance(layer, torch.nn.modules.conv._ConvNd)
        if convolution and leaf.dim == -1 and math.prod(own[1:-1]) > 1:
            raise ValueError(
                "Sphere(dim=-1), which is the default, covers only the last spatial dimension of a "
                f"convolution's weight. For filters of a fixed norm use dim={filters}; for the "
                f"whole weight, dim=None; and if you mean that dimension, dim={filters[-1]}."
            )


def for_layer(manifold: Any, layer: torch.nn.Module, weight: torch.Tensor) -> Any:
    """The manifold as it applies to this layer: convolutions have a matrix of their own."""
    if not isinstance(layer, torch.nn.modules.conv._ConvNd) or weight.ndim <= 2:
        return manifold
    if isinstance(manifold, MatrixManifold):
        return manifold._flattened(weight.ndim)
    if isinstance(manifold, Blocks):
        return manifold._with(lambda inner: for_layer(inner, layer, weight))
    if isinstance(manifold, Sphere):
        return manifold
    filters = tuple(range(1, weight.ndim))
    geometry = geometry_of(manifold, weight.shape)
    if geometry.space.kind == "stiefel":
        return Stiefel(geometry.options[0])._flattened(weight.ndim)
    raise ValueError(
        f"{manifold!r} would constrain the last dimensions of a convolution's weight, not its "
        f"out × (in·kh·kw) matrix. Use rsto.Stiefel(), rsto.Grassmann() or rsto.Sphere({filters})."
    )
