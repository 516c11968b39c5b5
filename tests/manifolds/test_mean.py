"""Riemannian means, against pyriemann, scipy and closed forms."""

import math

import pytest
import torch
from scipy.spatial.transform import Rotation

import rsto_torch as rsto
from rsto_torch.manifolds import _mean
from tests.devices import random_state
from tests.manifolds.cases import Case, close

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
CASES = [
    Case(rsto.SPD(), (2, 4, 4)),
    Case(rsto.Grassmann(), (2, 6, 2)),
    Case(rsto.Grassmann(), (2, 5), torch.complex128),
    Case(rsto.Rotation(), (2, 3, 3)),
    Case(rsto.Rotation(), (6, 6)),
    Case(rsto.Sphere(), (10, 3)),
    Case(rsto.Sphere(0, 2.0), (4, 3), torch.complex128),
    Case(rsto.Sphere(None, None), (3, 2)),
]
every_case = pytest.mark.parametrize("case", CASES, ids=repr)


def spread_spd(count, size, decades):
    turns = rsto.Rotation().random(count, size, size, dtype=torch.float64).detach()
    x = turns * torch.logspace(-decades / 2, decades / 2, size, dtype=torch.float64) @ turns.mT
    return (x + x.mT) / 2


@every_case
def test_the_logarithms_of_widely_spread_points_cancel(case, device):
    m, points = case.manifold, torch.stack([case.point() for _ in range(25)])
    weights = torch.rand(25, dtype=torch.float64)
    state = random_state(device)
    mean = m.mean(points, 1e-9 * weights)
    assert all(map(torch.equal, state, random_state(device)))
    assert mean.shape == case.shape and m.check_point_on_manifold(mean)
    pull = sum(w * m.logmap(mean, x) for w, x in zip(weights / weights.sum(), points, strict=True))
    assert pull.norm() < 1e-13


@every_case
@pytest.mark.parametrize("single", [False, True])
def test_the_mean_of_two_points_lies_on_their_geodesic(case, single):
    m, x = case.manifold, case.point()
    u = 1.2 * case.vector(x)
    points = torch.stack([x, m.expmap(x, u), case.point()])
    if single:
        points = points.to(torch.complex64 if x.is_complex() else torch.float32)
    mean, tolerance = m.mean(points, [3, 1, 0]), 1e-6 if single else 1e-13
    assert mean.dtype == points.dtype
    assert m.dist(mean, m.expmap(x, u / 4)).max() < tolerance
    assert m.dist(m.mean(points[:1]), x).max() < tolerance


def test_spd_agrees_with_pyriemann():
    from pyriemann.geometry.mean import mean_riemann

    points, weights = spread_spd(15, 5, 2), torch.rand(15, dtype=torch.float64)
    theirs = mean_riemann(
        points.cpu().numpy(), tol=1e-14, maxiter=500, sample_weight=weights.cpu().numpy()
    )
    for scale in (1e-12, 1.0, 1e12):
        close(rsto.SPD().mean(scale * points, weights) / scale, torch.tensor(theirs), 1e-10)


@pytest.mark.parametrize("decades", [4, 8, 12])
def test_ill_conditioned_matrices_and_their_inverses_have_the_identity_as_mean(decades):
    points = spread_spd(4, 6, decades)
    frame = torch.eye(6, dtype=torch.float64) + 0.2 * torch.randn(6, 6)
    points = frame @ torch.cat([points, points.inverse()]) @ frame.T
    mean = rsto.SPD().mean((points + points.mT) / 2)
    assert rsto.SPD().dist(mean, frame @ frame.T) < 1e-15 * 10**decades


def test_rotations_agree_with_scipy():
    points = Rotation.from_rotvec(0.8 * torch.randn(12, 3).double().cpu().numpy())
    mean = points.mean()
    for _ in range(100):
        mean = mean * Rotation.from_rotvec((mean.inv() * points).as_rotvec().mean(0))
    close(rsto.Rotation().mean(torch.tensor(points.as_matrix())), torch.tensor(mean.as_matrix()))


@pytest.mark.parametrize("count", [2, 3, 4])
def test_balanced_points_on_the_equator_give_a_minimum(count):
    angles = torch.arange(count, dtype=torch.float64) * 2 * math.pi / count
    points, m = torch.stack([angles.cos(), angles.sin(), 0 * angles], 1), rsto.Sphere()
    close(m.dist(m.mean(points), points), torch.full_like(angles, math.pi / 2), 1e-7)


@every_case
def test_bad_input(case, monkeypatch):
    m, points = case.manifold, torch.stack([case.point() for _ in range(3)])
    for weights in ([1, 1], [1, -1, 1], [0, 0, 0], [1, math.nan, 1], torch.ones(3, 1)):
        with pytest.raises(ValueError, match="weights"):
            m.mean(points, weights)
    with pytest.raises(TypeError, match="torch.stack"):
        m.mean(list(points))
    for bad in (points[:0], points.flatten(), points * math.nan, torch.randn_like(points)):
        with pytest.raises(ValueError, match="points"):
            m.mean(bad)
    monkeypatch.setattr(_mean, "_MAX_ITERATIONS", 1)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        m.mean(points)


@every_case
def test_numpys_arrays_are_taken(case):
    points = torch.stack([case.point() for _ in range(3)])
    weights, array = torch.tensor([1.0, 2.0, 4.0]), points.cpu().numpy()
    array.flags.writeable = False
    found = case.manifold.mean(array[::-1], weights.cpu().numpy()[::-1])
    assert torch.equal(found, case.manifold.mean(points.flip(0).cpu(), weights.flip(0)))
