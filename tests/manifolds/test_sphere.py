"""Fixed norms: what the shared suite does not cover."""

import math

import pytest
import torch
from torch.nn.functional import normalize

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds._adapter import geometry_of
from rsto_torch.manifolds._fixed_norm import slice_dots
from rsto_torch.manifolds._space import Route
from tests.manifolds.cases import close, over

spheres = over(lambda case: case.manifold.name == "Sphere")


@pytest.mark.parametrize("lr", [1e-6, 1e-4, 1e-2, 1.0])
def test_kept_norms_do_not_creep(lr):
    x = normalize(torch.randn(1, 64, 32), dim=2) * torch.linspace(1, 2, 64).view(-1, 1)
    geometry, start = geometry_of(rsto.Sphere(radius=None), (64, 32)), x.double().norm(dim=2)
    noise = torch.randn(101, 1, 64, 32) / 6
    for step in range(10_000):
        space = geometry.at(x)
        x = space.retract(space.gradient(noise[step % 101]), -lr, Route.FAST).point
    change = x.double().norm(dim=2) / start - 1
    # A bias of one rounding a step would make 6e-4, and a random walk 6e-6.
    assert change.mean().abs() < 3e-6 and change.abs().max() < 2e-5


@pytest.mark.parametrize("mode", ["raise", "skip", "ignore"])
@pytest.mark.parametrize("radius", [2.0, None])
@pytest.mark.parametrize("lr", [0.0, 1e-3, 1e3, 1e30])
def test_a_step_of_any_length_adds_and_rescales(lr, radius, mode):
    x, gradient = 2 * normalize(torch.randn(5, 3), dim=0), torch.randn(5, 3)
    p = rsto.ManifoldParameter(x.clone(), rsto.Sphere(0, radius))
    p.grad = gradient
    rsto.RSGD([p], lr, on_nonfinite=mode).step()
    move = (gradient - x * (x * gradient).sum(0) / 4).double()
    close(p.detach().double(), 2 * normalize(x - lr * move, dim=0), 2e-6)


@spheres
def test_overflow_shows_in_the_strain(case):
    geometry, x = geometry_of(case.manifold, case.shape), case.point()
    pack = geometry.layout(case.shape).pack
    space, u = geometry.at(pack(x)), pack(case.vector(x))
    assert space.retract(u, 1e100, Route.FAST).error < 1
    assert not space.retract(u, 1e200, Route.FAST).error < 1
    assert not space.retract(u * math.inf, 1.0, Route.SAFE).error < 1


@spheres
def test_a_stack_as_columns(case):
    geometry, points = geometry_of(case.manifold, case.shape), [case.point(), case.point()]
    stack = geometry.layout(case.shape).pack(torch.stack(points))
    assert stack.shape[:2] == (2, case.shape[0])
    space = geometry.at(stack)
    close(space.unit_columns(), torch.cat([case.matrices(x) for x in points]))
    close(space.from_columns(space.unit_columns() * space.radii()), stack)
    close(space.block_squares(stack) * torch.ones(stack.shape), case.radius**2 + 0 * stack.real)


@pytest.mark.parametrize("shape", [(1, 700, 2000), (9, 400, 300)])
def test_large_slices_are_summed_by_blocks(shape):
    a, b = torch.rand(shape), torch.rand(shape)
    for axes in [(1,), (2,), (1, 2)]:
        exact = (a.double() * b).sum(axes, keepdim=True)
        close(slice_dots(a, b, axes) / exact, torch.ones_like(exact), 1e-6)


def test_projection():
    x = torch.tensor([[3e-30, 4e-30], [3e30, 4e30]])
    close(rsto.Sphere(radius=5).projx(x), torch.tensor([[3.0, 4.0]] * 2), 1e-6)
    x = torch.randn(3, 4).bfloat16()
    assert torch.equal(rsto.ManifoldParameter(x, rsto.Sphere(radius=None), project=True), x)
    x[1] = 0
    for radius in (1.0, None):
        with pytest.raises(ValueError, match="1 of the slices.*zero"):
            rsto.ManifoldParameter(x, rsto.Sphere(radius=radius), project=True)


@pytest.mark.parametrize("gap", [0.0, 1e-12, 1e-6])
def test_the_antipode(gap):
    m = rsto.Sphere(radius=2.0)
    x = m.random(6, 3, dtype=torch.float64).detach()
    y = m.projx(gap * torch.randn_like(x) - x)
    close(m.expmap(x, m.logmap(x, y)), y)
    close(m.logmap(x, y).norm(dim=1), m.dist(x, y))


def test_dim_refers_to_one_point_when_arguments_broadcast():
    m = rsto.Sphere(0)
    x, y = m.random(4, 3), torch.stack([m.random(4, 3) for _ in range(2)])
    close(m.dist(y, x), (x * y).sum(1).acos(), 1e-5)


def test_bad_arguments():
    for options in (dict(dim=1.0), dict(dim=True), dict(radius="1"), dict(radius=torch.ones(2))):
        with pytest.raises(TypeError, match=next(iter(options))):
            rsto.Sphere(**options)
    for options in (dict(dim=()), dict(dim=(0, 0)), dict(radius=0), dict(radius=math.nan)):
        with pytest.raises(ValueError, match=next(iter(options))):
            rsto.Sphere(**options)
    for dim in (2, -3, (1, -1)):
        with pytest.raises(ValueError, match="from -2 to 1"):
            rsto.ManifoldParameter(torch.eye(2), rsto.Sphere(dim))
    with pytest.raises(ValueError, match="from the end"):
        rsto.ManifoldParameter(torch.eye(2), geoopt.Scaled(rsto.Sphere(0)))
