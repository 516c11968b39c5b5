"""Orthonormal columns for a stack of matrices, by the route that the caller can afford."""

import torch
from torch import Tensor

from rsto_torch.manifolds._linalg import anywhere, eye_like, in_double
from rsto_torch.manifolds._products import PLAIN, Products, overlap, times
from rsto_torch.manifolds._space import Move, Route, nonfinite
from rsto_torch.manifolds._split import WHOLE, Split

# A tangent move from a point of the manifold leaves every squared pivot at 1 or more. Outside
# these bounds the point was off the manifold, or one pass would amplify rounding by over 4 times.
LEAST_PIVOT, LONGEST_COLUMN = 0.98, 4.0
#: Squared lengths beyond these shares of the right one show a write through ``.data``. A captured
#: step cannot reproject, and so takes all that its retraction can bring back.
LENGTHS = {False: (LEAST_PIVOT, LONGEST_COLUMN), True: (1e-6, 1e6)}
#: The largest singular value of a tangent move that one round of `polish`, and two, can take.
SHORT_MOVES = (0.02, 0.3)


def shortened(vector: Tensor, scale: float, split: Split = WHOLE) -> Tensor:
    """Limit ``scale * vector`` to the length that `Route.NO_READ` can orthonormalise.

    Beyond it the move swamps the point in the Gram matrix, and no second try is possible.
    """
    if not scale:
        return vector
    limit = torch.finfo(vector.dtype).eps ** -0.5 / abs(scale)
    length = split.norm(torch.linalg.vector_norm(vector, dim=(1, 2), keepdim=True))
    return vector / (length / limit).clamp_min(1)


def orthonormalize(y: Tensor, route: Route, split: Split = WHOLE, by: Products = PLAIN) -> Move:
    """Orthonormalise the columns of a stack of tall matrices."""
    if route is Route.SAFE:
        if split.divided:
            return _by_shifted_passes(y, split)
        if _qr_loops(y) and (found := _by_shifted_passes(y, split)).error < 1:  # type: ignore[operator]
            return Move(found.point, nonfinite(found.point))
        q, r = anywhere(torch.linalg.qr, y)
        q = torch.where(r.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2) < 0, -q, q)
        return Move(q, nonfinite(y) + nonfinite(q))
    if route is Route.NO_READ:
        y = _shifted_pass(y, 8, split, by)
        return Move(_divide(y, torch.linalg.cholesky_ex(split.sum(by.overlap(y, y))).L, by), None)
    gram = split.sum(by.overlap(y, y))
    factor, failed = torch.linalg.cholesky_ex(gram)
    error = factor.diagonal(0, 1, 2).real.pow(-2).mul_(LEAST_PIVOT)
    lengths = torch.add(failed.unsqueeze(1), gram.diagonal(0, 1, 2).real, alpha=1 / LONGEST_COLUMN)
    return Move(_divide(y, factor, by), error.maximum(lengths))


def _qr_loops(y: Tensor) -> bool:
    """Whether torch's QR would take more launches than the shifted passes, by going one by one."""
    return y.is_cuda and len(y) > 16 and not y.requires_grad


def polish(
    y: Tensor, length: float, split: Split = WHOLE, by: Products = PLAIN
) -> tuple[Tensor, Tensor]:
    """What must be added to ``y`` to make its polar factor, by products alone; and E, as below.

    With E = YᵀY - I, that factor is Y (I + E)^(-1/2), or about Y + Y (3E²/8 - E/2). E needs
    float32, but the last term is so small that bfloat16 will do. Where a move of this ``length``
    needs two rounds, the first is added to ``y`` in place.
    """
    if length > SHORT_MOVES[0]:
        y.add_(polish(y, 0, split, by)[0])
    excess = split.sum(by.gram_of(y))
    excess.diagonal(0, 1, 2).sub_(1)
    excess = excess.bfloat16()
    series = torch.baddbmm(excess, excess, excess, beta=-1 / 2, alpha=3 / 8)
    return times(y.bfloat16(), series), excess


def _shifted_pass(y: Tensor, roundings: float, split: Split, by: Products = PLAIN) -> Tensor:
    """Such a pass cannot break down, and leaves Q unchanged: its factor is triangular."""
    gram = split.sum(by.overlap(y, y))
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + roundings * y.shape[-1] * torch.finfo(y.dtype).eps)
    return _divide(y, torch.linalg.cholesky_ex(gram).L, by)


def _by_shifted_passes(y: Tensor, split: Split) -> Move:
    """The safe route by batched calls alone. A pass gains about six digits of conditioning."""
    q = in_double(y / split.largest(y.abs(), (1,)))
    for _ in range(3):
        q = _shifted_pass(q, 8 * split.sides(y)[0] ** 0.5, split)
    gram = split.sum(overlap(q, q))
    q = _divide(q, torch.linalg.cholesky_ex(gram).L)
    error = 2 * torch.linalg.matrix_norm(gram - eye_like(gram)).max()
    return Move(q.to(y), error.to(y.real))


def _divide(y: Tensor, factor: Tensor, by: Products = PLAIN) -> Tensor:
    """``y @ inverse(factor.H)``."""
    rows, columns = y.shape[1:]
    if rows < 2 * columns or (rows <= 128 and y.is_contiguous()):
        return torch.linalg.solve_triangular(factor.mH, y, upper=True, left=False)
    # A product is about three times faster than a triangular solve of the same size.
    inverse = torch.linalg.solve_triangular(factor, eye_like(y), upper=False, left=False)
    return by.times(y, inverse.mH)
