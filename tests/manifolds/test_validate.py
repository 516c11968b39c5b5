"""Which points are accepted, and what is said of the others."""

import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds._linalg import gram_distance
from rsto_torch.manifolds._validate import fault
from tests.manifolds.cases import close
from tests.manifolds.test_geoopt_steps import wrapped

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")
OURS = [rsto.Stiefel(), rsto.Grassmann(), rsto.SPD(), rsto.Rotation(), rsto.Sphere(0, 3.0)]


@pytest.mark.parametrize("distance", [0.1, 5.0, 7.0, 15.0, 40.0])
@pytest.mark.parametrize("k", [1.0, 2.5])
def test_float32_lorentz_points_far_from_the_origin(distance, k):
    direction = torch.nn.functional.normalize(torch.randn(50, 8), dim=-1)
    time = torch.full((50, 1), math.cosh(distance))
    x = k**0.5 * torch.cat([time, math.sinh(distance) * direction], -1)
    for manifold, point in wrapped(geoopt.Lorentz(k), x):
        rsto.ManifoldParameter(point, manifold)
    for factor in (1.01, -1.0):
        wrong = torch.cat([factor * x[:, :1], x[:, 1:]], -1)
        for manifold, point in wrapped(geoopt.Lorentz(k), wrong):
            with pytest.raises(ValueError, match="first coordinate.*distance is (?!0\\b[^.])"):
                rsto.ManifoldParameter(point, manifold)


@pytest.mark.parametrize(
    ("manifold", "x", "reason"),
    [
        (geoopt.BirkhoffPolytope(), [[1.5, -0.5], [-0.5, 1.5]], "negative entry -0.5"),
        (geoopt.SymmetricPositiveDefinite(), [[1.0, 0.0], [0.0, -1e-6]], "positive definite"),
        (geoopt.PoincareBall(), [0.0, 1.001], "inside the ball"),
        (rsto.Rotation(), [[1.0, 0.0], [0.0, -1.0]], "determinant"),
        (rsto.Sphere(radius=None), [[1.0, 0.0], [0.0, 0.0]], "norm 0"),
        (rsto.Sphere(), [0.0, 1.5], "is 0.5"),
        (rsto.Stiefel(), [[math.nan], [1.0]], "not finite"),
    ],
)
def test_faults_are_named(manifold, x, reason):
    for outer, point in wrapped(manifold, torch.tensor(x)):
        assert reason in fault(point.requires_grad_(), outer, 1e-2)
        with pytest.raises(ValueError, match=reason):
            rsto.ManifoldParameter(point, outer)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize(
    "manifold",
    [*OURS, geoopt.SymmetricPositiveDefinite(), geoopt.Lorentz(), geoopt.PoincareBall()],
    ids=repr,
)
def test_every_iterate_of_a_healthy_run_is_accepted(manifold, dtype):
    definite = manifold.name in ("SPD", "SymmetricPositiveDefinite")
    start = torch.eye(8) if definite else manifold.projx(torch.randn(8, 8) / 4)
    p = rsto.ManifoldParameter(start.to(dtype), manifold)
    optimizer = rsto.RiemannianAdam([p], 0.1)
    weights = torch.randn(8, 1) * torch.ones(8) if not definite else torch.ones(8, 8)
    for _ in range(30 if manifold.name == "Lorentz" else 150):
        p.grad = weights.to(dtype)
        optimizer.step()
        assert fault(p, manifold, 1e-2) is None


def test_an_ill_conditioned_iterate_may_round_to_an_indefinite_matrix():
    turn = rsto.Rotation().random(8, 8)
    x = (turn * torch.logspace(0, -5, 8) @ turn.T).bfloat16()
    assert torch.linalg.eigvalsh(x.float()).min() < 0
    assert fault(x, rsto.SPD(), 1e-2) is None
    assert fault(x - 0.1 * torch.eye(8).bfloat16(), rsto.SPD(), 1e-2) is not None


@pytest.mark.parametrize("manifold", OURS, ids=repr)
def test_a_good_point_costs_no_eigendecomposition(manifold):
    x, seen = manifold.random(4, 4), []

    class Names(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.append(str(function))
            return function(*args, **(kwargs or {}))

    with Names():
        assert fault(x, manifold, 1e-2) is None
    assert seen and not [name for name in seen if "eig" in name or "svd" in name]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gram_distance(dtype):
    x = torch.randn(3, 6, 2, dtype=dtype)
    expected = (torch.linalg.svdvals(x).square() - 1).norm(dim=1)
    close(gram_distance(x), expected)
    close(gram_distance(x.mT), expected)
