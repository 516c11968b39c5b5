import math

import cvxpy
import numpy as np
import pytest
import scipy.linalg
import torch

import rsto_torch as rsto
from benchmarks.papers import recipes
from rsto_torch._geoopt import geoopt
from rsto_torch.optim.stationarity import stationarity
from rsto_torch.problems import SparsePCA
from tests.devices import placed

DATA = placed(recipes.gaussian_samples(30, 6))


def sparse_pca():
    model = SparsePCA(6, 2, 0.1, manifold=rsto.Stiefel(retraction="polar"), dtype=torch.float64)
    return model, lambda: model(DATA).backward()


def test_it_is_the_papers_measure_and_changes_nothing():
    (model, closure), gamma = sparse_pca(), 0.7
    x, data = model.basis.detach().cpu().numpy().copy(), DATA.cpu().numpy()
    gradient, move = -2 * data.T @ data @ x / 30, cvxpy.Variable((6, 2))
    cost = cvxpy.sum(cvxpy.multiply(gradient, move)) + cvxpy.sum_squares(move) / (2 * gamma)
    cost += 0.1 * cvxpy.sum(cvxpy.abs(x + move))
    cvxpy.Problem(cvxpy.Minimize(cost), [x.T @ move + move.T @ x == 0]).solve(cvxpy.CLARABEL)
    expected = np.linalg.norm(x - scipy.linalg.polar(x + move.value)[0]) / gamma
    model.basis.grad = kept = torch.ones_like(model.basis)
    optimizer = rsto.RProxSPB(model.parameters(), 0.01, prox=model.penalty, gamma=5.0)
    for given, prox in ((model.parameters(), model.penalty), (optimizer.param_groups, None)):
        measure = stationarity(given, closure, gamma=gamma, prox=prox)
        assert measure == pytest.approx(expected, rel=1e-5)
    assert np.array_equal(model.basis.detach().cpu(), x)
    assert model.basis.grad is kept and (kept == 1).all()


def test_without_a_penalty_it_vanishes_at_eigenvectors():
    model, closure = sparse_pca()
    assert stationarity(model.parameters(), closure, gamma=0.5) > 0.01
    model.basis.detach().copy_(torch.linalg.svd(DATA).Vh[:2].T)
    assert stationarity(model.parameters(), closure, gamma=0.5) < 1e-12


def test_what_cannot_be_measured_is_refused():
    model, closure = sparse_pca()
    with pytest.raises(ValueError, match="gamma"):
        stationarity(model.parameters(), closure, gamma=0)
    with pytest.raises(TypeError, match="bfloat16"):
        stationarity(model.bfloat16().parameters(), closure, gamma=1)


@pytest.mark.parametrize("manifold", [rsto.SPD(), geoopt.SymmetricPositiveDefinite()], ids=str)
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_on_spd_it_is_the_distance_to_the_centroid_in_any_unit(manifold, unit):
    centre = unit * torch.tensor([1.0, 3.0], dtype=torch.float64).diag()
    start = rsto.ManifoldParameter(centre * math.exp(2), manifold)

    def closure():
        (rsto.SPD().dist2(start, centre) / 2).backward()

    assert stationarity([start], closure, gamma=1e-4) == pytest.approx(2 * math.sqrt(2), rel=1e-3)
