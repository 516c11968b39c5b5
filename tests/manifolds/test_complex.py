"""Complex frames and subspaces, against finite differences and the real embedding."""

import pytest
import torch
from scipy.linalg import subspace_angles
from torch.autograd import gradcheck

import rsto_torch as rsto
from tests.manifolds.cases import close, orthonormality, over

complex_matrices = over(lambda case: case.dtype.is_complex and case.manifold.name != "Sphere")


def embedded(z):
    """Each entry as a 2 × 2 block, so that a triangular factor stays triangular."""
    turn = torch.tensor([[0.0, -1.0], [1.0, 0.0]], dtype=torch.float64)
    z = z.detach()
    return torch.kron(z.real.contiguous(), -turn @ turn) + torch.kron(z.imag.contiguous(), turn)


@complex_matrices
def test_the_real_embedding_takes_the_same_steps(case):
    z = rsto.ManifoldParameter(case.point(), case.manifold)
    x = rsto.ManifoldParameter(embedded(z), case.manifold)
    optimizer = rsto.RSGD([z, x], 0.2, momentum=0.9)
    for _ in range(4):
        z.grad = torch.randn_like(z)
        x.grad = embedded(z.grad)
        optimizer.step()
    close(embedded(z), x.detach())


@complex_matrices
def test_gradients_by_finite_differences(case):
    m, x, target = case.manifold, case.point().requires_grad_(), case.point()

    def loss(x):
        return (x.mH @ target).abs().pow(3).sum()

    u = case.vector(x.detach())
    gradient = m.egrad2rgrad(x, torch.autograd.grad(loss(x), x)[0])
    slope = (loss(m.retr(x, 1e-6 * u)) - loss(m.retr(x, -1e-6 * u))) / 2e-6
    close(m.inner(x, gradient, u).sum(), slope, 1e-8)
    assert gradcheck(m.retr, (x, u.requires_grad_()), fast_mode=True)
    if m.name == "Grassmann":
        assert gradcheck(lambda x: m.logmap(m.projx(x), target), x, fast_mode=True)
        assert gradcheck(lambda x: m.dist2(m.projx(x), target), x, fast_mode=True)
        angles = subspace_angles(
            case.matrices(x)[0].cpu().numpy(), case.matrices(target)[0].cpu().numpy()
        )
        close(m.dist(x, target).flatten()[0], torch.tensor(angles).norm())


@pytest.mark.parametrize("mode", ["raise", "ignore"])
@pytest.mark.parametrize("shape", [(512, 8), (8, 512), (300, 20), (6, 6)])
def test_complex64_on_every_route(shape, mode):
    for lr in (1e-2, 30.0):
        p = rsto.StiefelParameter.random(*shape, dtype=torch.complex64)
        p.grad = torch.randn_like(p)
        x = p.detach().to(torch.complex128)
        expected = p.manifold.retr(x, -lr * p.manifold.proju(x, p.grad))
        rsto.RSGD([p], lr, on_nonfinite=mode).step()
        assert orthonormality(p) < 1e-5
        close(p.detach().to(torch.complex128), expected, 1e-4)
