"""Muon's rule on a manifold: give every singular direction of the estimate the same length."""

import torch
from torch import Tensor

from rsto_torch._native.backend import BACKENDS
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._split import WHOLE, Split
from rsto_torch.optim._declarations import BETAS
from rsto_torch.optim.estimators.base import Options, Sample, State
from rsto_torch.optim.rules.base import Direction, Rule, running_mean

# Jordan et al.'s quintic. Five rounds take singular values above 0.002 to between 0.68 and 1.21.
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.7750, 2.0315
_ITERATIONS = 5


def orthogonalize(matrices: Tensor, split: Split = WHOLE) -> Tensor:
    """The approximate polar factor of each matrix, by Newton-Schulz iterations; zero for zero."""
    rows, columns = split.sides(matrices)
    if rows < columns:
        return orthogonalize(matrices.mT, split.mT).mT
    tiny = torch.finfo(matrices.dtype).tiny
    # Dividing by the largest entry first keeps the norm from overflow and underflow.
    x = matrices / split.largest(matrices.abs(), (1, 2)).clamp_min(tiny)
    x /= split.norm(torch.linalg.vector_norm(x, dim=(1, 2), keepdim=True)).clamp_min(1)
    if rows < 2 * columns:
        for _ in range(_ITERATIONS):
            x = torch.bmm(x, _polynomial(split.sum(torch.bmm(x.mH, x))))
        return x
    # Every iterate is x times a polynomial of its Gram matrix, so a tall x is read only twice.
    gram = split.sum(torch.bmm(x.mH, x))
    product = factor = _polynomial(gram)
    for _ in range(_ITERATIONS - 1):
        gram = torch.bmm(torch.bmm(factor.mH, gram), factor)
        factor = _polynomial(gram)
        product = torch.bmm(product, factor)
    return torch.bmm(x, product)


def _polynomial(gram: Tensor) -> Tensor:
    result = torch.baddbmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
    result.diagonal(0, 1, 2).add_(_LINEAR)
    return result


class Orthogonal(Rule):
    """The tangent part of the estimate's approximate polar factor."""

    needs, bounded, takes_penalty = "gram", True, False

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        space, factor = sample.space, None
        if space.fused:
            backend = BACKENDS[estimate.device.type]
            factor = backend.orthogonalize(estimate, (_LINEAR, _CUBIC, _QUINTIC), _ITERATIONS)
        if factor is None:
            factor = orthogonalize(estimate, space.split)
        return Direction(space.project(factor)), {}


class Turning(Orthogonal):
    """The polar factor, at the norm of the point. On orthonormal matrices it has that already."""

    needs, bounded = "gram", True

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        direction, changes = super().update(estimate, sample, state, options)
        if isinstance(space := sample.space, FixedNormSpace):
            factor = space.norms() / min(space.split.sides(estimate)) ** 0.5
            return Direction(direction.vector.mul_(factor)), changes
        return direction, changes


class Muon(Turning):
    """`Turning`, on Nesterov's momentum of the estimates, whose decay is ``betas[0]``."""

    takes = {"betas": BETAS}
    carried = ("exp_avg",)
    needs, bounded = "gram", True

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        decay, changes = options["betas"][0], {}
        if isinstance(decay, Tensor) or decay:
            mean = sample.space.receive(running_mean(state, "exp_avg", estimate, decay))
            estimate, changes = estimate.lerp(mean, decay), {"exp_avg": mean}
        return super().update(estimate, sample, state, options)[0], changes
