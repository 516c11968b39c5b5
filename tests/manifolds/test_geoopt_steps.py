"""Drift, cost and breakdowns of steps on geoopt's manifolds."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds._adapter import geometry_of
from rsto_torch.manifolds._space import Route
from tests.manifolds.cases import close, orthonormality
from tests.manifolds.optimizers import NAMES, build, closure_of
from tests.manifolds.test_geoopt import draw, every_manifold, float64, parameters  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


def wrapped(manifold, x):
    """The manifold alone, scaled and as a factor, with the point that ``x`` becomes."""
    yield manifold, x
    yield geoopt.Scaled(manifold, 2.0), x
    product = geoopt.ProductManifold((geoopt.Euclidean(), 2), (manifold, tuple(x.shape)))
    yield product, torch.cat([x.new_ones(2), x.flatten()])


@pytest.mark.parametrize("momentum", [0.0, 0.9])
def test_zero_gradients_leave_an_spd_point_alone(momentum):
    manifold = geoopt.SymmetricPositiveDefinite()
    start = manifold.random(2, 5, 5, dtype=torch.float32)
    ours, theirs = parameters(manifold, [start, start])
    optimizers = [
        rsto.RSGD([ours], 0.1, momentum=momentum),
        geoopt.optim.RiemannianSGD([theirs], 0.1, momentum=momentum),
    ]
    for _ in range(500):
        for p, optimizer in zip((ours, theirs), optimizers, strict=True):
            p.grad = torch.zeros_like(p)
            optimizer.step()
    assert (ours - start).abs().max() <= (theirs - start).abs().max() < 1e-6


@pytest.mark.parametrize(
    "kind", ["SPD", "PoincareBall", "PoincareBallExact", "Lorentz", "Product", "Scaled-ball"]
)
def test_the_geometry_of_a_step_takes_fewer_operations_than_geoopts(kind):
    manifold, (x, gradient) = draw(kind, 2)
    geometry = geometry_of(manifold, x.shape)
    point, euclidean = (geometry.layout(x.shape).pack(t) for t in (x, gradient))
    with Operations() as ours:
        space = geometry.at(point)
        vector = space.gradient(euclidean)
        space.block_squares(vector)
        space.carry(vector, vector, -0.01, space.retract(vector, -0.01, Route.FAST).point)
    with Operations() as theirs:
        vector = manifold.egrad2rgrad(x, gradient)
        manifold.component_inner(x, vector)
        manifold.retr_transp(x, -0.01 * vector, vector)
    assert ours.count < 0.9 * theirs.count


@every_manifold
def test_the_maps_are_geoopts_on_long_moves(kind):
    manifold, (x, noise) = draw(kind, 2)
    geometry = geometry_of(manifold, x.shape)
    if geometry.space.kind != "geoopt":
        return
    u, v = (manifold.egrad2rgrad(x, g) for g in (noise.clone(), torch.randn_like(x)))
    u = u * (5 if "Ball" in kind or "ball" in kind else 1) / u.norm()  # beyond the ball's edge
    pack = geometry.layout(x.shape).pack
    space = geometry.at(pack(x))
    for route in Route:
        y = space.retract(pack(u), 0.5, route).point
        close(y, pack(manifold.retr(x, 0.5 * u)), 1e-9)
    moved = manifold.retr_transp(x, 0.5 * u, v)[1]
    close(space.carry(pack(v), pack(u), 0.5, y), pack(moved), 1e-9)


def test_a_subclass_keeps_its_own_maps():
    class Slow(geoopt.PoincareBall):
        def retr_transp(self, x, u, v):
            return self.retr(x, u), 0 * v

        def retr(self, x, u):
            return super().retr(x, u / 2)

    (p,) = parameters(Slow(), [torch.zeros(2)])
    optimizer = rsto.RSGD([p], 1.0, momentum=0.9)
    for gradient in (torch.ones(2), torch.zeros(2)):
        p.grad = gradient
        optimizer.step()
    close(p.detach(), torch.full((2,), -1 / 8))


@pytest.mark.parametrize("make", [geoopt.Stiefel, geoopt.EuclideanStiefelExact, geoopt.SphereExact])
def test_wrapped_orthonormal_points_do_not_drift(make):
    start = torch.eye(6, 3) if make is not geoopt.SphereExact else torch.eye(1, 6)
    (p,) = parameters(geoopt.Scaled(make(), 2.0).float(), [start.float()])
    optimizer = rsto.RSGD([p], 0.1, momentum=0.5)
    for _ in range(300):
        p.grad = torch.randn_like(p)
        optimizer.step()
    assert orthonormality(p) < 5e-7


@pytest.mark.parametrize("name", NAMES)
def test_a_step_from_a_birkhoff_vertex_is_not_finite(name):
    for manifold, x in wrapped(geoopt.BirkhoffPolytope(), torch.eye(3)):
        p = rsto.ManifoldParameter(x.clone(), manifold)
        closure = closure_of(lambda p=p: (p * torch.randn_like(p)).sum())
        optimizer = build(name, [p], 0.1, closure, on_nonfinite="skip", max_grad_norm=1.0)
        optimizer.step(closure)
        assert optimizer.skipped_steps == 1
        with pytest.raises(FloatingPointError):
            build(name, [p], 0.1, closure).step(closure)
        assert torch.equal(p, x)


def test_a_bug_in_a_manifold_is_not_taken_for_a_breakdown():
    class Broken(geoopt.Sphere):
        def retr(self, x, u):
            return x @ torch.ones(7)

    (p,) = parameters(Broken(), [torch.eye(1, 3)])
    p.grad = torch.ones_like(p)
    with pytest.raises(RuntimeError, match="size mismatch"):
        rsto.RSGD([p], 0.1, on_nonfinite="skip").step()


def test_a_move_whose_norm_overflows_does_not_end_at_the_balls_centre():
    (p,) = parameters(geoopt.PoincareBall().float(), [torch.full((2,), 0.5).float()])
    p.grad = torch.full_like(p, 1e30)
    with pytest.raises(FloatingPointError):
        rsto.RSGD([p], 1.0).step()
