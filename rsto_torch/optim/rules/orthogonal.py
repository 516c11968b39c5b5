"""Muon's rule on a manifold: give every singular direction of the estimate the same length."""

from collections.abc import Sequence

import torch
from torch import Tensor

from rsto_torch._native.backend import BACKENDS
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._products import overlap, times
from rsto_torch.manifolds._scaled import ScaledSpace
from rsto_torch.manifolds._space import Space
from rsto_torch.manifolds._split import WHOLE, Split
from rsto_torch.optim._declarations import BETAS
from rsto_torch.optim.estimators.base import Options, Sample, State
from rsto_torch.optim.rules.base import Direction, Rule, running_mean

# Jordan et al.'s quintic. Five rounds take singular values above 0.002 to between 0.68 and 1.21.
_QUINTIC, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5
# For bfloat16, a quintic for each round (Amsel et al., "The Polar Express").
_EXPRESS = (
    *((8.2051, -22.9019, 16.4607), (4.0664, -2.8612, 0.5184), (3.9096, -2.8234, 0.5250)),
    *((3.2856, -2.4153, 0.4853), (2.2779, -1.6198, 0.3985)),
)
#: `polar_express` takes matrices whose norm is 1 over this, so that no rounding takes it above 1.
MARGIN = 1.02
# Two rounds on one Gram matrix amplify its rounding, and an eigenvalue that this has made negative
# grows without bound. So each pair of rounds adds a ridge to it, and stops a little short.
_RIDGES, _SHORTFALL = (0.002, 0.004), 1.05


def orthogonalize(matrices: Tensor, split: Split = WHOLE, mixed: bool = False) -> Tensor:
    """The approximate polar factor of each matrix, by Newton-Schulz iterations; zero for zero."""
    rows, columns = split.sides(matrices)
    if rows < columns:
        return orthogonalize(matrices.mT, split.mT, mixed).mT
    tiny = torch.finfo(matrices.dtype).tiny
    # Dividing by the largest entry first keeps the norm from overflow and underflow.
    x = matrices / split.largest(matrices.abs(), (1, 2)).clamp_min(tiny)
    x /= split.norm(torch.linalg.vector_norm(x, dim=(1, 2), keepdim=True)).clamp_min(1)
    if mixed:
        return polar_express(x.div_(MARGIN).bfloat16(), split).to(matrices.dtype)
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


def polar_express(x: Tensor, split: Split = WHOLE) -> Tensor:
    """The iterations of `orthogonalize` that are stable in bfloat16. See `MARGIN`."""
    rows, columns = split.sides(x)
    if rows < columns:
        return polar_express(x.mT, split.mT).mT
    ridges = _RIDGES if rows >= 2 * columns else ()
    for ridge, first, second in zip(ridges, _EXPRESS[::2], _EXPRESS[1::2], strict=False):
        gram = split.sum(overlap(x, x))
        gram.diagonal(0, 1, 2).add_(ridge)
        factor = _polynomial(gram, first)
        gram = torch.bmm(torch.bmm(factor.mT, gram), factor)
        x = times(x, torch.bmm(factor, _polynomial(gram, [c / _SHORTFALL for c in second])))
    for quintic in _EXPRESS[2 * len(ridges) :]:
        x = times(x, _polynomial(split.sum(overlap(x, x)), quintic))
    return x


def _polynomial(gram: Tensor, quintic: Sequence[float] = _QUINTIC) -> Tensor:
    result = torch.baddbmm(gram, gram, gram, beta=quintic[1], alpha=quintic[2])
    result.diagonal(0, 1, 2).add_(quintic[0])
    return result


def at_the_norm(space: Space, vector: Tensor) -> Tensor:
    """Each matrix of a vector at the norm of its point; zero for zero."""
    matrices = space.matrices(vector)
    lengths = space.split.norm(torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True))
    return (matrices * (space.norms() / lengths.clamp_min(1e-10))).reshape(vector.shape)


class Orthogonal(Rule):
    """The tangent part of the estimate's approximate polar factor."""

    needs, bounded, takes_penalty = "gram", True, False
    approximate, longest = True, 1.25

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        space, factor = sample.space, None
        if space.fused:
            backend = BACKENDS[estimate.device.type]
            factor = backend.orthogonalize(estimate, _QUINTIC, _ITERATIONS)
        if factor is None:
            matrices = space.matrices(estimate)
            split = space.split if matrices is estimate else WHOLE
            factor = orthogonalize(matrices, split, space.mixed).reshape(estimate.shape)
        factor = space.project(factor)
        return Direction(
            factor.mul_(space.scales) if isinstance(space, ScaledSpace) else factor
        ), {}


class Turning(Orthogonal):
    """The polar factor, at the norm of the point. On orthonormal matrices it has that already."""

    needs, bounded, turns = "gram", True, True
    approximate, longest = True, Orthogonal.longest

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        direction, changes = super().update(estimate, sample, state, options)
        if isinstance(sample.space, FixedNormSpace):
            return Direction(at_the_norm(sample.space, direction.vector)), changes
        return direction, changes


class Muon(Turning):
    """`Turning`, on Nesterov's momentum of the estimates, whose decay is ``betas[0]``."""

    takes = {"betas": BETAS}
    carried = ("exp_avg",)
    needs, bounded = "gram", True
    approximate, longest = True, Orthogonal.longest

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        decay, changes = options["betas"][0], {}
        if isinstance(decay, Tensor) or decay:
            mean = sample.space.receive(running_mean(state, "exp_avg", estimate, decay))
            estimate, changes = estimate.lerp(mean, decay), {"exp_avg": mean}
        return super().update(estimate, sample, state, options)[0], changes
