"""The proximal step, which follows any rule that has one scale for each matrix."""

import torch
from torch import Tensor

from rsto_torch.kernels.jobs import NARROW
from rsto_torch.manifolds._block_space import parts_in
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._scaled import ScaledSpace
from rsto_torch.manifolds._space import Geometry, Layout, Space
from rsto_torch.manifolds._split import Split
from rsto_torch.prox import Penalty, ProxResult, euclidean_direction
from rsto_torch.prox._compiled import is_grouped
from rsto_torch.prox._problem import Means, Problem
from rsto_torch.prox._solver import solve

Size = float | Tensor


def init_state(space: Space) -> dict[str, Tensor]:
    """The subproblem's multiplier, if it has a constraint. See `Declared.init_state`."""
    if not space.fixes_norm:
        return {}
    x, slices = space.point, isinstance(space, FixedNormSpace)
    return {"multiplier": space.block_squares(x) if slices else x[:, : x.shape[2]]}


def has_kernel(geometry: Geometry, shape: tuple[int, ...], penalty: Penalty) -> bool:
    """Whether a Triton kernel is written for the subproblems of such a float32 parameter."""
    for part in parts_in(geometry, shape):
        slices = issubclass(part.geometry.space, FixedNormSpace)
        rows, columns = (1, 1) if slices else part.geometry.sides(part.shape)
        if is_grouped(penalty, rows, columns) is None or min(rows, columns) > NARROW:
            return False
    return True


def factor_steps(space: Space, step: Size) -> Size:
    """One for each slice or matrix, if they have been given for each entry."""
    if not isinstance(step, Tensor) or step.shape != space.point.shape:
        return step
    if isinstance(space, FixedNormSpace):
        return space.from_slices(space.to_columns(step)[:, :1])
    return step[:, :1, :1]


def inner_step(step: Size, gamma: float | None) -> Size:
    """The step of the subproblem: ``gamma``, or else the step itself, kept above zero."""
    if gamma is not None:
        return gamma
    return step.clamp_min(torch.finfo(step.dtype).tiny ** 0.5) if isinstance(step, Tensor) else step


def flat_move(x: Tensor, vector: Tensor, step: Size, penalty: Penalty) -> Tensor:
    """prox(x - step * vector) - x, for parameters shaped (count, *shape)."""
    if isinstance(step, Tensor) and step.ndim:
        step = step.view(-1, *(1 for _ in x.shape[1:]))
    return euclidean_direction(x, vector, step, penalty)


def curved_move(
    space: Space,
    layout: Layout,
    vector: Tensor,
    step: Size,
    penalty: Penalty,
    start: Tensor | None,
    means: Means,
) -> tuple[Tensor, ProxResult]:
    """The argmin over tangent z of <vector, z> + |z|² / (2 step) + penalty(x + z)."""

    def solver(x: Tensor, v: Tensor, step: Size, split: Split) -> ProxResult:
        if not x.shape[0]:  # a rank that holds no matrix
            side, none = min(split.sides(x)), x.new_empty(0)
            return ProxResult(v, x.new_empty(0, side, side), none.long(), none.bool())
        problem = Problem(x, v, step, penalty, start, split)
        return solve(problem, means._replace(compiled=space.fused))

    if isinstance(space, FixedNormSpace):
        # L1 grows with the radius as the other terms do, so each slice is a unit column's problem.
        radii = space.radii()
        if isinstance(step, Tensor) and step.ndim:
            step = space.to_slices(step.expand_as(space.from_slices(radii)))
        start = None if start is None else space.to_slices(start)
        result = solver(space.unit_columns(), space.to_columns(vector), step / radii, space.across)
        result = result._replace(multiplier=space.from_slices(result.multiplier))
        return space.from_columns(result.direction * radii), result
    if isinstance(space, ScaledSpace):  # and likewise each matrix is an orthonormal one's
        move, result = curved_move(
            space.unit, layout, vector, step / space.scales, penalty, start, means
        )
        return move * space.scales, result
    orient, split = layout.orient, space.split.mT if layout.transposed else space.split
    result = solver(orient(space.point), orient(space.euclidean(vector)), step, split)
    return space.euclidean(orient(result.direction)), result
