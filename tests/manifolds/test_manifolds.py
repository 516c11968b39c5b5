"""The suite that every manifold passes."""

import math

import numpy as np
import pymanopt.manifolds
import pytest
import torch
from scipy.linalg import expm, subspace_angles
from torch.autograd import gradcheck

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.manifolds.cases import (
    GRASSMANN,
    ROTATION,
    SPD,
    STIEFEL,
    Case,
    close,
    dot,
    is_spd,
    label,
    orthonormality,
    over,
)

SPHERES = [rsto.Sphere(0, 2.0), rsto.Sphere(radius=None)]


def has_log(case):
    return case.manifold.name != "Stiefel"


def assert_point(case, x):
    assert x.shape == case.shape
    assert is_spd(x) if case.manifold.name == "SPD" else orthonormality(case.matrices(x)) < 1e-13
    assert case.manifold.check_point_on_manifold(x)
    assert case.manifold.name != "Rotation" or (x.det() > 0).all()


def assert_tangent(case, x, u):
    overlap = case.matrices(x).mH @ case.matrices(u)
    normal = overlap if case.manifold.name == "Grassmann" else overlap + overlap.mH
    assert (u - u.mT if case.manifold.name == "SPD" else normal).abs().max() < 1e-12
    assert case.manifold.check_vector_on_tangent(x, u)


@over()
def test_projections_and_gradient(case):
    m, x = case.manifold, case.point()
    assert_point(case, x)
    close(m.projx(x), x)
    if getattr(m, "radius", 1.0) is not None:
        assert_point(case, m.projx(torch.randn_like(x)))
    ambient, v = torch.randn_like(x), case.vector(x)
    u, gradient = m.proju(x, ambient), m.egrad2rgrad(x, ambient)
    assert_tangent(case, x, u)
    assert_tangent(case, x, gradient)
    close(m.proju(x, u), u)
    close(dot(u, v), dot(ambient, v))
    close(m.inner(x, gradient, v).sum(), dot(ambient, v))
    assert m.inner(x, u).shape == x.sum(case.dims).shape
    assert m.inner(x, u, keepdim=True).shape == x.sum(case.dims, keepdim=True).shape


@over()
def test_retraction_order_by_taylor_slope(case):
    m, x = case.manifold, case.point()
    u = case.vector(x)
    close(m.retr(x, 0 * u), x)
    assert_point(case, m.retr(x, 3 * u))

    def slope(error):
        long, short = error(1e-2).norm(), error(1e-3).norm()
        return math.inf if long < 1e-13 else math.log10(long / short)

    assert slope(lambda t: m.retr(x, t * u) - x - t * u) > 1.95
    # QR and Cayley curves accelerate along the Stiefel manifold; the others are of second order.
    if m.name not in ("Stiefel", "Rotation") or m.retraction in ("polar", "exp"):
        gap = m.logmap if m.name == "Grassmann" else torch.sub
        assert slope(lambda t: gap(m.retr(x, t * u), m.expmap(x, t * u))) > 2.9


@over()
def test_transport(case):
    m, x = case.manifold, case.point()
    u, v, w = (case.vector(x) for _ in range(3))
    y = m.retr(x, 0.7 * u)
    moved = m.transp(x, y, v)
    assert_tangent(case, y, moved)
    close(m.transp(x, x, v), v)
    close(m.transp(x, y, v + 2 * w), moved + 2 * m.transp(x, y, w))
    if m.transport != "projection":
        close(m.inner(y, moved, m.transp(x, y, w)), m.inner(x, v, w))
        close(m.transp(y, x, moved), v)
    if m.transport == "parallel":
        close(m.transp(x, y, m.logmap(x, y)), -m.logmap(y, x))


@over(has_log)
@pytest.mark.parametrize("length", [1e-9, 1.5])
def test_exp_and_log_are_inverse(case, length):
    m, x = case.manifold, case.point()
    u = length * case.vector(x)
    y = m.expmap(x, u)
    close(m.logmap(x, y), u, 1e-13)
    close(m.dist(x, y), m.norm(x, u), 1e-13)
    close(m.dist2(y, x), m.inner(x, u))
    z = case.point()
    assert m.dist(m.expmap(x, m.logmap(x, z)), z).max() < 1e-12


