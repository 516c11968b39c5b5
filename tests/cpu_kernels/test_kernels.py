"""Each compiled kernel agrees with its eager twin, over shapes, strides, dtypes and bad values."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import rsto_torch as rsto
from rsto_torch.kernels.cpu import compiled, spaces
from rsto_torch.manifolds._space import Route
from rsto_torch.optim.estimators import Sample
from rsto_torch.optim.rules import Orthogonal
from tests.marks import since
from tests.prox.helpers import solve

pytestmark = [pytest.mark.usefixtures("target"), since("2.13", "the kernels")]
many = settings(max_examples=60)
DTYPES = st.sampled_from([torch.float32, torch.float64])
COLUMNS = st.sampled_from([1, 2, 3, 4, 5, 7, 8, 9, 10, 15, 16, 17, 24, 33, 64])
EXTRA_ROWS = st.sampled_from([0, 1, 2, 5, 13, 64, 130, 201])
COUNTS = st.sampled_from([1, 2, 7, 17])
LAYOUTS = st.lists(st.sampled_from(["rows", "columns", "gaps", "offset"]), min_size=3, max_size=3)


def laid(tensor, layout):
    """The same values, elsewhere in memory."""
    if layout == "gaps":
        return torch.stack([tensor, tensor * torch.nan], -1)[..., 0]
    if layout == "offset":
        return torch.cat([tensor.new_ones(1), tensor.flatten()])[1:].view(tensor.shape)
    return tensor.mT.contiguous().mT if layout == "columns" else tensor.contiguous()


def twins(manifold, shape, dtype, layouts):
    """An eager and a fused space at one point, and two vectors."""
    torch.manual_seed(sum(shape))
    geometry = manifold._geometry(shape)
    x = laid(manifold.random(*shape, dtype=dtype).as_subclass(torch.Tensor), layouts[0])
    fused = spaces._TWINS[geometry.space](x, geometry.options)
    return geometry.at(x), fused, *(laid(torch.randn_like(x), way) for way in layouts[1:])


def close(actual, expected, roundings=100):
    tolerance = roundings * torch.finfo(expected.dtype).eps * max(1, expected.abs().max().item())
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


@many
@given(
    st.sampled_from([rsto.Stiefel(), rsto.Grassmann()]),
    COUNTS,
    EXTRA_ROWS,
    COLUMNS,
    DTYPES,
    LAYOUTS,
)
def test_projections_and_short_retractions(manifold, count, extra, p, dtype, layouts):
    eager, fused, u, v = twins(manifold, (count, p + extra, p), dtype, layouts)
    close(fused.project(u), eager.project(u))
    close(fused.gradient_plus(u, v, -0.3), eager.gradient_plus(u, v, -0.3))
    close(fused.towards(u), eager.towards(u))
    assert compiled.dot(u, v, 1) == pytest.approx(
        (u.double() * v).sum().item(), abs=100 * torch.finfo(dtype).eps * u.numel() ** 0.5
    )
    u[0] = 3 * eager.point[0]
    found, expected = fused.significant(u, 1e-5), eager.significant(u, 1e-5)
    close(found[0], expected[0])
    assert found[1].flatten().tolist() == expected[1].flatten().tolist() and not found[0][0].any()
    move, scale = laid(eager.project(v), layouts[2]), 0.3 / (p + extra) ** 0.5
    point, error = fused.retract(move, scale, Route.FAST)
    assert error == 0
    close(point, eager.retract(move, scale, Route.SAFE).point)


@many
@given(EXTRA_ROWS, COLUMNS, DTYPES, LAYOUTS, st.sampled_from([1e4, 1e25, torch.inf, torch.nan]))
def test_one_bad_matrix_is_flagged_alone(extra, p, dtype, layouts, size):
    eager, fused, u, _ = twins(rsto.Stiefel(), (11, p + extra + 1, p + 1), dtype, layouts)
    move = 0.01 * eager.project(u)
    move[9] = size * (eager.point[9] @ torch.ones(p + 1, p + 1, dtype=dtype))  # of rank one
    fused.point[3] *= 0.7
    point, error = fused.retract(move, 1.0, Route.FAST)
    assert (error.flatten() >= 1).nonzero().flatten().tolist() == [3, 9]
    good = [i for i in range(11) if i not in (3, 9)]
    close(point[good], eager.retract(move, 1.0, Route.SAFE).point[good])


@many
@given(COUNTS, EXTRA_ROWS, COLUMNS, DTYPES, LAYOUTS, st.sampled_from([0, 1e-30, 1, 1e30]))
def test_the_orthogonal_rule(count, extra, p, dtype, layouts, size):
    eager, fused, u, _ = twins(rsto.Stiefel(), (count, p + extra, p), dtype, layouts)
    found, expected = (
        Orthogonal().update(u * size, Sample(space, u, 1), {}, {})[0].vector
        for space in (fused, eager)
    )
    close(found, expected, 3000)  # five rounds can multiply a rounding error by 500


@many
@given(COUNTS, COLUMNS, DTYPES, LAYOUTS, st.sampled_from([1e-3, 1, 1e4]))
def test_spd_steps(count, n, dtype, layouts, scale):
    eager, fused, u, v = twins(rsto.SPD(), (count, n, n), dtype, layouts)
    v = laid(eager.project(v), layouts[2])
    close(fused.gradient(u), eager.gradient(u))
    close(fused.gradient_plus(u, v, 0.9), eager.gradient_plus(u, v, 0.9))
    point, error = fused.retract(v, scale, Route.FAST)
    assert error == 0 and torch.equal(point, point.mT)
    close(point, eager.retract(v, scale, Route.FAST).point)
    for bad in (torch.nan, 1e300 if dtype is torch.float64 else 1e30):
        assert fused.retract(v, bad, Route.FAST).error >= 1
    fused.point[-1].neg_()
    assert fused.retract(v, scale, Route.FAST).error >= 1
    assert fused.gradient(u)[-1].isnan().all() and fused.gradient(u)[:-1].isfinite().all()


@settings(max_examples=40)
@given(
    st.sampled_from([(1, 5, 1), (3, 12, 3), (2, 3, 12), (2, 70, 10), (1, 150, 16), (2, 4, 4)]),
    DTYPES,
    LAYOUTS,
    st.sampled_from([0.01, 0.3, 3.0]),
    st.booleans(),
)
def test_the_proximal_solve(shape, dtype, layouts, step, warm):
    space, _, v, other = twins(rsto.Stiefel(), shape, dtype, layouts)
    x, penalty = space.point, rsto.L1(0.4)
    steps = step * torch.linspace(1, 0.5, len(x), dtype=dtype).view(-1, 1, 1)
    start = solve(x, v + 0.1 * other, steps, penalty, None).multiplier if warm else None
    found, expected = (solve(x, v, steps, penalty, start, fused) for fused in (True, False))
    assert found.converged.all()
    close(found.direction, expected.direction, 3e3 if dtype is torch.float32 else 1e5)
    v[-1, 0, 0] = torch.nan
    assert solve(x, v, steps, penalty, start, True).direction[-1].isnan().all()


def test_threads_change_no_bit():
    x = rsto.Stiefel().random(40, 300, 16).as_subclass(torch.Tensor)
    u, outs = torch.randn_like(x), torch.empty(2, *x.shape)
    for out, threads in zip(outs, (1, 3), strict=True):
        assert compiled.project(x, out, u, None, None, 0, True, 0, threads) == 0
    assert torch.equal(*outs)
    assert compiled.squares([u, u.mT], 3) == pytest.approx(2 * u.double().square().sum().item())


UNSUITABLE = {
    "shape": lambda x: x[:, 1:],
    "rank": lambda x: x[0],
    "dtype": torch.Tensor.double,
    "half": torch.Tensor.half,
    "integers": torch.Tensor.int,
    "meta": lambda x: x.to("meta"),
    "sparse": torch.Tensor.to_sparse,
    "subclass": torch.nn.Parameter,
    "list": torch.Tensor.tolist,
    "None": lambda x: None,
}


@pytest.mark.parametrize("kind", UNSUITABLE)
def test_a_kernel_declines_a_tensor_that_it_cannot_read(kind):
    x = torch.eye(4, 2).repeat(3, 1, 1)
    out, bad = torch.zeros_like(x), UNSUITABLE[kind](x)
    for arguments in [(bad, out, x), (x, bad, x), (x, out, bad)]:
        assert compiled.retract(*arguments, 0.1, 1) is None
    if kind != "subclass":
        assert not compiled.gather(out, [bad], False) and not compiled.scatter(x, [bad])
    assert not out.any()
    with pytest.raises(TypeError):
        compiled.retract(x, out, x, 0.1)
