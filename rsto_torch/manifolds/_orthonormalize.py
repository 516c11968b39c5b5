"""The Q factor with a positive diagonal, by the route that the caller can afford."""

import torch
from torch import Tensor

from rsto_torch.manifolds._linalg import anywhere, eye_like
from rsto_torch.manifolds._products import overlap, times
from rsto_torch.manifolds._space import Move, Route, nonfinite

# A tangent move from a point of the manifold leaves every squared pivot at 1 or more. Outside
# these bounds the point was off the manifold, or one pass would amplify rounding by over 4 times.
_LEAST_PIVOT, _LONGEST_COLUMN = 0.98, 4.0


def shortened(vector: Tensor, scale: float) -> Tensor:
    """Limit ``scale * vector`` to the length that `Route.BLIND` can orthonormalise.

    Beyond it the move swamps the point in the Gram matrix, and no second try is possible.
    """
    if not scale:
        return vector
    limit = torch.finfo(vector.dtype).eps ** -0.5 / abs(scale)
    length = torch.linalg.vector_norm(vector, dim=(1, 2), keepdim=True)
    return vector / (length / limit).clamp_min(1)


def orthonormalize(y: Tensor, route: Route) -> Move:
    """Orthonormalise the columns of a stack of tall matrices."""
    if route is Route.SAFE:
        q, r = anywhere(torch.linalg.qr, y)
        q = torch.where(r.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2) < 0, -q, q)
        return Move(q, nonfinite(y) + nonfinite(q))
    if route is Route.BLIND:
        # A shifted first pass cannot break down, and leaves Q unchanged: its factor is triangular.
        gram = overlap(y, y)
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + 8 * y.shape[-1] * torch.finfo(y.dtype).eps)
        y = _divide(y, torch.linalg.cholesky_ex(gram).L)
        return Move(_divide(y, torch.linalg.cholesky_ex(overlap(y, y)).L), None)
    gram = overlap(y, y)
    factor, failed = torch.linalg.cholesky_ex(gram)
    strain = factor.diagonal(0, 1, 2).real.square().reciprocal_().mul_(_LEAST_PIVOT)
    lengths = torch.add(failed.unsqueeze(1), gram.diagonal(0, 1, 2).real, alpha=1 / _LONGEST_COLUMN)
    return Move(_divide(y, factor), strain.maximum(lengths))


def _divide(y: Tensor, factor: Tensor) -> Tensor:
    """``y @ inverse(factor.H)``."""
    rows, columns = y.shape[1:]
    if rows < 2 * columns or (rows <= 128 and y.is_contiguous()):
        return torch.linalg.solve_triangular(factor.mH, y, upper=True, left=False)
    # A product is about three times faster than a triangular solve of the same size.
    inverse = torch.linalg.solve_triangular(factor, eye_like(y), upper=False, left=False)
    return times(y, inverse.mH)