@over(lambda case: case.manifold.name in ("Sphere", "Rotation") and not case.dtype.is_complex)
def test_spheres_and_rotations_agree_with_pymanopt(case):
    m, x, y = case.manifold, case.point(), case.point()
    ambient, u = torch.randn_like(x), case.vector(x)

    def last(tensor):
        return case.matrices(tensor)[-1].cpu().numpy()

    def vector(tensor):  # pymanopt keeps a rotation's vector as a skew matrix
        return last(tensor) if m.name == "Sphere" else a.T @ last(tensor)

    a, b = last(x), last(y)
    if m.name == "Sphere":
        peer = pymanopt.manifolds.Sphere(*a.shape)
    else:
        kind = "polar" if m.retraction == "polar" else "qr"
        peer = pymanopt.manifolds.SpecialOrthogonalGroup(len(a), retraction=kind)
    pairs = [
        (vector(m.proju(x, ambient)), peer.projection(a, last(ambient))),
        (last(m.expmap(x, u)), peer.exp(a, vector(u))),
        (vector(m.logmap(x, y)), peer.log(a, b)),
        (m.dist(x, y).flatten()[-1].item(), peer.dist(a, b) * case.radius),
    ]
    if m.retraction not in ("cayley", "exp"):
        pairs.append((last(m.retr(x, u)), peer.retraction(a, vector(u))))
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, atol=1e-10, rtol=0)


@over(
    lambda case: (
        case.manifold.name not in ("Sphere", "Rotation")
        and case.manifold.retraction != "cayley"
        and not case.dtype.is_complex
    )
)
def test_agrees_with_pymanopt(case):
    m, x, y = case.manifold, case.point(), case.point()
    ambient, u = torch.randn_like(x), case.vector(x)

    def first(tensor):
        return case.matrices(tensor)[0].cpu().numpy()

    def same(ours, theirs):
        np.testing.assert_allclose(first(ours), theirs, atol=1e-10, rtol=0)

    a, b, v = first(x), first(y), first(u)
    if m.name == "Stiefel":
        kind = "polar" if m.retraction == "polar" else "qr"
        peer = pymanopt.manifolds.Stiefel(*a.shape, retraction=kind)
    elif m.name == "Grassmann":
        peer = pymanopt.manifolds.Grassmann(*a.shape)
    else:
        peer = pymanopt.manifolds.SymmetricPositiveDefinite(len(a))
    same(m.proju(x, ambient), peer.projection(a, first(ambient)))
    same(m.egrad2rgrad(x, ambient), peer.euclidean_to_riemannian_gradient(a, first(ambient)))
    assert m.norm(x, u).flatten()[0].item() == pytest.approx(peer.norm(a, v))
    if m.name == "Grassmann":  # pymanopt picks another basis
        assert subspace_angles(first(m.expmap(x, u)), peer.exp(a, v)).max() < 1e-10
    else:
        same(m.expmap(x, u), peer.exp(a, v))
    if m.retraction in ("polar", "second_order") or (m.name, m.retraction) == ("Stiefel", "qr"):
        same(m.retr(x, u), peer.retraction(a, v))
    if m.transport == "projection":
        same(m.transp(x, y, u), peer.transport(a, b, v))
    if has_log(case):
        same(m.logmap(x, y), peer.log(a, b))
        assert m.dist(x, y).flatten()[0].item() == pytest.approx(peer.dist(a, b))


@pytest.mark.parametrize("length", [1e-3, 0.02, 0.05, 0.1, 1.0, 30.0])
def test_the_geodesic_of_a_rotation_is_exact_to_rounding(length):
    case = Case(rsto.Stiefel("exp"), (3, 3))
    x = case.point()
    u = length * case.vector(x)
    close(case.manifold.retr(x, u), x @ torch.tensor(expm((x.T @ u).cpu().numpy())), 1e-13)


def test_spd_parallel_transport_agrees_with_geoopt():
    case = Case(rsto.SPD("exp"), (3, 4, 4))
    x, y = case.point(), case.point()
    u = case.vector(x)
    close(case.manifold.transp(x, y, u), geoopt.SymmetricPositiveDefinite().transp(x, y, u))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("columns", [[2, 3], [1, 2], [0, 4]])
@pytest.mark.parametrize("turned", [False, True])
def test_grassmann_gradients_at_right_angles(columns, turned, dtype):
    m = rsto.Grassmann()
    basis = m.random(5, 5, dtype=dtype).detach() if turned else torch.eye(5, dtype=dtype)
    x, y = basis[:, :2].clone().requires_grad_(), basis[:, columns].clone().requires_grad_()
    for function in (m.dist, m.dist2, m.logmap):
        value = function(x, y)
        for gradient in torch.autograd.grad(value, (x, y), torch.randn_like(value)):
            assert gradient.abs().max() < 100
    (gradient,) = torch.autograd.grad(m.dist2(x, y), x)
    # Half of the gradient is the way to y, along one of the geodesics.
    assert m.dist(m.expmap(x, -m.egrad2rgrad(x, gradient) / 2), y) < 1e-5


