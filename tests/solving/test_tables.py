"""``solve`` on data as people have it: mixed units, offsets, other dtypes and containers."""

import cvxpy
import numpy as np
import pandas as pd
import pytest
import torch
from pyriemann.geometry.mean import mean_riemann
from sklearn import datasets
from torch import nn

import rsto_torch as rsto
from benchmarks import solve_trials
from benchmarks.papers import recipes
from benchmarks.solve_trials.algebra import Regression
from benchmarks.solve_trials.draws import Trial
from rsto_torch import problems
from tests.devices import placed, unplaced

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
DOUBLE = torch.float64
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])


def centred(x):
    return x.double() - x.double().mean(0)


def least_error(x, rank):
    return (torch.linalg.svdvals(centred(x))[rank:].square().sum() / len(x)).item()


def axes(x):
    return torch.linalg.svd(centred(x), full_matrices=False).Vh.T


@pytest.mark.parametrize("kind", solve_trials.ALGEBRA)
def test_drawn_problems_are_solved_and_none_is_claimed_wrongly(kind, device, monkeypatch):
    on_the_host = unplaced(solve_trials.KINDS[kind])

    def draw(random):
        """The trials compute with NumPy, so only the solving is on the device."""
        problem, data, error = on_the_host(random)
        return Trial(problem.to(device), data, lambda: (problem.cpu(), error())[1])

    monkeypatch.setitem(solve_trials.KINDS, kind, draw)
    outcomes = [
        solve_trials.attempt(kind, seed) for seed in range(8 if kind == "completion" else 20)
    ]
    for result, error, warned in outcomes:
        assert result.converged != warned and result.converged == (result.residual <= 1e-6)
        assert error <= solve_trials.RIGHT or not result.converged
    assert sum(outcome.result.converged for outcome in outcomes) >= 0.95 * len(outcomes)


@pytest.mark.parametrize("seed", range(3))
def test_pca_of_a_census(seed):
    torch.manual_seed(seed)
    x, problem = placed(recipes.census()), problems.PCA(6, 3, dtype=DOUBLE)
    result = rsto.solve(problem, x)
    assert result.converged and result.objective == pytest.approx(least_error(x, 3), rel=1e-6)
    assert (axes(x)[:, 3:].T @ problem.basis).norm() < 2e-6


def test_sparse_pca_of_a_census_is_no_worse_than_plain_pcas_answer():
    x, problem = placed(recipes.census()), problems.SparsePCA(6, 3, 0.1, dtype=DOUBLE)
    result = rsto.solve(problem, x)
    assert result.converged and (problem.basis == 0).any()
    assert result.objective <= least_error(x, 3) + 0.1 * axes(x)[:, :3].abs().sum()


@DTYPES
@pytest.mark.parametrize(
    ("load", "rank", "least"),
    [(datasets.load_breast_cancer, 5, 5.469), (datasets.load_wine, 3, 7.699)],
)
def test_pca_of_scikit_learns_tables(load, rank, least, dtype):
    x = torch.tensor(load().data)
    x, problem = (x - x.mean(0)).to(dtype), problems.PCA(x.shape[1], rank, dtype=dtype)
    result = rsto.solve(problem, x)
    assert result.converged and result.objective == pytest.approx(least, abs=1e-3)
    assert problem.basis.dtype == dtype and problem(x).item() == pytest.approx(least, abs=1e-3)


@pytest.mark.parametrize("center", [True, False])
def test_pca_far_from_the_origin_is_exact(center):
    x, problem = torch.randn(500, 8) / torch.arange(1, 9) + 1000, problems.PCA(8, 3, center=center)
    result = rsto.solve(problem, x)
    _, values, right = torch.linalg.svd(centred(x) if center else x.double(), full_matrices=False)
    assert result.converged and problem.mean.any() == center
    least = values[3:].square().sum().item() / 500  # centred data need no more than float32
    assert result.objective == pytest.approx(least, rel=1e-5 if center else 1e-6)
    assert problem(x).item() == pytest.approx(result.objective, rel=1e-3)
    assert (right[3:] @ problem.basis.double()).norm() < 2e-6


@pytest.mark.parametrize("offset", [0, 1e9])  # which float32 cannot subtract
@pytest.mark.parametrize("mu", [None, 1e-4])
def test_pca_of_raw_digits_finds_the_first_component_and_keeps_the_mean(offset, mu):
    x = torch.tensor(datasets.load_digits().data[:300]) + offset
    problem = problems.SparsePCA(64, 1, mu) if mu else problems.PCA(64, 1)
    address = problem.mean.data_ptr()
    assert rsto.solve(problem, list(x.split(128))).converged
    assert (axes(x)[:, 0] @ problem.basis.double()).abs() > 1 - 1e-6
    torch.testing.assert_close(problem.mean, x.mean(0).float())
    assert problem.mean.data_ptr() == address


