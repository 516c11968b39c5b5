"""Losses that are flat to rounding in places: flatness alone is no evidence of a minimum."""

import warnings

import pytest
import torch
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import scale
from torch import nn

import rsto_torch as rsto
from benchmarks import solve_trials

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
YEARS = torch.arange(1990.0, 2021)


@pytest.mark.cpu_only
@pytest.mark.parametrize("kind", solve_trials.FITS)
def test_drawn_fits_are_never_claimed_wrongly_and_most_are_solved(kind):
    outcomes = [solve_trials.attempt(kind, seed) for seed in range(4)]
    for result, error, warned in outcomes:
        assert result.converged != warned
        assert error <= solve_trials.RIGHT or not result.converged
    hard = kind in ("curve", "mixture")  # whose starts may tell nothing
    assert sum(outcome.result.converged for outcome in outcomes) >= (1 if hard else 4)


@pytest.mark.slow
@pytest.mark.cpu_only
@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("tanh network", 21),  # two units merge, along a valley that sinks for ever
        ("tanh network", 10_085),  # a unit becomes a step, so the loss is level on one side
        ("mixture", 10_003),  # a component collapses, and no scale fits
    ],
)
def test_rare_plateaus_are_not_claimed(kind, seed):
    result, error, _ = solve_trials.attempt(kind, seed)
    assert error <= solve_trials.RIGHT or not result.converged


class Logistic(nn.Sequential):
    def forward(self, batch):
        return nn.BCELoss()(super().forward(batch[0])[:, 0], batch[1])


@DTYPES
@pytest.mark.parametrize("load", [datasets.load_breast_cancer, datasets.load_wine])
def test_logistic_regression_on_raw_columns_is_scikit_learns(load, dtype):
    x, y = load().data[:, :4], load().target == 1
    reference = LogisticRegression(C=1e12, tol=1e-10, max_iter=1000).fit(scale(x), y)
    least = log_loss(y, reference.predict_proba(scale(x)))
    for seed in range(4):
        torch.manual_seed(seed)
        data = torch.tensor(x, dtype=dtype), torch.tensor(y, dtype=dtype)
        result = rsto.solve(Logistic(nn.Linear(4, 1), nn.Sigmoid()), data)
        assert result.converged and result.objective == pytest.approx(least, rel=1e-6)


def growth(curve):
    def cost(x):
        years = YEARS.to(x)
        return (x[0] * curve(x, years) - 5 * torch.sigmoid(0.4 * (years - 2005))).square().mean()

    return cost


@DTYPES
@pytest.mark.parametrize(
    ("cost", "start"),
    [
        (growth(lambda x, t: torch.sigmoid(x[1] * t + x[2])), (1, 0.1, 0)),
        (growth(lambda x, t: 1 / (1 + torch.exp(-x[1] * (t - x[2])))), (1, 0.1, 0)),
        *((lambda x, c=c: 1 - (-(x - c).square().sum()).exp(), (0, 0)) for c in (8, 15, 50)),
    ],
)
def test_nothing_but_the_minimum_is_claimed(cost, start, dtype):
    x = torch.tensor(start, dtype=dtype, requires_grad=True)
    with warnings.catch_warnings(action="ignore"):
        result = rsto.minimize(lambda: cost(x), x)
    assert result.objective < 1e-9 or not result.converged


@DTYPES
@pytest.mark.parametrize(
    ("cost", "start", "end"),
    [
        (growth(lambda x, t: torch.sigmoid(x[1] * (t - x[2]))), (1, 1, 1), (5, 0.4, 2005)),
        (lambda x: 1 - (-(x - 5).square().sum()).exp(), (0, 0), (5, 5)),
        (lambda x: (x.tanh() - 0.5).square().sum(), (30, -40), (0.549306, 0.549306)),
        (lambda x: (x - 2).pow(6).sum(), (0, 0, 0), (2, 2, 2)),
        (lambda x: (x - 2).pow(10).sum(), (0,), (2,)),
        (lambda x: 1 + (x - 2).pow(4).sum(), (2, 2), (2, 2)),  # with no slope and no curvature
        (lambda x: 1 + (x[0] - 1) ** 2 + x[1] ** 4, (2, 0), (1, 0)),
    ],
)
def test_flat_starts_and_flat_minima(cost, start, end, dtype):
    x = torch.tensor(start, dtype=dtype, requires_grad=True)
    assert rsto.minimize(lambda: cost(x), x).converged
    assert x.tolist() == pytest.approx(end, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("bend", [3, 1.1])
def test_a_saddle_that_is_a_minimum_along_every_line_is_left(bend):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="no minimum"):
        result = rsto.minimize(lambda: (x[1] - x[0] ** 2) * (x[1] - bend * x[0] ** 2), x)
    assert result.objective < -1


def test_a_plateau_is_named():
    x = torch.zeros(2, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="plateau.* Standardise"):
        assert rsto.minimize(lambda: -(-(x - 50).square().sum()).exp() + 1, x).reason == "rounding"
