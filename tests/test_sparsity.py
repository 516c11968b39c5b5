"""``sparsify``: exact zeros, on the manifold, by the least move."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt


def orthonormality(x):
    x = x.detach().to(torch.promote_types(x.dtype, torch.float64))
    x = x.mH if x.shape[-2] < x.shape[-1] else x
    return (x.mH @ x - torch.eye(x.shape[-1])).abs().max()


def test_it_finds_the_nearest_point_as_a_general_solver_does():
    w = rsto.StiefelParameter.random(12, 3, dtype=torch.float64)
    start, upper = w.detach().cpu().numpy().copy(), np.triu_indices(3)
    kept = np.abs(start) >= 0.08

    def point(entries):
        full = np.zeros_like(start)
        full[kept] = entries
        return full

    constraint = {"type": "eq", "fun": lambda v: (point(v).T @ point(v) - np.eye(3))[upper]}
    found = minimize(
        lambda v: ((point(v) - start) ** 2).sum(), start[kept], constraints=constraint, tol=1e-14
    )
    rsto.sparsify(w, 0.08)
    assert found.success and not kept.all() and np.array_equal(w.detach().cpu().numpy() != 0, kept)
    np.testing.assert_allclose(w.detach().cpu(), point(found.x), atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("shape", [(40, 5), (5, 40), (3, 30, 4)])
@pytest.mark.parametrize("kind", [rsto.StiefelParameter, rsto.GrassmannParameter])
def test_orthonormal_matrices_stay_so_to_rounding(kind, shape, dtype):
    w = kind.random(*shape, dtype=dtype)
    small, version = w.detach().abs() < 0.06, w._version
    rsto.sparsify(w, 0.06)
    assert small.any() and not w[small].any() and w._version > version
    assert orthonormality(w) < 10 * torch.finfo(dtype).eps


def test_columns_that_barely_overlap_and_a_drifted_start():
    blocks = torch.block_diag(*[torch.full((4, 1), 0.5)] * 5)
    w = rsto.StiefelParameter(blocks + 1e-4 * torch.randn(20, 5), project=True)
    w.data[0, 1] = 0.01  # the one entry that two columns share, so it must go too
    rsto.sparsify(w, 1e-3)
    assert orthonormality(w) < 1e-6 and (w - blocks).abs().max() < 1e-3


def test_a_rotation_and_a_filter_bank():
    angle = torch.tensor([[0, 0.5, 1e-4], [-0.5, 0, 0], [-1e-4, 0, 0]])
    w = rsto.RotationParameter(torch.matrix_exp(angle), project=True)
    rsto.sparsify(w, 1e-3)
    assert (w == 0).sum() == 4 and torch.det(w).item() == pytest.approx(1)
    filters = rsto.nn.OrthogonalConv2d(8, 4, 3).weight
    rsto.sparsify(filters, 0.03)
    assert (filters == 0).any() and orthonormality(filters.flatten(1)) < 1e-6


@pytest.mark.parametrize(("dim", "radius"), [(0, 2.0), (-1, None), (None, 1.0)])
def test_a_spheres_slices_are_rescaled(dim, radius):
    w = rsto.SphereParameter(torch.randn(9, 9), dim, radius, project=True)
    before, threshold = w.detach().clone(), 0.2 * w.abs().mean().item()
    cut = before * (before.abs() >= threshold)
    rsto.sparsify(w, threshold)
    factor = before.norm(dim=dim, keepdim=True) / cut.norm(dim=dim, keepdim=True)
    torch.testing.assert_close(w.detach(), cut * factor)


def test_plain_tensors_and_open_sets_are_only_cut():
    plain = torch.nn.Parameter(torch.tensor([0.05, -1.0, 0.1]))
    spd = rsto.SPDParameter(torch.tensor([[1.0, 0.05], [0.05, 2.0]]))
    ball = geoopt.ManifoldParameter(torch.tensor([0.05, 0.5]), geoopt.PoincareBall())
    for parameter in (plain, spd, ball):
        expected = parameter.detach() * (parameter.abs() >= 0.1)
        rsto.sparsify(parameter, 0.1)
        assert torch.equal(parameter, expected)


@pytest.mark.parametrize(
    ("make", "threshold", "message"),
    [
        (lambda: rsto.StiefelParameter.random(30, 3), 0.3, "No point on the"),
        (lambda: rsto.StiefelParameter.random(30, 3), 2, "No point on the"),
        (lambda: rsto.SphereParameter.random(3, 30), 2, "No point on the"),
        (lambda: rsto.SPDParameter(torch.eye(2) * 0.01), 0.1, "No point on the"),
        (lambda: rsto.StiefelParameter.random(3, 2), -1, "threshold=-1"),
        (lambda: rsto.StiefelParameter.random(3, 2), float("nan"), "threshold=nan"),
    ],
)
def test_a_refusal_changes_nothing(make, threshold, message):
    before = (w := make()).detach().clone()
    with pytest.raises(ValueError, match=message):
        rsto.sparsify(w, threshold)
    assert torch.equal(w, before)
