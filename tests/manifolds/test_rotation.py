"""SO(n): what the shared suite does not cover."""

import math

import pytest
import torch
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from scipy.stats import kstest
from torch.autograd import gradcheck

import rsto_torch as rsto
from tests.manifolds.cases import ROTATION, close, label, orthonormality

M = rsto.Rotation()


def turned(angles, size, basis=None):
    log = torch.zeros(size, size, dtype=torch.float64)
    for plane, angle in enumerate(angles):
        log[2 * plane + 1, 2 * plane] = angle
    basis = M.random(size, size, dtype=torch.float64).detach() if basis is None else basis
    return torch.tensor(expm((basis @ (log - log.T) @ basis.T).cpu().numpy()))


def test_projection_is_scipys():
    x = torch.randn(20, 3, 3, dtype=torch.float64)
    assert (x.det() < 0).any()
    nearest = [
        Rotation.align_vectors(a.T.cpu().numpy(), torch.eye(3).cpu().numpy())[0].as_matrix()
        for a in x
    ]
    close(M.projx(x), torch.stack([torch.tensor(a) for a in nearest]))
    assert gradcheck(M.projx, x[:6].requires_grad_(), fast_mode=True)


def test_random_rotations_are_uniform():
    angles = Rotation.from_matrix(
        M.random(3000, 3, 3, dtype=torch.float64).cpu().numpy()
    ).magnitude()
    assert (
        kstest(angles, lambda t: (t - torch.tensor(t).sin().cpu().numpy()) / math.pi).pvalue > 0.01
    )


@pytest.mark.parametrize("gap", [0.0, 1e-15, 1e-14, 1e-12, 1e-8, 1e-4, 0.5, math.pi / 2])
def test_the_logarithm_up_to_a_half_turn(gap):
    angle = math.pi - gap
    for angles, size in [([angle], 2), ([angle], 3), ([angle, angle], 4), ([angle, math.pi, 2], 7)]:
        eye = torch.eye(size, dtype=torch.float64)
        for y in (turned(angles, size, eye), *(turned(angles, size) for _ in range(5))):
            log = M.logmap(eye, y)
            close(torch.tensor(expm(log.cpu().numpy())), y, 1e-12)
            assert log.norm().item() == pytest.approx(2**0.5 * math.hypot(*angles), abs=1e-12)
            (gradient,) = torch.autograd.grad(M.dist2(eye, y.requires_grad_()), y)
            close(gradient.detach(), 2 * y.detach() @ log.detach(), 1e-6)


def test_gradients_at_wide_angles():
    x = M.random(5, 5, dtype=torch.float64).detach()
    inputs = x.clone().requires_grad_(), (x @ turned([3.0, 1.0], 5)).requires_grad_()
    assert gradcheck(lambda x, y: M.logmap(M.projx(x), M.projx(y)), inputs, fast_mode=True)


@pytest.mark.parametrize("mode", ["skip", "ignore"])
@pytest.mark.parametrize("manifold", ROTATION, ids=label)
def test_long_moves_keep_the_determinant(manifold, mode):
    for lr in (1.0, 1e3, 1e8, 1e12, 1e30):
        p = rsto.ManifoldParameter(manifold.random(30, 3, 3), manifold)
        p.grad = torch.randn_like(p)
        optimizer = rsto.RSGD([p], lr, on_nonfinite=mode)
        optimizer.step()
        assert optimizer.steps == 1 or (lr > 1e5 and manifold.retraction in ("cayley", "exp"))
        assert orthonormality(p) < 1e-5 and (p.det() > 0).all()


def test_bad_data():
    with pytest.raises(ValueError, match="square"):
        rsto.ManifoldParameter(torch.eye(3, 2), M)
    for manifold in (M, rsto.SPD()):
        with pytest.raises(TypeError, match="real.*complex64"):
            rsto.ManifoldParameter(torch.eye(2, dtype=torch.complex64), manifold)
