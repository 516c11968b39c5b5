import dataclasses
import math
from functools import partial

import numpy as np
import pytest
import torch

import rsto_torch as rsto
from benchmarks.papers import baselines, claims, recipes, tasks, wang
from benchmarks.papers.methods import periodic
from benchmarks.papers.runs import Method, Run, train
from rsto_torch.optim import stationarity
from rsto_torch.problems import LowRankCompletion, RobustCompletion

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


def record(floor, counts=True, **figures):
    curves = {
        name: [{"passes": [0, p], "seconds": [0, s], "figure": [1, f]} for p, s, f in runs]
        for name, runs in figures.items()
    }
    return {"name": "task", "floor": floor, "counts": counts, "curves": curves}


def test_the_rule_of_the_verdicts():
    def verdict(*records, **options):
        return claims.ahead("", records, "a", ["b"], **options).verdict

    def ending(*figures, counts=True):
        return record(1e-9, counts, a=[(9, 4, each) for each in figures], b=[(9, 1, 1e-2)] * 3)

    wins, loses, close = ending(1e-4, 1e-4, 1e-4), ending(1, 1, 1), ending(0.0099, 0.0099, 1e-4)
    mostly = ending(1e-4, 1e-4, 0.1)
    assert verdict(wins) == verdict(ending(1e-4, 1e-4, 0.0101)) == "reproduced"
    assert verdict(wins, axis="seconds") == "not reproduced"  # after one second, a is at 0.1
    assert verdict(close) == verdict(mostly) == verdict(wins, close) == "tie"
    assert verdict(wins, wins, loses) == "not reproduced"
    assert verdict(mostly, usually=True) == verdict(wins, wins, loses, usually=True) == "reproduced"
    assert verdict(record(1e-9, a=[(5, 1, 1e-9)], b=[(6, 1, 1e-9)])) == "reproduced"
    assert verdict(record(1e-9, a=[(6, 1, 1e-9)], b=[(5, 1, 1e-9)])) == "not reproduced"
    assert verdict(record(0, a=[(9, 1, math.inf)], b=[(9, 1, 2)])) == "not reproduced"
    small = ending(1, 1, 1, counts=False)
    assert verdict(small) == verdict() == "not tested at the paper's size"
    assert verdict(small, wins) == "reproduced"


@pytest.mark.parametrize(
    "make",
    [
        lambda: PCA,
        lambda: tasks.sparse_pca("", SAMPLES, 2, 0.1),
        lambda: tasks.ica("", recipes.mixed_diagonals(20, 4)),
        lambda: tasks.centroid("", recipes.spd_matrices(20, 4)),
        lambda: tasks.completion("", *recipes.low_rank_entries(60, 40, 2), 2, 0),
    ],
)
def test_the_gradients_in_closed_form_are_autograds(make):
    task = make()
    (parameter,) = (model := Run(task, 0).model).parameters()
    loss = model(batch := task.data[torch.tensor([3, 0, 3, 7])])
    (expected,) = torch.autograd.grad(loss, parameter)
    torch.testing.assert_close(task.gradient(model, batch), loss.detach())
    torch.testing.assert_close(parameter.grad, expected)


def test_so_are_both_gradients_of_robust_completion():
    task = tasks.robust_completion("", recipes.observe(SAMPLES, 0.7), 2, 0.05)
    model = Run(task, 0).model
    torch.nn.init.normal_(model.outliers)
    loss = model(batch := torch.tensor([30, 0, 30, 77, 78]))
    expected = torch.autograd.grad(loss, (model.basis, model.outliers))
    torch.testing.assert_close(task.gradient(model, batch), loss.detach())
    torch.testing.assert_close((model.basis.grad, model.outliers.grad), expected)


def test_the_subgradient_method_sees_the_penalty():
    run = Run(tasks.sparse_pca("", SAMPLES, 2, 0.3), 0)
    wang.sparse_subgrad(run, 0.1)
    (expected,) = torch.autograd.grad(run.model.objective(SAMPLES), run.parameters)
    run.full()()
    torch.testing.assert_close(run.model.basis.grad, expected)


def test_batches_of_entries_add_up_to_the_robust_objective():
    known = recipes.with_outliers(recipes.observe(SAMPLES, 0.8), 0.05)
    task = tasks.robust_completion("", known, 2, 0.05)
    model, plain = Run(task, 0).model, RobustCompletion(known, 2, 0.05)
    torch.nn.init.normal_(model.outliers, std=0.1)
    plain.load_state_dict(model.state_dict())
    assert task.figure(model) == pytest.approx(plain.objective(known[:]).item())
    plain(known[:]).backward()
    for part in task.data.chunk(3):
        (model(part) * len(part) / len(task.data)).backward()
    for ours, theirs in zip(model.parameters(), plain.parameters(), strict=True):
        torch.testing.assert_close(ours.grad, theirs.grad)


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
