"""torch's linear and convolution layers, with orthonormal weights."""

import torch

from rsto_torch._shards.dtensor import is_sharded
from rsto_torch.manifolds import Stiefel
from rsto_torch.nn._constrain import constrain, reproject


class _OrthonormalWeight(torch.nn.Module):
    """A layer whose ``weight`` is a manifold parameter."""

    weight: torch.Tensor

    def _draw_weight(self) -> None:
        # The projection of a Gaussian matrix is uniform on the manifold.
        torch.nn.init.normal_(self.weight)
        if is_sharded(self.weight) and hasattr(self.weight, "manifold"):
            reproject(self)
        else:
            constrain(self, "weight", getattr(self.weight, "manifold", Stiefel()), pretrained=False)


class OrthogonalLinear(_OrthonormalWeight, torch.nn.Linear):
    """``torch.nn.Linear``, with its arguments, whose weight is on the Stiefel manifold.

    The weight has orthonormal rows if ``out_features <= in_features``, else orthonormal columns.
    Train it with a Riemannian optimizer: under any other, each step needs a projection.
    """

    def reset_parameters(self) -> None:
        """Draw the weight uniformly from the manifold, and the bias as torch does."""
        super().reset_parameters()
        self._draw_weight()


class OrthogonalConv2d(_OrthonormalWeight, torch.nn.Conv2d):
    """``torch.nn.Conv2d``, with its arguments, whose filters are orthonormal.

    The constraint is on the out × (in/groups·kh·kw) matrix: on its rows, or on its columns if it
    is tall. It does not make the convolution an isometry of whole images, since patches overlap:
    its norm is at most √(⌈kh / stride⌉·⌈kw / stride⌉), or 3 for 3 × 3 filters at stride 1.
    """

    def reset_parameters(self) -> None:
        """Draw the weight uniformly from the manifold, and the bias as torch does."""
        super().reset_parameters()
        self._draw_weight()
