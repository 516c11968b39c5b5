"""Batched linear algebra whose gradients stay finite at repeated eigenvalues."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from rsto_torch.manifolds._spectral import spectral as spectral
from rsto_torch.manifolds._spectral import sym as sym


def eye_like(x: Tensor) -> Tensor:
    """The identity with as many columns as each matrix of ``x``."""
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


class _Polar(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(x, full_matrices=False)
        ctx.save_for_backward(left, values, right)
        return left @ right

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        # Unlike the factors of the SVD, their product needs only sums of singular values.
        left, values, right = ctx.saved_tensors
        with torch.autocast(grad.device.type, enabled=False):
            turned = grad @ right.mT
            inner = left.mT @ turned
            rotation = (inner - inner.mT) / (values.unsqueeze(-1) + values.unsqueeze(-2))
            return (left @ rotation + (turned - left @ inner) / values.unsqueeze(-2)) @ right


def polar(x: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns to each tall or square matrix."""
    return _Polar.apply(x)
