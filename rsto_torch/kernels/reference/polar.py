"""Muon's direction: the polar factor, and how far to move along it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rsto_torch.manifolds._products import times
from rsto_torch.manifolds._split import WHOLE, Split

# A quintic for each round (Amsel et al., "The Polar Express").
_QUINTICS = (
    *((8.2051, -22.9019, 16.4607), (4.0664, -2.8612, 0.5184), (3.9096, -2.8234, 0.5250)),
    *((3.2856, -2.4153, 0.4853), (2.2779, -1.6198, 0.3985)),
)
#: Jordan et al.'s quintic. Five rounds take singular values above 0.002 to between 0.68 and 1.21.
FULL_QUINTIC, FULL_ROUNDS = (3.4445, -4.7750, 2.0315), 5
#: `polar` takes matrices whose norm is 1 over this, so that no rounding takes it above 1.
MARGIN = 1.02
#: No singular value of its result is above this.
LONGEST = 1.25
#: An estimate that is more than so many times as long as the batch's gradient is out of date.
STALE = 3.0


class _Run(NamedTuple):
    """Rounds that share a Gram matrix.

    They amplify its rounding, and an eigenvalue that this has made negative grows without bound.
    So the matrix gets a ``ridge``, and each round's result is divided by its ``shortfall``.
    """

    ridge: float
    shortfalls: tuple[float, ...]


_RUNS = {
    torch.bfloat16: (_Run(0.002, (1, 1.05)), _Run(0.004, (1, 1.05)), _Run(0, (1,))),
    torch.float16: (_Run(5e-4, (1.01, 1.02)), _Run(1e-3, (1.02, 1.02, 1))),
}
# On a matrix that is nearly square, a shared Gram matrix saves nothing.
_SINGLE_ROUNDS = (_Run(0, (1,)),) * len(_QUINTICS)


def symmetric(
    first: Tensor, second: Tensor, alpha: float = 1, beta: float = 0, diagonal: float = 0
) -> Tensor:
    """``alpha * first @ second + beta * first + diagonal * I``, which is known to be symmetric."""
    if beta:
        result = torch.baddbmm(first, first, second, beta=beta, alpha=alpha)
    else:
        result = torch.bmm(first, second)
    if diagonal:
        result.diagonal(0, 1, 2).add_(diagonal)
    return result


def polar(
    x: Tensor,
    product: Callable[..., Tensor] = symmetric,
    split: Split = WHOLE,
    sides: tuple[int, int] | None = None,
) -> Tensor:
    """The approximate polar factors of a stack, by products in half precision. See `MARGIN`.

    Args:
        x: In `half_dtype`. It is freed early, unless the caller keeps it.
        product: `symmetric`, or its twin.
        split: Completes the Gram matrices, if other ranks hold parts of each matrix.
        sides: Those of the matrices, if they have been padded with zeros.
    """
    rows, columns = sides or split.sides(x)
    if wide := rows < columns:
        x, split, rows, columns = x.mT, split.mT, columns, rows
    quintics = iter(_QUINTICS)
    for ridge, shortfalls in _RUNS[x.dtype] if rows >= 2 * columns else _SINGLE_ROUNDS:
        gram = product(x.mT, x, diagonal=0 if split.divided else ridge)
        if split.divided:
            (gram := split.sum(gram)).diagonal(0, 1, 2).add_(ridge)
        whole = factor = None
        for shortfall in shortfalls:
            if factor is not None:
                gram = product(factor, gram)
                gram = product(gram, factor)
            constant, linear, square = (value / shortfall for value in next(quintics))
            factor = product(gram, gram, square, linear, constant)
            whole = factor if whole is None else product(whole, factor)
        del gram, factor
        assert whole is not None
        x = times(x, whole)
    return x.mT if wide else x


def iterated(x: Tensor, split: Split = WHOLE) -> Tensor:
    """The same of tall matrices whose norms are at most 1, in full precision."""
    rows, columns = split.sides(x)
    if rows < 2 * columns:
        for _ in range(FULL_ROUNDS):
            x = torch.bmm(x, _polynomial(split.sum(torch.bmm(x.mH, x))))
        return x
    # Every iterate is x times a polynomial of its Gram matrix, so a tall x is read only twice.
    gram = split.sum(torch.bmm(x.mH, x))
    product = factor = _polynomial(gram)
    for _ in range(FULL_ROUNDS - 1):
        gram = torch.bmm(torch.bmm(factor.mH, gram), factor)
        factor = _polynomial(gram)
        product = torch.bmm(product, factor)
    return torch.bmm(x, product)


def _polynomial(gram: Tensor) -> Tensor:
    return symmetric(gram, gram, *reversed(FULL_QUINTIC))


def fade(gradient: Tensor, estimate: Tensor, eps: float) -> Tensor:
    """The share of its move that a normalised direction takes, given two squared lengths.

    It is 1, unless the batch's gradient is below ``eps``, or far below the estimate. Otherwise a
    weight that gets no gradient would go on turning for ever, along a momentum that only decays.
    """
    enough = (estimate / STALE**2).clamp_min_(eps**2)
    return (gradient / enough).nan_to_num_(1).clamp_max_(1)  # both may have overflowed, or vanished
