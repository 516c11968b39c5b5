"""Batched linear algebra whose gradients stay finite at repeated eigenvalues."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from rsto_torch.manifolds._spectral import spectral as spectral
from rsto_torch.manifolds._spectral import sym as sym


def anywhere(function: Callable[..., Any], x: Tensor, **options: Any) -> Any:
    """Call one of torch's matrix functions; by way of the CPU on MPS, which lacks them."""
    if not x.is_mps:
        return function(x, **options)
    result = function(x.cpu(), **options)
    if isinstance(result, Tensor):
        return result.to(x.device)
    return tuple(part.to(x.device) for part in result)


def in_double(x: Tensor) -> Tensor:
    """``x`` in double precision; on the CPU if it was on MPS, which has none."""
    return (x.cpu() if x.is_mps else x).to(torch.promote_types(x.dtype, torch.float64))


def real_product(first: Tensor, second: Tensor) -> Tensor:
    """The entries whose sum is the real inner product."""
    return (first.conj() * second).real if first.is_complex() else first * second


def gram_distance(stack: Tensor) -> Tensor:
    """``|XᴴX - I|`` for each matrix of a stack, or ``|XXᴴ - I|`` if they are wide."""
    tall = stack if stack.shape[1] >= stack.shape[2] else stack.mH
    gram = torch.bmm(tall.mH, tall)
    gram.diagonal(0, 1, 2).sub_(1)
    return torch.linalg.vector_norm(gram, dim=(1, 2))


def angle_over_sine(cosine: Tensor) -> Tensor:
    """t / sin t, given cos t."""
    return 1 / torch.sinc(torch.acos(cosine.clamp(max=1)) / torch.pi)


def eye_like(x: Tensor) -> Tensor:
    """The identity with as many columns as each matrix of ``x``."""
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


class _Polar(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, proper: bool, floor: float) -> Tensor:
        left, values, right = anywhere(torch.linalg.svd, x, full_matrices=False)
        if proper:
            sign = torch.linalg.slogdet(left @ right).sign
            left[..., -1] *= sign.unsqueeze(-1)
            values[..., -1] *= sign
        ctx.save_for_backward(left, values, right)
        ctx.floor = floor
        return left @ right

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        # Unlike the factors of the SVD, their product needs only sums of singular values.
        left, values, right = ctx.saved_tensors
        with torch.autocast(grad.device.type, enabled=False):
            turned = grad @ right.mH
            inner = left.mH @ turned
            sums = values.unsqueeze(-1) + values.unsqueeze(-2)
            result = left @ torch.where(sums.abs() <= ctx.floor, 0, (inner - inner.mH) / sums)
            if left.shape[-2] > left.shape[-1]:
                result = result + (turned - left @ inner) / values.unsqueeze(-2)
            return result @ right, None, None


def polar(x: Tensor, proper: bool = False, floor: float = 0.0) -> Tensor:
    """The nearest matrix with orthonormal columns to each tall or square matrix.

    Args:
        x: The matrices.
        proper: Give the nearest one with determinant +1.
        floor: Between singular values that sum to no more, the factor is a free choice, and is
            held fixed in the gradient.
    """
    return _Polar.apply(x, proper, floor)
