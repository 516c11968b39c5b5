"""Lower each singular value above a radius to it: by an SVD, or by products alone.

With G the Gram matrix and P the projector on its eigenvalues above 1, the result for the radius 1
is Y - Y P (I - (I + P (G - I))^(-1/2)). Newton-Schulz iterations give both P and that root.
"""

import functools
import math

import torch
from torch import Tensor

from rsto_torch.manifolds._linalg import eye_like, sym
from rsto_torch.manifolds._space import Move, Route, nonfinite

#: On a CPU, an SVD takes the matrices whose short side is less. On a GPU it would wait, and loop.
LEAST_BY_PRODUCTS = 128
#: The largest singular value that one run of the products takes. Its rounding grows as the square.
_REACH = 4.0


def clipped(y: Tensor, radius: float, route: Route) -> Move:
    """Those of a stack of tall matrices. One that is well inside the ball keeps every bit."""
    if y.is_cpu and y.shape[2] < LEAST_BY_PRODUCTS and route is not Route.NO_READ:
        return Move(by_svd(y, radius), nonfinite(y))
    gram, bound = _gram(y, radius)
    if route is Route.NO_READ:  # with no second try, what is too long is scaled down first
        share = (_REACH / bound).clamp_max(1)
        y = y * share
        return Move(_by_products(y, *_gram(y, radius)), None)
    while route is Route.SAFE and bound.numel() and _REACH < bound.max() < math.inf:
        # Clipping at a larger radius first does not change the result.
        larger = (bound * (1.01 / _REACH)).clamp_min(1)
        gram, bound = _gram(y := _by_products(y, *_gram(y, radius * larger)), radius)
        bound = bound.minimum(1.001 * larger)
    return Move(_by_products(y, gram, bound), bound.flatten(1) / (1.001 * _REACH))


def by_svd(y: Tensor, radius: float) -> Tensor:
    """The reference."""
    left, values, right = torch.linalg.svd(y, full_matrices=False)
    inside = values[:, :1, None] <= radius
    return torch.where(inside, y, left * values.clamp_max(radius).unsqueeze(1) @ right)


def _gram(y: Tensor, radius: float | Tensor) -> tuple[Tensor, Tensor]:
    """That of y over the radius, and a bound on the singular values of that."""
    largest = torch.linalg.vector_norm(y, math.inf, (1, 2), True).clamp_min(radius)
    gram = torch.bmm((unit := y / largest).mT, unit)  # which cannot overflow
    power, bound = gram, largest / radius
    for exponent in 1 / 2, 1 / 4, 1 / 8, 1 / 16:  # the root of the norm of its eighth power
        length = torch.linalg.matrix_norm(power, keepdim=True).clamp_min(1e-30)
        bound = bound * length**exponent
        power = torch.bmm(power := power / length, power) if exponent > 1 / 16 else power
    return gram * (largest / radius).square(), bound


@functools.cache
def _factors(least: float, eps: float) -> list[float]:
    """Those on x before each round of x (3 - x²) / 2, which take all from ``least`` to 1 to 1.

    They are Chen and Chow's, but held back so that no large value comes near to zero.
    """
    factors = []
    while least < 1 - eps:
        factors.append(factor := (3 / (1 + (low := max(least, 0.1)) + low**2)) ** 0.5)
        least = factor * least * (3 - (factor * least) ** 2) / 2
    return factors


def _by_products(y: Tensor, gram: Tensor, bound: Tensor) -> Tensor:
    one, eps, most = eye_like(gram), torch.finfo(y.dtype).eps, 1.05 * _REACH**2
    excess = sym(gram) - one
    # An eigenvalue whose sign stays unresolved is so near to 1 that it hardly needs lowering.
    sign = excess / (1.01 * (bound.square() - 1).clamp_min(1))
    for factor in _factors(4 * eps, 4 * eps):
        cube = torch.bmm(sign, sign)
        sign = sym(torch.baddbmm(sign, sign, cube, beta=1.5 * factor, alpha=-0.5 * factor**3))
    above = (sign + one) / 2
    root, inverse = (sym(torch.bmm(above, excess)) + one) / most, one.expand_as(gram)
    for factor in _factors(0.99 * most**-0.5, 4 * eps):
        step = torch.baddbmm(one, inverse, root, beta=1.5 * factor, alpha=-0.5 * factor**3)
        root, inverse = torch.bmm(root, step), torch.bmm(step, inverse)
    loss = torch.bmm(above, one - inverse * most**-0.5) * (bound > 1)
    return torch.baddbmm(y, y, loss, alpha=-1)
