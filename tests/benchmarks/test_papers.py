import dataclasses
import math
from functools import partial

import numpy as np
import torch

import rsto_torch as rsto
from benchmarks.papers import baselines, claims, recipes, tasks
from benchmarks.papers.methods import periodic
from benchmarks.papers.runs import Method, train
from rsto_torch.optim import stationarity
from rsto_torch.problems import LowRankCompletion

SAMPLES = recipes.gaussian_samples(100, 6, rank=2)
PCA = tasks.pca("pca", SAMPLES, 2, passes=5, batch=10, period=4)


def test_every_evaluation_is_counted_and_the_budget_is_never_passed():
    method = Method("", partial(periodic, rsto.RSVRG))
    curve, _ = train(PCA, method, {"lr": 0.5}, 0, [0.01, 0.3])
    # A refresh costs 100 + 10 and another step 20; a third refresh's full pass would still fit.
    assert curve["passes"] == [0, 1.1, 1.5, 5.0]
    short = dataclasses.replace(PCA, passes=1.45)
    _, cut = train(short, method, {"lr": 0.5}, 0, [])
    _, whole = train(dataclasses.replace(PCA, passes=1.3), method, {"lr": 0.5}, 0, [])
    assert torch.equal(cut.basis, whole.basis)


def record(floor, **figures):
    curves = {
        name: [{"passes": [0, p], "seconds": [0, s], "figure": [1, f]} for p, s, f in runs]
        for name, runs in figures.items()
    }
    return {"name": "task", "floor": floor, "curves": curves}


def test_the_rule_of_the_verdicts():
    def verdict(*records, axis="passes"):
        return claims.ahead("", records, ["a"], ["b"], axis).verdict

    wins = record(1e-9, a=[(9, 4, 1e-4)] * 2, b=[(9, 1, 1e-2)] * 2)
    one_seed_ties = record(1e-9, a=[(9, 1, 1e-4), (9, 1, 0.0099)], b=[(9, 1, 1e-2)] * 2)
    assert verdict(wins) == "holds"
    assert verdict(wins, axis="seconds") == "does not hold"  # after one second, a is at 0.1
    assert verdict(wins, one_seed_ties) == "holds in part (1 of 2)"
    assert verdict(record(1e-9, a=[(5, 1, 1e-9)], b=[(6, 1, 1e-9)])) == "holds"
    assert verdict(record(1e-9, a=[(6, 1, 1e-9)], b=[(5, 1, 1e-9)])) == "does not hold"
    assert verdict(record(0, a=[(9, 1, math.inf)], b=[(9, 1, 2)])) == "does not hold"
    assert verdict() == "not tested"


def test_steepest_descent_finds_the_eigenvectors():
    task = dataclasses.replace(PCA, passes=200)
    curve, _ = train(task, Method("", baselines.steepest_descent), {"lr": 100}, 0, [0.1, 0.2])
    assert curve["figure"] == sorted(curve["figure"], reverse=True) and curve["figure"][-1] < 1e-12


def test_manpg_stops_at_a_stationary_point():
    task = tasks.sparse_pca("", SAMPLES, 2, 0.05, passes=500)
    curve, model = train(task, Method("", baselines.manpg), {"lr": 1.0}, 0, [])
    closure = lambda: model(SAMPLES).backward()  # noqa: E731
    assert curve["passes"][-1] < 500
    assert stationarity(model.parameters(), closure, gamma=1, prox=model.penalty) < 1e-3


def test_grouse_follows_the_geodesic_of_one_samples_gradient():
    model, sample = LowRankCompletion(8, 2, dtype=torch.float64), torch.randn(1, 8).double()
    sample[0, [1, 4, 6]] = torch.nan
    (model(sample) / 2).backward()
    manifold, start = rsto.Grassmann(retraction="exp"), model.basis.detach()
    expected = manifold.expmap(start, -0.1 * manifold.proju(start, model.basis.grad))
    basis, known = start.numpy().copy(), np.array([0, 2, 3, 5, 7])
    baselines.grouse_update(basis, known, sample[0, known].numpy(), 0.1)
    np.testing.assert_allclose(basis, expected, atol=1e-12)


def test_the_recipes_are_the_papers():
    np.testing.assert_allclose(np.linalg.cond(recipes.spd_matrices(5, 10)), 20)
    known, test = recipes.low_rank_entries(200, 60, 5)
    assert len(known.values) == 5 * (200 + 60 - 5) * 5
    keys = [set((part.rows * 60 + part.columns).tolist()) for part in (known, test)]
    assert not keys[0] & keys[1]
    ratings = np.array([[1, 2, 3, np.nan], [4, np.nan, 5, np.nan]])
    known, test = recipes.split_ratings(ratings)
    assert test.rows.tolist() == [0, 0]
    assert sorted([*known.values.tolist(), *test.values.tolist()]) == [1, 2, 3, 4, 5]
    matrices = recipes.gabor_covariances(recipes.sparse_images(4))
    assert matrices.shape == (4, 43, 43) and torch.linalg.eigvalsh(matrices).min() > -1e-6
