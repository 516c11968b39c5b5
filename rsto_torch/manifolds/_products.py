"""The two products of a tall stack that make up most of a step, in their fastest form.

Results keep the memory order of the tall operand, so that later entrywise work is contiguous.
"""

import torch
from torch import Tensor


def _fold(x: Tensor) -> int:
    """How many rows to lay side by side.

    The CPU's kernels are two to three times faster on 16 columns than on 8, even though the
    product then has a block-diagonal factor and twice the arithmetic.
    """
    count, rows, columns = x.shape
    if not (4 <= columns <= 12 and rows >= 256 and count and x.is_cpu and x.is_contiguous()):
        return 1
    fold = 2 if columns >= 8 else 4
    return 1 if rows % fold else fold


def overlap(x: Tensor, other: Tensor) -> Tensor:
    """``x.mH @ other``."""
    fold = _fold(x)
    if fold == 1:
        return torch.bmm(x.mH, other)
    count, rows, columns = x.shape
    wide = x.view(count, rows // fold, -1)
    blocks = torch.bmm(wide.mH, wide if other is x else other.reshape(wide.shape))
    return blocks.view(count, fold, columns, fold, columns).diagonal(0, 1, 3).sum(3)


def gram_of(x: Tensor) -> Tensor:
    """``x.mT @ x`` from three of its four blocks, which saves a quarter on a large real matrix."""
    left, right = x.tensor_split(2, 2)
    upper = torch.bmm(left.mT, x)
    lower = torch.cat([upper[:, :, left.shape[2] :].mT, torch.bmm(right.mT, right)], 2)
    return torch.cat([upper, lower], 1)


def times(x: Tensor, small: Tensor) -> Tensor:
    """``x @ small``."""
    if not x.is_contiguous():
        return torch.bmm(small.mT, x.mT).mT
    fold = _fold(x)
    if fold == 1:
        return torch.bmm(x, small)
    return torch.bmm(*_folded(x, small, fold)).view(x.shape)


def add_times(base: Tensor, x: Tensor, small: Tensor, alpha: float, reuse: bool) -> Tensor:
    """``base + alpha * x @ small``, written into ``base`` if it may be reused."""
    add = Tensor.baddbmm_ if reuse else Tensor.baddbmm
    if not base.is_contiguous():
        # Into a transposed result, torch would multiply one matrix at a time.
        return add(base.mT, small.mT, x.mT, alpha=alpha).mT
    fold = _fold(x)
    if fold == 1:
        return add(base, x, small, alpha=alpha)
    wide, blocks = _folded(x, small, fold)
    return add(base.view(wide.shape), wide, blocks, alpha=alpha).view(x.shape)


def _folded(x: Tensor, small: Tensor, fold: int) -> tuple[Tensor, Tensor]:
    count, rows, columns = x.shape
    identity = torch.eye(fold, dtype=x.dtype, device=x.device)
    blocks = identity.view(fold, 1, fold, 1) * small.view(count, 1, columns, 1, columns)
    width = fold * columns
    return x.view(count, rows // fold, width), blocks.reshape(count, width, width)


class Products:
    """Those above, as an object for which a kernel may stand in."""

    def overlap(self, x: Tensor, other: Tensor) -> Tensor:
        """See `overlap`."""
        return overlap(x, other)

    def gram_of(self, x: Tensor) -> Tensor:
        """See `gram_of`."""
        return gram_of(x)

    def times(self, x: Tensor, small: Tensor) -> Tensor:
        """See `times`."""
        return times(x, small)

    def add_times(
        self, base: Tensor, x: Tensor, small: Tensor, alpha: float, reuse: bool
    ) -> Tensor:
        """See `add_times`."""
        return add_times(base, x, small, alpha, reuse)


PLAIN = Products()
