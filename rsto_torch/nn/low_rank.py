"""A linear layer of a fixed rank."""

from typing import Self

import torch
from torch import Tensor, nn

from rsto_torch._precision import compute_dtype, full_precision
from rsto_torch.manifolds._linalg import anywhere
from rsto_torch.nn.layers import draw_orthonormal


class LowRankLinear(nn.Module):
    """A linear layer whose weight is U S Vᵀ, with orthonormal U and V and a plain square S.

    It holds ``rank × (in + out + rank)`` numbers, and never forms the weight. That has the singular
    values of S, so constraining S on a `SpectralBall` bounds the layer's norm.

    Args:
        in_features: As for ``torch.nn.Linear``, like ``out_features``, ``bias``, ``device`` and
            ``dtype``.
        rank: From 1 to the smaller of the two sizes.
    """

    bias: Tensor | None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        rank: int,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if isinstance(rank, bool) or not hasattr(rank, "__index__"):
            raise TypeError(f"rank must be a whole number, not {rank!r}.")
        if not 1 <= rank <= (most := min(in_features, out_features)):
            raise ValueError(
                f"A weight of {out_features} × {in_features} cannot have the rank {rank}. Choose "
                f"one from 1 to {most}."
            )
        super().__init__()
        self.in_features, self.out_features, self.rank = in_features, out_features, int(rank)
        self.U, self.S, self.V = (
            nn.Parameter(torch.empty(rows, rank, device=device, dtype=dtype))
            for rows in (out_features, rank, in_features)
        )
        offsets = nn.Parameter(self.S.new_empty(out_features)) if bias else None
        self.register_parameter("bias", offsets)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw U and V uniformly. The outputs then vary as much as a new ``Linear``'s do."""
        draw_orthonormal(self, "U")
        draw_orthonormal(self, "V")
        nn.init.eye_(self.S).mul_((self.out_features / (3 * self.rank)) ** 0.5)
        if self.bias is not None:
            nn.init.uniform_(self.bias, -(self.in_features**-0.5), self.in_features**-0.5)

    @classmethod
    @torch.no_grad()
    def from_linear(cls, layer: nn.Linear, rank: int) -> Self:
        """The nearest layer of this rank, by the truncated SVD. The given one is not changed."""
        if not isinstance(layer, nn.Linear):
            raise TypeError(
                f"from_linear takes a torch.nn.Linear, not a {type(layer).__name__}. Copy its "
                "weight into one, as out × in."
            )
        weight = Tensor.detach(layer.weight)
        if not weight.isfinite().all():
            raise ValueError("The layer's weight holds NaN or infinity, so it has no SVD.")
        sizes = layer.in_features, layer.out_features, rank, layer.bias is not None
        new = cls(*sizes, "meta", weight.dtype).to_empty(device=weight.device)
        with full_precision([weight.device.type]):
            wide = weight.to(compute_dtype(weight.dtype))
            left, values, right = anywhere(torch.linalg.svd, wide, full_matrices=False)
        for factor, found in (new.U, left[:, :rank]), (new.V, right[:rank].mH):
            factor.copy_(factor.manifold.projx(found))  # type: ignore[attr-defined]
        new.S.copy_(values[:rank].diag())
        new.requires_grad_(layer.weight.requires_grad).train(layer.training)
        if new.bias is not None:
            new.bias.requires_grad_(layer.bias.requires_grad).copy_(layer.bias)
        return new

    @property
    def weight(self) -> Tensor:
        """U S Vᵀ, as a new tensor."""
        return self.U @ self.S @ self.V.mH

    def forward(self, x: Tensor) -> Tensor:
        inner = nn.functional.linear(x @ self.V.conj(), self.S)
        return nn.functional.linear(inner, self.U, self.bias)

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}, out_features={self.out_features}"
        return f"{sizes}, rank={self.rank}, bias={self.bias is not None}"