def test_a_failed_solve_leaves_the_mean_as_it_was():
    x, problem = torch.randn(20, 3, dtype=DOUBLE), problems.PCA(3, 1)
    x[5, 1] = torch.nan
    with pytest.raises(ValueError, match="Sample 5"):
        rsto.solve(problem, x)
    assert torch.equal(problem.mean, torch.zeros(3)) and problem.mean.dtype == torch.float32


def test_what_rounding_hides_is_not_claimed():
    x = torch.randn(200, 4, dtype=DOUBLE) * torch.tensor([1e9, 2, 1, 0.5])
    problem = problems.PCA(4, 2, dtype=DOUBLE)
    with pytest.warns(RuntimeWarning, match="rounding") as caught:
        result = rsto.solve(problem, x)
    assert result.reason == "rounding" and caught[0].filename == __file__


@pytest.mark.parametrize(("scale", "offset", "rank"), [(1e4, 0, 2), (1, 1000, 3)])
def test_completion_with_a_large_column_or_an_offset(scale, offset, rank):
    truth = torch.randn(80, 2, dtype=DOUBLE) @ torch.randn(2, 15, dtype=DOUBLE) + offset
    truth[:, 0] *= scale
    known = truth.masked_fill(torch.rand(80, 15) < 0.3, torch.nan)
    result = rsto.solve(problem := problems.LowRankCompletion(15, rank, dtype=DOUBLE), known)
    assert result.converged and result.objective < 1e-15
    torch.testing.assert_close(problem.coefficients(known.cpu().numpy()) @ problem.basis.T, truth)


@DTYPES
@pytest.mark.parametrize("offset", [1e6, 1e9])
def test_regression_with_an_offset(offset, dtype):
    x = torch.randn(300, 1, dtype=DOUBLE)
    y, problem = 2 * x[:, 0] + torch.randn(300) / 3 + offset, Regression(1, 1, dtype=dtype)
    assert rsto.solve(problem, (x, y)).converged and problem.weight.dtype == dtype
    slope = np.polyfit(x[:, 0].cpu(), y.cpu() - offset, 1)[0]
    assert problem.weight.item() == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(("inputs", "targets"), [(1, 1e-26), (1e20, 1), (1e-20, 1), (1e-13, 1e13)])
def test_regression_whose_answer_is_far_from_the_starts_size(inputs, targets):
    x, problem = torch.randn(100, 3, dtype=DOUBLE), Regression(3, 1, dtype=DOUBLE)
    y = x.sum(1) + torch.randn(100)
    assert rsto.solve(problem, (x * inputs, y * targets)).converged
    expected = np.linalg.lstsq(np.c_[x.cpu(), np.ones(100)], y.cpu().numpy())[0][:3]
    found = problem.weight.detach()[0].cpu()
    np.testing.assert_allclose(found * inputs / targets, expected, rtol=1e-5)


def test_regression_on_collinear_and_empty_columns():
    kinds = nn.functional.one_hot(torch.randint(3, (200,))).double()
    x = torch.cat([kinds, torch.zeros(200, 1), 1e4 * torch.randn(200, 1)], 1)
    y = x @ torch.tensor([1, 2, 3, 4, 1e-4], dtype=DOUBLE) + torch.randn(200)
    result = rsto.solve(Regression(5, 1, dtype=DOUBLE), (x, y))
    x, y = x.cpu().numpy(), y.cpu().numpy()
    least = np.mean((x @ np.linalg.lstsq(x, y)[0] - y) ** 2)
    assert result.converged and result.objective == pytest.approx(least, rel=1e-9)


class ElasticNet:
    def __init__(self, mu):
        self.mu = mu

    def __call__(self, x):
        return self.mu * (x.abs() + x.square()).sum()

    def prox(self, z, step):
        return (z - z.clamp(-step * self.mu, step * self.mu)) / (1 + 2 * step * self.mu)


