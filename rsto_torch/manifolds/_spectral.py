"""Functions of symmetric matrices, whose gradients stay finite at repeated eigenvalues."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

ScalarFunction = Callable[[Tensor], Tensor]


def sym(x: Tensor) -> Tensor:
    """The symmetric part of each matrix."""
    return (x + x.mT) * 0.5


class _Spectral(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, function: ScalarFunction, slope: ScalarFunction) -> Tensor:
        values, vectors = torch.linalg.eigh(sym(x))
        mapped = function(values)
        ctx.save_for_backward(values, vectors, mapped)
        ctx.slope = slope
        return sym((vectors * mapped.unsqueeze(-2)) @ vectors.mT)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        values, vectors, mapped = ctx.saved_tensors
        run, flat_run = _differences(values)
        rise, flat_rise = _differences(mapped)
        slopes = ctx.slope(values)
        # Where either difference is lost to rounding, the divided difference is the derivative.
        divided = torch.where(
            flat_run | flat_rise, (slopes.unsqueeze(-1) + slopes.unsqueeze(-2)) * 0.5, rise / run
        )
        with torch.autocast(grad.device.type, enabled=False):
            inner = divided * (vectors.mT @ sym(grad) @ vectors)
            return vectors @ inner @ vectors.mT, None, None


def _differences(values: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = values.unsqueeze(-1), values.unsqueeze(-2)
    gaps = rows - columns
    limit = torch.finfo(values.dtype).eps ** 0.5
    return gaps, gaps.abs() <= limit * torch.maximum(rows.abs(), columns.abs())


def spectral(x: Tensor, function: ScalarFunction, derivative: ScalarFunction) -> Tensor:
    """Apply a scalar function to the eigenvalues of each symmetric matrix."""
    return _Spectral.apply(x, function, derivative)
