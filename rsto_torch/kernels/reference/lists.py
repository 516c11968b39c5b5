"""Operations on lists of tensors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from rsto_torch.kernels.cpu.backend import BACKENDS
from rsto_torch.kernels.jobs import LARGEST_SQUARES


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> Any:
    """Copy each tensor into its target."""
    return torch._foreach_copy_(list(targets), list(sources))


def size_error(tensors: list[Tensor], on_host: bool) -> Any:
    """Below 1 if these are finite, and too small for a bounded move to overflow."""
    backend = BACKENDS.get(tensors[0].device.type) if on_host else None
    squares: Any = backend and backend.squares(tensors)
    if squares is None:
        squares = torch.stack(torch._foreach_norm(tensors)).square().sum()
    return squares / LARGEST_SQUARES


def sign_error(squares: list[Tensor]) -> Tensor:
    """Below 1 if none of these means of squares has an entry below zero."""
    return (torch.stack([each.min() for each in squares if each.numel()]) < 0).float()
