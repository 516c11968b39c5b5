"""Muon and penalties on spheres and rotations."""

import cvxpy
import numpy as np
import pytest
import torch
from torch import nn

import rsto_torch as rsto
from tests.monitor.support import read
from tests.optim.kit import assert_same, build
from tests.optim.plain_methods import quintic

SPHERES = [((6, 4), 0), ((6, 4), -1), ((6, 4), None), ((4, 2, 2, 2), (1, 2, 3)), ((3, 4, 2), 1)]


def axes(shape, dim):
    return tuple(range(len(shape))) if dim is None else dim


@pytest.mark.parametrize(("shape", "dim"), SPHERES, ids=str)
@pytest.mark.parametrize("radius", [1.0, 3.0, None])
def test_muon_orthogonalises_the_weight_as_a_matrix(shape, dim, radius):
    w = rsto.SphereParameter(torch.randn(shape).double(), dim, radius, project=True)
    x, w.grad = w.detach().clone(), torch.randn(shape).double()
    norms = x.square().sum(axes(shape, dim), keepdim=True).sqrt()

    def tangent(v):
        return v - x * (x * v).sum(axes(shape, dim), keepdim=True) / norms**2

    polar = torch.tensor(quintic(tangent(w.grad).flatten(1).cpu().numpy()))
    direction = tangent(polar.view(shape))
    length = x.numel() / norms.numel()  # of each slice
    y = x - 0.1 * norms / length**0.5 * direction / direction.square().mean().sqrt()
    rsto.RiemannianMuon([w], 0.1).step()
    assert_same(
        w.detach(), y * norms / y.square().sum(axes(shape, dim), keepdim=True).sqrt(), 1e-12
    )


def test_muon_says_when_nothing_is_constrained():
    with pytest.warns(UserWarning, match="no constrained parameter.*rsto.constraints"):
        rsto.RiemannianMuon(nn.Linear(2, 2).parameters())


@pytest.mark.parametrize(("shape", "dim"), SPHERES[:3], ids=str)
@pytest.mark.parametrize("radius", [2.0, None])
def test_the_proximal_step_is_a_convex_solvers(shape, dim, radius):
    params = [rsto.SphereParameter(x, dim, radius, True) for x in torch.randn(2, *shape).double()]
    starts = [p.detach().cpu().numpy().copy() for p in params]
    for p in params:
        p.grad = torch.randn_like(p)
    rsto.RProxSGD(params, 0.3, prox=rsto.L1(0.8)).step()
    for p, x in zip(params, starts, strict=True):
        z, axis = cvxpy.Variable(shape), dim and 1
        cost = cvxpy.sum(cvxpy.multiply(p.grad.cpu().numpy(), z) + 0.8 * cvxpy.abs(x + z))
        tangent = cvxpy.sum(cvxpy.multiply(x, z), axis) == 0
        problem = cvxpy.Problem(cvxpy.Minimize(cost + cvxpy.sum_squares(z) / 0.6), [tangent])
        problem.solve(cvxpy.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        y = x + z.value
        y *= np.linalg.norm(x, axis=axis, keepdims=True) / np.linalg.norm(
            y, axis=axis, keepdims=True
        )
        assert np.abs(p.detach().cpu().numpy() - y).max() < 1e-6 and (p == 0).any()


@pytest.mark.parametrize("name", ["RProxSGD", "RProxSPB"])
@pytest.mark.parametrize("options", [{}, {"precondition": "adam"}, {"lr": "auto"}], ids=str)
def test_penalised_runs_descend_and_resume(name, options):
    if options.get("lr") and name == "RProxSGD":
        return
    params = [rsto.SphereParameter.random(*shape, dim=dim) for shape, dim in SPHERES * 2]
    params.append(rsto.RotationParameter.random(3, 3))

    def closure():
        sum(1e-3 * p.sum() for p in params).backward()

    before = [p.abs().sum() for p in params]
    optimizer = build(name, params, closure, prox=rsto.L1(0.01), **options)
    for _ in range(5):
        optimizer.step(closure)
        optimizer.load_state_dict(optimizer.state_dict())
    assert all(p.abs().sum() < size for p, size in zip(params, before, strict=True))
    assert params[-1].det() > 0.999


def test_another_penalty_on_a_sphere_is_refused():
    with pytest.raises(ValueError, match="prox must be L1"):
        rsto.RProxSGD([rsto.SphereParameter.random(3, 4)], 0.1, prox=rsto.L21(0.1))


def test_the_monitor_measures_each_slice(tmp_path):
    w = rsto.SphereParameter.random(5, 3, dim=0, radius=2.0, dtype=torch.bfloat16)
    optimizer = rsto.RSGD([("w", w)], 0.1)
    with rsto.TensorBoardMonitor(optimizer, tmp_path):
        optimizer.step(lambda: w[0].sum().backward())
    expected = (w.detach().float().norm(dim=0) - 2).abs().max().item()
    assert read(tmp_path)["manifold_distance/w"][1] == pytest.approx(expected, rel=1e-3)