@pytest.mark.parametrize(
    ("penalty", "term"),
    [
        (rsto.L1(0.05), cvxpy.norm1),
        (rsto.L21(0.05, 0), cvxpy.norm1),
        (ElasticNet(0.05), lambda w: cvxpy.norm1(w) + cvxpy.sum_squares(w)),
    ],
)
def test_penalised_regression_in_mixed_units_is_cvxpys(penalty, term):
    z, units = torch.randn(100, 7, dtype=DOUBLE), np.logspace(-3, 3, 7)
    y, v = z[:, 1:4].sum(1) + torch.randn(100) / 3 + 1000, cvxpy.Variable(7)
    inputs, targets = ((part - part.mean(0)).cpu().numpy() for part in (z, y))
    loss = cvxpy.sum_squares(inputs @ v - targets) / 100
    cvxpy.Problem(cvxpy.Minimize(loss + 0.05 * term(v / units))).solve(
        cvxpy.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    problem = Regression(7, 1, dtype=DOUBLE)
    problem.penalty, problem.penalized = penalty, [problem.weight]
    assert rsto.solve(problem, ((z + 5).cpu().numpy() * units, y)).converged
    found = problem.weight.detach()[0].cpu().numpy() * units
    np.testing.assert_allclose(found, v.value, atol=1e-5)
    assert np.array_equal(found == 0, np.abs(v.value) < 1e-7) and (found == 0).any()


@pytest.mark.parametrize("mu", [1.5, 5])
def test_selecting_features_ends_at_a_stationary_point_with_rows_of_zeros(mu):
    x = torch.randn(100, 8, dtype=DOUBLE) @ torch.randn(8, 8, dtype=DOUBLE) / torch.arange(1, 9)
    problem = problems.SparsePCA(8, 3, 0, dtype=DOUBLE)
    problem.penalty = rsto.L21(mu)
    assert rsto.solve(problem, x).converged and (problem.basis == 0).all(1).any()
    options = {"gamma": 0.01, "prox": problem.penalty}
    assert rsto.optim.stationarity([problem.basis], lambda: problem(x).backward(), **options) < 1e-3


@DTYPES
def test_joint_diagonalization_of_tiny_covariances(dtype):
    basis = rsto.Stiefel().random(5, 5, dtype=DOUBLE).detach()
    matrices = basis * torch.rand(60, 1, 5, dtype=DOUBLE) @ basis.T * 1e-26
    assert rsto.solve(problem := problems.JointDiagonalization(5), matrices.to(dtype)).converged
    assert (problem.basis.double().T @ basis).abs().amax(0).min() > 1 - 1e-6


@pytest.mark.parametrize("count", [40, 2100])  # the larger takes its Hessian from a sample
def test_the_centroid_of_covariances_in_mixed_units(count):
    matrices = placed(recipes.spd_matrices(count, 4, condition=4e4))
    units = torch.tensor([1e-5, 1e-5, 1e-13, 1e-13], dtype=DOUBLE)
    units, problem = units * units[:, None], problems.SPDCentroid(4)
    result = rsto.solve(problem, matrices * units)
    assert result.converged and result.passes < 30 and problem.centroid.dtype == torch.float32
    expected = mean_riemann(matrices.cpu().numpy(), tol=1e-10, maxiter=200)
    np.testing.assert_allclose(
        (problem.centroid.detach() / units).cpu(), expected, atol=1e-5 * expected.max()
    )


def test_a_solution_beyond_the_modules_dtype_is_refused():
    problem = problems.SPDCentroid(3)
    with pytest.raises(ValueError, match="does not fit .* float64"):
        rsto.solve(problem, recipes.spd_matrices(10, 3) * 1e-60)
    assert torch.equal(problem.centroid, torch.eye(3))
    x, problem = torch.randn(30, 2, dtype=DOUBLE), Regression(2, 1)
    before = problem.weight.detach().clone()
    with pytest.raises(ValueError, match="does not fit"):
        rsto.solve(problem, (x * torch.tensor([1, 1e50], dtype=DOUBLE), x.sum(1)))
    assert torch.equal(problem.weight, before)


def saddle(x):
    problem = problems.PCA(x.shape[1], 2, center=False, dtype=DOUBLE)
    problem.basis.data.copy_(torch.linalg.svd(x).Vh.T[:, [0, 2]])
    return problem


@pytest.mark.parametrize("gap", [0.5, 1e-5])
def test_a_saddle_is_left(gap):
    x = torch.eye(6, dtype=DOUBLE) * torch.tensor([3, 2, 2 - gap, 1, 0.5, 0.1], dtype=DOUBLE)
    assert rsto.solve(problem := saddle(x), x).converged and problem.basis[2:].norm() < 2e-6


def test_a_given_optimizer_that_stays_at_a_saddle_has_not_converged():
    x = torch.diag(torch.tensor([3, 2, 1, 0.5], dtype=DOUBLE))
    problem = saddle(x)
    with pytest.warns(RuntimeWarning, match="saddle"):
        result = rsto.solve(problem, x, optimizer=rsto.RSGD(problem.parameters(), 0.1))
    assert not result.converged and torch.equal(problem.basis, saddle(x).basis)


@pytest.mark.parametrize("kind", [rsto.RSVRG, rsto.RSPIDER])
def test_a_given_optimizer_that_stalls_on_a_census_has_not_converged(kind):
    problem = problems.PCA(6, 3, dtype=DOUBLE)
    with pytest.warns(RuntimeWarning, match="has not converged"):
        result = rsto.solve(
            problem, recipes.census(), optimizer=kind, batch_size=100, max_passes=120
        )
    assert not result.converged and result.objective > 10


@DTYPES
def test_a_given_optimizer_takes_every_step_and_keeps_its_dtype(dtype):
    x, problem, seen = placed(recipes.gaussian_samples(100, 5)), Regression(5, 1, dtype=dtype), []
    optimizer = torch.optim.SGD(problem.parameters(), 0.4, momentum=0.5)
    optimizer.register_step_post_hook(lambda *_: seen.append(problem.weight.detach().clone()))
    data = x / x.std(0), x[:, 0] + torch.randn(100)
    assert rsto.solve(problem, data, optimizer=optimizer, batch_size=100).converged
    assert torch.equal(problem.weight, seen[-1]) and seen[-1].dtype == dtype


def test_a_given_proximal_optimizer_ends_with_exact_zeros():
    x = torch.randn(200, 8, dtype=DOUBLE) / torch.arange(1, 9)
    problem = problems.SparsePCA(8, 2, 0.02, dtype=DOUBLE)
    assert rsto.solve(problem, x, optimizer=rsto.RProxSPB, batch_size=20, max_passes=600).converged
    found = problem.basis.detach().clone()
    assert rsto.solve(problem, x).converged and (found == 0).sum() >= 8
    torch.testing.assert_close(found, problem.basis.detach(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("mu", [None, 0.01])
def test_on_many_samples_stochastic_steps_go_first_and_memory_is_a_batchs(mu, tmp_path):
    x = torch.randn(30_000, 36, dtype=DOUBLE) / torch.arange(1, 37)
    np.save(tmp_path / "x.npy", x.cpu().numpy())
    problem = (
        problems.SparsePCA(36, 2, mu, dtype=DOUBLE) if mu else problems.PCA(36, 2, dtype=DOUBLE)
    )
    sizes = []
    problem.register_forward_pre_hook(lambda _, batch: sizes.append(len(batch[0])))
    result = rsto.solve(problem, np.load(tmp_path / "x.npy", mmap_mode="r"), tol=1e-5)
    assert result.converged and result.passes == sum(sizes) / 30_000
    assert sizes.count(512) >= 100 and max(sizes) * 36 <= 2**18
    if mu:
        assert (problem.basis != 0).sum() <= 4
    else:
        assert (axes(x)[:, 2:].T @ problem.basis).norm() < 2e-5


def test_float64_data_are_not_narrowed_and_the_module_is_left_as_it_was_made():
    class Whitened(Regression):
        def forward(self, batch):
            seen.add(batch[0].dtype)
            return super().forward((batch[0] @ self.mixing @ other, batch[1]))

    x, problem, other, seen = torch.randn(50, 2, dtype=DOUBLE), Whitened(2, 1), torch.eye(2), set()
    problem.register_buffer("mixing", 2 * torch.eye(2))
    weight, address = problem.weight, problem.weight.data_ptr()
    assert rsto.solve(problem, (x, x.sum(1))).converged and seen == {DOUBLE}
    assert problem.weight is weight and weight.data_ptr() == address
    assert {t.dtype for t in problem.state_dict().values()} == {torch.float32}
    torch.testing.assert_close(weight.detach(), torch.full((1, 2), 0.5))


def test_a_loss_that_only_runs_in_float32_says_so():
    class Strict(Regression):
        def forward(self, batch):
            targets = torch.zeros(len(batch[1]), dtype=torch.float32)
            targets[torch.arange(len(targets))] = batch[1]
            return super().forward((batch[0], targets))

    x, problem = torch.randn(50, 2, dtype=DOUBLE), Strict(2, 1)
    with pytest.warns(UserWarning, match="cast to torch.float32"):
        assert rsto.solve(problem, (x, x.sum(1)), tol=1e-5).converged
    torch.testing.assert_close(problem.weight.detach(), torch.ones(1, 2))


def test_data_frames_are_taken():
    frame = pd.DataFrame(
        {"age": np.arange(40), "flag": np.arange(40) % 3 == 0, "size": np.cos(range(40))}
    )
    targets = 2 * frame["age"] - frame["flag"] + 1.0
    for inputs in (frame, frame.convert_dtypes(), frame.astype("float32").set_index(frame["size"])):
        assert rsto.solve(problem := Regression(3, 1), (inputs, targets)).converged
        np.testing.assert_allclose(problem.weight.detach()[0].cpu(), [2, -1, 0], atol=1e-5)
    with pytest.raises(TypeError, match="column 'town'"):
        rsto.solve(problems.PCA(4, 2), frame.assign(town="a"))
    with pytest.raises(ValueError, match="Sample 3 of the data holds NaN"):
        rsto.solve(problems.PCA(3, 2), frame.convert_dtypes().mask(frame["age"] == 3))
