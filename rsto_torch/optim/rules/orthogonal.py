"""Muon's rule on a manifold: give every singular direction of the estimate the same length."""

import math

import torch
from torch import Tensor

from rsto_torch._precision import half_dtype
from rsto_torch.kernels import BACKENDS
from rsto_torch.kernels.reference.polar import (
    FULL_QUINTIC,
    FULL_ROUNDS,
    LONGEST,
    MARGIN,
    STALE,
    fade,
    iterated,
    polar,
)
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._scaled import ScaledSpace
from rsto_torch.manifolds._space import Space
from rsto_torch.manifolds._split import WHOLE, Split
from rsto_torch.manifolds.ball import BallSpace
from rsto_torch.optim._declarations import BETAS, EPS
from rsto_torch.optim.estimators.base import Options, Sample, State
from rsto_torch.optim.rules.base import Direction, Rule, running_mean


def orthogonalize(matrices: Tensor, split: Split = WHOLE, mixed: int = False) -> Tensor:
    """The approximate polar factor of each matrix, by Newton-Schulz iterations; zero for zero."""
    rows, columns = split.sides(matrices)
    if rows < columns:
        return orthogonalize(matrices.mT, split.mT, mixed).mT
    tiny = torch.finfo(matrices.dtype).tiny
    # Dividing by the largest entry first keeps the norm from overflow and underflow.
    x = matrices / split.largest(matrices.abs(), (1, 2)).clamp_min(tiny)
    x /= split.norm(torch.linalg.vector_norm(x, dim=(1, 2), keepdim=True)).clamp_min(1)
    if not mixed:
        return split.apply(iterated, x)
    x = x.div_(MARGIN).to(half_dtype(x.device))
    return split.apply(lambda x, split: polar(x, split=split), x).to(matrices.dtype)


def faded(estimate: Tensor, sample: Sample, eps: float) -> Tensor:
    """The share of a normalised move that each matrix takes, or each slice. See `fade`."""
    space, vectors = sample.space, (sample.riemannian, estimate)
    if space.kind == "euclidean" or (isinstance(space, FixedNormSpace) and space.is_crowded):
        lengths = torch.stack([torch.linalg.vector_norm(v, dim=(1, 2)) for v in vectors])
        gradient, squares = space.split.sum(lengths.square_())[..., None, None]
    else:
        gradient, squares = map(space.block_squares, vectors)
    if isinstance(sample.gain, Tensor) or sample.gain != 1:
        gradient = gradient * sample.gain**2
    return fade(gradient, squares, float(eps))


def _is_fresh(estimate: Tensor, sample: Sample, eps: float) -> bool:
    """Whether a lone small matrix takes its whole move. `faded` would add a third to its step."""
    if len(estimate) > 1:
        return False
    squares = BACKENDS[estimate.device.type].squares
    gradient, whole = squares([sample.riemannian]) or 0.0, squares([estimate]) or math.inf
    return bool(gradient * sample.gain**2 >= max(whole / STALE**2, eps**2))


def at_the_norm(space: Space, vector: Tensor, shares: Tensor) -> Tensor:
    """A vector that turns slices or matrices by about these angles, whatever their norms."""
    matrices = space.matrices(vector)
    entries = math.prod(space.split.sides(vector) if matrices is vector else matrices.shape[1:])
    lengths = space.split.norm(torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True))
    sizes, units = shares * space.entry_sizes(), lengths.clamp_min_(1e-10).div_(entries**0.5)
    if matrices is vector:
        return vector * (sizes / units)
    return (matrices / units).reshape(vector.shape).mul_(sizes)


class Orthogonal(Rule):
    """The tangent part of the estimate's approximate polar factor."""

    needs, bounded, takes_penalty = "sums", True, False
    approximate, longest = True, LONGEST
    init_state = Rule.init_state

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        space, factor = sample.space, None
        if space.fused:
            backend = BACKENDS[estimate.device.type]
            factor = backend.orthogonalize(estimate, FULL_QUINTIC, FULL_ROUNDS)
        if factor is None:
            matrices = space.matrices(estimate)
            split = space.split if matrices is estimate else WHOLE
            factor = orthogonalize(matrices, split, space.mixed).reshape(estimate.shape)
        factor = space.project_direction(factor)
        eps = options.get("eps", EPS.default) if self.turns else 0
        if space.fused and _is_fresh(estimate, sample, eps):
            return Direction(factor), {}
        shares = faded(estimate, sample, eps)
        if self.turns and isinstance(space, FixedNormSpace):
            return Direction(at_the_norm(space, factor, shares)), {}
        if isinstance(space, ScaledSpace | BallSpace):
            shares = shares * space.scales
        return Direction(factor.mul_(shares)), {}


class ScaledPolar(Orthogonal):
    """The polar factor, at the norm of the point. On orthonormal matrices it has that already."""

    takes = {"eps": EPS}
    needs, bounded, turns = "sums", True, True
    approximate, longest = True, Orthogonal.longest


class Muon(ScaledPolar):
    """`ScaledPolar`, on Nesterov's momentum of the estimates, whose decay is ``betas[0]``."""

    takes = {"betas": BETAS, "eps": EPS}
    carried = ("exp_avg",)
    needs, bounded = "sums", True
    approximate, longest = True, Orthogonal.longest

    def init_state(self, sample: Sample, options: Options) -> State:
        decay = options["betas"][0]
        return {"exp_avg": sample.gradient} if isinstance(decay, Tensor) or decay else {}

    def update(
        self, estimate: Tensor, sample: Sample, state: State, options: Options
    ) -> tuple[Direction, State]:
        decay, changes = options["betas"][0], {}
        if isinstance(decay, Tensor) or decay:
            mean = sample.space.receive(running_mean(state, "exp_avg", estimate, decay))
            estimate, changes = estimate.lerp(mean, decay), {"exp_avg": mean}
        return super().update(estimate, sample, state, options)[0], changes
