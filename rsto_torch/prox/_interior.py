"""An interior-point method for the L1 subproblems on which Newton's method is slow.

When the penalty zeroes nearly everything the subproblem is close to a degenerate linear program,
and Newton's method finds its kinks a few at a time. This is Mehrotra's predictor-corrector method,
whose step count hardly depends on that. It writes x + move = parts[0] - parts[1], and the scaled
subgradient as g = threshold - slacks[0] = slacks[1] - threshold, with parts * slacks -> 0. Its
linear system is Newton's, with weights between 0 and 1 in place of the mask.
"""

import torch
from torch import Tensor

from rsto_torch.manifolds._split import Split
from rsto_torch.prox._dual import EntryDual
from rsto_torch.prox._newton import Newton, Outcome, Point
from rsto_torch.prox._symmetric import Triangle, factorise


def interior_point(
    newton: Newton, dual: EntryDual, triangle: Triangle, start: Outcome, max_steps: int
) -> Outcome:
    """Follow the central path until a multiplier on it passes `newton`'s own test.

    The path does not begin at `start`, which only has to be beaten.
    """
    x, split = dual.x, dual.split
    best = newton.evaluate(start.multiplier)
    point = newton.evaluate(newton.residual(-newton.descent))
    multiplier, move = point.multiplier, torch.zeros_like(x)
    margin = split.mean(x.abs() + (point.shift.abs() - dual.threshold).relu(), (1, 2))
    parts = torch.stack([x, -x]).relu() + margin
    slacks = torch.zeros_like(parts) + dual.threshold
    active, iterations = start.active, start.iterations.clone()

    for count in range(start.steps + 1, max_steps + 1):  # noqa: B007
        infeasibility = point.shift - move - (slacks[1] - slacks[0]) / 2
        ratio = (parts / slacks).sum(0)
        complement = 1 / (1 + ratio)
        weights = ratio * complement
        matrix = triangle.assemble(dual.blocks(weights))
        matrix.diagonal(0, 1, 2).mul_(1 + 64 * newton.eps).add_(newton.eps**1.5)
        solve = factorise(matrix)

        def direction(wanted: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            """The step that changes parts * slacks by `wanted`, to first order."""
            push = wanted[0] / slacks[0] - wanted[1] / slacks[1]
            known = weights * infeasibility + complement * push
            normal = split.sum(torch.bmm(move + known, dual.xt))
            d_multiplier = -triangle.unpack(solve(triangle.pack(normal)))
            d_shift = torch.bmm(d_multiplier, x)
            d_subgradient = complement * (d_shift + infeasibility - push)
            d_slacks = torch.stack([-d_subgradient, d_subgradient])
            d_parts = (wanted - parts * d_slacks) / slacks
            return d_multiplier, known + weights * d_shift, d_parts, d_slacks

        def longest(d_parts: Tensor, d_slacks: Tensor, share: float) -> Tensor:
            """`share` of the way to the boundary, and at most 1."""
            fall = split.largest(-torch.minimum(d_parts / parts, d_slacks / slacks), (0, 2, 3))
            return share / fall.clamp_min(share).view(-1, 1, 1)

        products = parts * slacks
        gap = _mean(products, split)
        _, _, d_parts, d_slacks = direction(-products)
        length = longest(d_parts, d_slacks, 1.0)
        predicted = _mean((parts + length * d_parts) * (slacks + length * d_slacks), split)
        target = gap * (predicted / gap) ** 3
        d_multiplier, d_move, d_parts, d_slacks = direction(target - products - d_parts * d_slacks)
        length = longest(d_parts, d_slacks, 0.995)
        multiplier, move = multiplier + length * d_multiplier, move + length * d_move
        parts, slacks = parts + length * d_parts, slacks + length * d_slacks

        # Rounding ends the path at some point, perhaps in NaN, so keep the best point seen.
        point = newton.evaluate(multiplier)
        better = (point.error < best.error) & (active > 0)
        best = Point(*(torch.where(better, a, b) for a, b in zip(point, best, strict=True)))
        iterations += active
        active = newton.unconverged(best)
        remaining = active.sum().item()
        if not remaining > 0:
            break
    return Outcome(best.multiplier, best.move, iterations, active, count, remaining)


def _mean(pairs: Tensor, split: Split) -> Tensor:
    return split.mean(pairs, (0, 2, 3)).view(-1, 1, 1)
