"""Functions of symmetric matrices, whose gradients stay finite at repeated eigenvalues.

All but `spectral` can be compiled by TorchScript.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

ScalarFunction = Callable[[Tensor], Tensor]


def sym(x: Tensor) -> Tensor:
    """The symmetric part of each matrix."""
    return (x + x.mT) * 0.5


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and vectors of the symmetric part; by way of the CPU on MPS."""
    values, vectors = torch.linalg.eigh(sym(x).cpu() if x.is_mps else sym(x))
    return values.to(x.device), vectors.to(x.device)


def _differences(values: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = values.unsqueeze(-1), values.unsqueeze(-2)
    gaps = rows - columns
    # The root of the machine epsilon: TorchScript has no finfo.
    limit = 2.0**-26 if values.dtype == torch.float64 else 2.0**-11.5
    return gaps, gaps.abs() <= limit * torch.maximum(rows.abs(), columns.abs())


def _divided_differences(values: Tensor, mapped: Tensor, slopes: Tensor) -> Tensor:
    run, flat_run = _differences(values)
    rise, flat_rise = _differences(mapped)
    # Where either difference is lost to rounding, the divided difference is the derivative.
    flat = flat_run | flat_rise
    mean_slope = (slopes.unsqueeze(-1) + slopes.unsqueeze(-2)) * 0.5
    return torch.where(flat, mean_slope, rise / run.masked_fill(flat, 1.0))


def _inverse_gaps(values: Tensor) -> Tensor:
    """1 / (λⱼ - λᵢ) off the diagonal, and 0 on it."""
    diagonal = torch.eye(values.shape[-1], dtype=torch.bool, device=values.device)
    return 1 / (values.unsqueeze(-2) - values.unsqueeze(-1)).masked_fill(diagonal, torch.inf)


def _without_autocast(x: Tensor) -> Any:
    known = torch.amp.is_autocast_available(x.device.type)
    return torch.autocast(x.device.type, enabled=False) if known else contextlib.nullcontext()


class _Spectral(torch.autograd.Function):
    """Also returns the eigenvalues and vectors, through which only second derivatives flow."""

    @staticmethod
    def forward(x: Tensor, function: Any, slope: Any, check: Any) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = eigh(x)
        if check is not None:
            check(values)
        return sym((vectors * function(values).unsqueeze(-2)) @ vectors.mT), values, vectors

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        _, ctx.function, ctx.slope, _ = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[1:])
        ctx.save_for_forward(*output[1:])

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, None, None, None]:
        grad, of_values, of_vectors = grads
        values, vectors = ctx.saved_tensors
        with _without_autocast(values):
            if grad is None:
                inner = torch.zeros_like(vectors)
            else:
                divided = _divided_differences(values, ctx.function(values), ctx.slope(values))
                inner = divided * (vectors.mT @ sym(grad) @ vectors)
            if of_values is not None:
                inner = inner + torch.diag_embed(of_values)
            if of_vectors is not None:
                inner = inner + sym(_inverse_gaps(values) * (vectors.mT @ of_vectors))
            return vectors @ inner @ vectors.mT, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = ctx.saved_tensors
        divided = _divided_differences(values, ctx.function(values), ctx.slope(values))
        inner = vectors.mT @ sym(tangents[0]) @ vectors
        turn = vectors @ (_inverse_gaps(values) * inner)
        return vectors @ (divided * inner) @ vectors.mT, inner.diagonal(0, -2, -1).clone(), turn

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, *functions: Any) -> tuple[Any, tuple[int, ...]]:
        # Unlike a generated rule, this one lets the check read the eigenvalues.
        return _Spectral.apply(x.movedim(in_dims[0], 0), *functions), (0, 0, 0)


def spectral(
    x: Tensor,
    function: ScalarFunction,
    derivative: ScalarFunction,
    check: Callable[[Tensor], None] | None = None,
) -> Tensor:
    """Apply a scalar function to the eigenvalues of each symmetric matrix, if ``check`` agrees."""
    return _Spectral.apply(x, function, derivative, check)[0]


def beyond_autocast(x: Tensor) -> Tensor:
    """``x``, in float64 if autocast is on: a recorded graph cannot turn it off for its backward."""
    # Asking torch directly crashes TorchScript under autocast.
    probe = x.new_empty((0, 0))
    return x.double() if (probe @ probe).dtype != x.dtype and not x.is_mps else x


def linearized(
    x: Tensor, values: Tensor, vectors: Tensor, mapped: Tensor, slopes: Tensor
) -> Tensor:
    """`spectral` from a detached decomposition, for graphs that cannot hold a custom backward.

    It adds a term whose value is zero and whose derivative is the right one. Second derivatives
    lack the function's curvature.
    """
    wide = beyond_autocast(x)
    vectors = vectors.to(wide.dtype)
    change = vectors.mT @ sym(wide - wide.detach()) @ vectors
    inner = torch.diag_embed(mapped) + _divided_differences(values, mapped, slopes) * change
    return sym(vectors @ inner @ vectors.mT).to(x.dtype)
