"""The layers of Huang and Van Gool, "A Riemannian Network for SPD Matrix Learning".

Each maps a batch (..., n, n) of symmetric matrices, and computes in float32 or better whatever
autocast is on: rounding a covariance to 16 bits can make its small eigenvalues negative.
"""

import math

import torch
from torch import Tensor

from rsto_torch._precision import full_precision
from rsto_torch.manifolds._spectral import beyond_autocast, eigh, linearized, spectral, sym
from rsto_torch.manifolds._validate import has_values
from rsto_torch.nn.layers import draw_orthonormal


def _matrices(name: str, x: Tensor, size: int = 0) -> Tensor:
    """Check a layer's input, and return it in float32 or better."""
    if not x.is_floating_point():
        raise TypeError(f"{name} takes real floating-point matrices, not {x.dtype}.")
    if x.ndim < 2 or x.shape[-2] != x.shape[-1] or (size > 0 and x.shape[-1] != size):
        side = str(size) if size > 0 else "n"
        shape = ", ".join([str(length) for length in x.shape]) + ("," if x.ndim == 1 else "")
        raise ValueError(
            f"{name} got shape ({shape}). Give square matrices in the last two "
            f"dimensions: (..., {side}, {side})."
        )
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _is_captured() -> bool:
    """Whether a graph is being recorded, which cannot hold our precision guard or backward."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


class BiMap(torch.nn.Module):
    """X ↦ W X Wᵀ, where the weight W (out × in) has orthonormal rows.

    Args:
        in_features: The size of the input matrices.
        out_features: The size of the output matrices; at most ``in_features``.
        device: As for torch's layers.
        dtype: As for torch's layers.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if not 1 <= out_features <= in_features:
            raise ValueError(
                f"BiMap({in_features}, {out_features}) cannot give positive-definite matrices. "
                "Choose out_features from 1 to in_features."
            )
        super().__init__()
        self.in_features, self.out_features = in_features, out_features
        self.weight = torch.nn.Parameter(
            torch.empty(out_features, in_features, device=device, dtype=dtype)
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw the weight uniformly from the manifold."""
        draw_orthonormal(self, "weight")

    def forward(self, x: Tensor) -> Tensor:
        x = _matrices("BiMap", x, self.in_features)
        x = x.to(torch.promote_types(x.dtype, self.weight.dtype))
        # TorchScript skips a branch only if its condition is this call alone.
        if not torch.jit.is_scripting():  # noqa: SIM102
            if not _is_captured():
                with full_precision([x.device.type]):
                    return self._congruence(x)
        return self._congruence(beyond_autocast(x)).to(x.dtype)

    def _congruence(self, x: Tensor) -> Tensor:
        weight = self.weight.to(x.dtype)
        return sym(weight @ x @ weight.mT)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"


class ReEig(torch.nn.Module):
    """Raise every eigenvalue below ``eps`` to ``eps``.

    Args:
        eps: The floor. It is absolute, and in float32 has no effect below about 1e-7 times the
            largest eigenvalue, so scale the input to about 1. A batch whose eigenvalues are all
            below both ``eps`` and 1e-4, as those of EEG in V² are, is refused.
    """

    def __init__(self, eps: float = 1e-4) -> None:
        if not 0 < eps < math.inf:
            raise ValueError(f"eps={eps!r} must be positive and finite, such as 1e-4.")
        super().__init__()
        self.eps = float(eps)

    def forward(self, x: Tensor) -> Tensor:
        x = _matrices("ReEig", x)
        if not torch.jit.is_scripting():  # noqa: SIM102
            if not _is_captured():
                return _rectify(x, self.eps)
        values, vectors = eigh(x.detach())
        if torch.jit.is_scripting():
            _require_scale(values, self.eps)
        else:
            _assert_scale(values, self.eps)
        slopes = (values > self.eps).to(values.dtype)
        return linearized(x, values, vectors, values.clamp_min(self.eps), slopes)

    def extra_repr(self) -> str:
        return f"eps={self.eps}"


def _is_too_small(values: Tensor, eps: float) -> Tensor:
    """Whether all would be raised, as in a wrong unit. Zeros pass: they stand in for data."""
    return (values <= min(eps, 1e-4)).all() & (values > 0).any()


def _too_small(eps: float) -> str:
    return (
        f"ReEig got no eigenvalue above eps={eps}, so it would make every matrix the same. Scale "
        "the matrices to about 1 (EEG from V^2 to uV^2, by 1e12), or give an eps in their unit."
    )


def _require_scale(values: Tensor, eps: float) -> None:
    if bool(_is_too_small(values, eps)):
        raise ValueError(_too_small(eps))


def _assert_scale(values: Tensor, eps: float) -> None:
    """A compiled graph cannot branch on values, and under vmap it cannot assert either."""
    if torch.compiler.is_compiling() and not torch._C._are_functorch_transforms_active():
        torch._assert_async(~_is_too_small(values, eps), _too_small(eps))


def _rectify(x: Tensor, eps: float) -> Tensor:
    def check(values: Tensor) -> None:
        if has_values(values):
            _require_scale(values, eps)

    with full_precision([x.device.type]):
        return spectral(x, lambda v: v.clamp_min(eps), lambda v: (v > eps).to(v.dtype), check)


def _require_positive(values: Tensor) -> None:
    # eigh has already waited for the device, so looking at its result costs little.
    if has_values(values) and (values <= 0).any():
        raise ValueError(
            f"LogEig got a matrix with the eigenvalue {float(values.min()):.3g}, which has no "
            "logarithm. Put ReEig before it, with an eps above the rounding error of the largest "
            f"eigenvalue ({float(values.max()):.3g} in {values.dtype}), or use float64."
        )


class LogEig(torch.nn.Module):
    """The matrix logarithm, after which ordinary layers apply.

    The output is a symmetric matrix: follow it with ``torch.nn.Flatten(-2)``. An eigenvalue that
    is not positive raises ``ValueError``; in a scripted, compiled or exported model it gives NaN
    or infinity, as ``torch.log`` does.
    """

    def forward(self, x: Tensor) -> Tensor:
        x = _matrices("LogEig", x)
        if not torch.jit.is_scripting():  # noqa: SIM102
            if not _is_captured():
                with full_precision([x.device.type]):
                    return spectral(x, torch.log, torch.reciprocal, _require_positive)
        values, vectors = eigh(x.detach())
        return linearized(x, values, vectors, values.log(), values.reciprocal())
