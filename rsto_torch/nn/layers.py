"""torch's linear and convolution layers, with orthonormal weights."""

from typing import Any

import torch

from rsto_torch._shards.dtensor import is_sharded
from rsto_torch.manifolds import Stiefel
from rsto_torch.nn._constrain import constrain, reproject


def draw_orthonormal(module: torch.nn.Module, name: str, manifold: Any = None) -> None:
    """Draw a parameter uniformly from its own manifold, or else from this one or `Stiefel`."""
    weight = getattr(module, name)
    torch.nn.init.normal_(weight)  # the projection of a Gaussian matrix is uniform
    if is_sharded(weight) and hasattr(weight, "manifold"):
        reproject(module)
    else:
        constrain(
            module, name, getattr(weight, "manifold", manifold or Stiefel()), pretrained=False
        )


class OrthogonalLinear(torch.nn.Linear):
    """``torch.nn.Linear``, with its arguments, whose weight is on the Stiefel manifold.

    The weight has orthonormal rows if ``out_features <= in_features``, else orthonormal columns.
    Train it with a Riemannian optimizer: under any other, each step needs a projection.
    """

    def reset_parameters(self) -> None:
        """Draw the weight uniformly from the manifold, and the bias as torch does."""
        super().reset_parameters()
        draw_orthonormal(self, "weight")


class OrthogonalConv2d(torch.nn.Conv2d):
    """``torch.nn.Conv2d``, with its arguments, whose filters are orthonormal.

    The constraint is on the out × (in/groups·kh·kw) matrix: on its rows, or on its columns if it
    is tall. It does not make the convolution an isometry of whole images, since patches overlap:
    its norm is at most √(⌈kh / stride⌉·⌈kw / stride⌉), or 3 for 3 × 3 filters at stride 1.
    `LipschitzConv2d` has the norm 1.
    """

    def reset_parameters(self) -> None:
        """Draw the weight uniformly from the manifold, and the bias as torch does."""
        super().reset_parameters()
        draw_orthonormal(self, "weight")