def test_grassmann_distance_at_right_angles_and_in_another_basis():
    m, eye = rsto.Grassmann(), torch.eye(5, dtype=torch.float64)
    assert m.dist(eye[:, :2], eye[:, 2:4]).item() == pytest.approx(math.pi / 2 * 2**0.5)
    assert m.dist(eye[:, :2], eye[:, 1:3]).item() == pytest.approx(math.pi / 2)
    assert m.dist(eye[:, :2], -eye[:, [1, 0]]) < 1e-15


@pytest.mark.parametrize("manifold", [rsto.Grassmann(), rsto.SPD()], ids=label)
def test_arguments_broadcast(manifold):
    shape = (3, 3) if manifold.name == "SPD" else (5, 2)
    x, y = Case(manifold, shape).point(), Case(manifold, (4, *shape)).point()
    close(manifold.dist(x, y), torch.stack([manifold.dist(x, one) for one in y]))
    close(manifold.logmap(y, x), torch.stack([manifold.logmap(one, x) for one in y]))


def check_gradient(m, function, *tensors):
    """gradcheck, which for SPD may only perturb symmetrically."""
    lift = (lambda t: (t + t.mT) / 2) if m.name == "SPD" else (lambda t: t)
    inputs = [t.clone().requires_grad_() for t in tensors]
    assert gradcheck(lambda *ts: function(*map(lift, ts)), inputs, fast_mode=True, atol=1e-6)


def start(m, identity):
    if m.name == "Sphere":
        case = Case(m, (3, 3))
        return case, case.radius * torch.eye(3, dtype=torch.float64) if identity else case.point()
    case = Case(m, (3, 3) if m.name in ("SPD", "Rotation") else (5, 2))
    return case, torch.eye(*case.shape, dtype=torch.float64) if identity else case.point()


@pytest.mark.parametrize("m", STIEFEL + GRASSMANN + SPD + ROTATION + SPHERES, ids=label)
@pytest.mark.parametrize("identity", [False, True])
def test_gradients_of_retraction_norm_and_transport(m, identity):
    case, x = start(m, identity)
    u = case.vector(x)
    for length in (0.0, 0.5, 2.0):
        check_gradient(m, m.retr, x, length * u)
    check_gradient(m, m.norm, x, u)
    check_gradient(m, m.projx, x)
    check_gradient(m, m.transp, x, x, u)
    zero = torch.zeros_like(x, requires_grad=True)
    assert torch.equal(torch.autograd.grad(m.norm(x, zero).sum(), zero)[0], torch.zeros_like(x))


@pytest.mark.parametrize("m", [rsto.Grassmann(), rsto.SPD(), rsto.Rotation(), *SPHERES], ids=label)
@pytest.mark.parametrize("identity", [False, True])
@pytest.mark.parametrize("length", [0.0, 1e-3, 0.8])
def test_gradients_of_distance_and_logarithm(m, identity, length):
    case, x = start(m, identity)
    y = m.expmap(x, length * case.vector(x)) if length else x.clone()

    def on_manifold(function):
        return function if m.name == "SPD" else lambda x, y: function(m.projx(x), m.projx(y))

    for function in (m.logmap, m.dist2, m.dist) if length else (m.logmap, m.dist2):
        check_gradient(m, on_manifold(function), x, y)
    (gradient,) = torch.autograd.grad(m.dist2(x.requires_grad_(), y).sum(), x)
    close(m.egrad2rgrad(x, gradient), -2 * m.logmap(x, y))
    assert torch.autograd.grad(m.dist(x, y).sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("m", [rsto.Grassmann(), rsto.SPD()], ids=label)
@pytest.mark.parametrize("gap", [0, 1e-7, 1e-5, 1e-3, 1e-1])
def test_float32_gradients_at_nearly_equal_eigenvalues(m, gap):
    case, x = start(m, identity=True)
    # Equal principal angles, or a multiple of the identity.
    u = 0.5 * (x if m.name == "SPD" else x.roll(2, 0)) + gap * case.vector(x)
    y, weights = m.expmap(x, u), torch.randn_like(x)

    def gradient(dtype):
        point = y.to(dtype).requires_grad_()
        return torch.autograd.grad((m.logmap(x.to(dtype), point) * weights).sum(), point)[0]

    close(gradient(torch.float32).double(), gradient(torch.float64), 1e-3)


def test_an_unknown_option_is_named():
    for cls in (rsto.Stiefel, rsto.Grassmann, rsto.SPD, rsto.Rotation):
        with pytest.raises(ValueError, match="retraction='svd'.*exp"):
            cls(retraction="svd")
    for cls in (rsto.Grassmann, rsto.SPD):
        with pytest.raises(ValueError, match="transport='none'.*parallel"):
            cls(transport="none")
