"""``solve`` against closed forms and other libraries' solvers."""

import cvxpy
import numpy as np
import pytest
import torch
from pyriemann.geometry.mean import mean_riemann
from torch import nn
from torch.utils.data import DataLoader

import rsto_torch as rsto
from rsto_torch import problems
from rsto_torch.optim import stationarity
from tests.devices import random_state

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
DOUBLE = torch.float64


def samples(count=200, dtype=DOUBLE):
    noise = torch.randn(count, 12, generator=torch.Generator().manual_seed(1), dtype=DOUBLE)
    return (noise / torch.arange(1, 13)).to(dtype)


def pca(dtype=DOUBLE):
    return problems.PCA(12, 2, dtype=dtype, generator=torch.Generator().manual_seed(0))


def assert_principal(problem, x, tolerance=1e-5):
    x, basis = x.double(), problem.basis.detach().double()
    axes = torch.linalg.eigh(x.T.cov()).eigenvectors[:, -2:]
    assert (basis @ basis.T - axes @ axes.T).norm() < tolerance


class Regression(nn.Module):
    def __init__(self, mu=None):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(12, dtype=DOUBLE))
        self.penalty = None if mu is None else rsto.L1(mu)

    def forward(self, batch):
        return (batch[0] @ self.weight - batch[1]).square().mean()


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e6])
def test_pca_whatever_the_units(scale, dtype, capsys, device):
    problem, x, random = pca(dtype), samples(dtype=dtype), random_state(device)
    result = rsto.solve(problem, x * scale)
    assert result.converged and result.reason == "converged" and result.residual <= 1e-6
    assert_principal(problem, x)
    least = torch.linalg.eigvalsh(x.double().T.cov(correction=0))[:-2].sum().item()
    assert result.objective / scale**2 == pytest.approx(least, rel=1e-5)
    assert result.passes == result.history[-1].passes < 60
    assert problem.basis.grad is None and all(map(torch.equal, random, random_state(device)))
    assert capsys.readouterr() == ("", "")


def test_sparse_pca_has_the_same_exact_zeros_whatever_the_units_and_the_dtype():
    found = []
    for scale, dtype in ((1, DOUBLE), (1e-12, torch.float32), (1e6, torch.float32)):
        problem = problems.SparsePCA(12, 2, 0.01 * scale**2, center=False, dtype=dtype)
        x = samples() * scale
        problem.basis.data.copy_(pca().basis)
        result = rsto.solve(problem, x)
        basis = problem.basis.detach().double()
        assert result.converged and (basis.T @ basis - torch.eye(2)).norm() < 1e-6
        assert result.objective == pytest.approx(problem.objective(x.to(dtype)).item(), rel=1e-5)
        found.append(basis)
        if scale == 1:
            closure = lambda: problem(x).backward()  # noqa: E731
            assert stationarity([problem.basis], closure, gamma=0.1, prox=problem.penalty) < 1e-5
    for basis in found:
        assert torch.equal(basis == 0, found[0].abs() < 1e-4) and (basis == 0).sum() > 10
        torch.testing.assert_close(basis, found[0], atol=1e-4, rtol=0)


@pytest.mark.parametrize("scale", [1e-12, 1])
def test_the_centroid_is_pyriemanns(scale):
    matrices = rsto.SPD().random(60, 3, 3, dtype=DOUBLE).detach()
    problem = problems.SPDCentroid(3, dtype=DOUBLE)
    assert rsto.solve(problem, matrices * scale).converged
    expected = mean_riemann(matrices.cpu().numpy(), tol=1e-12, maxiter=200)
    np.testing.assert_allclose(problem.centroid.detach().cpu() / scale, expected, atol=1e-5)


def test_joint_diagonalization_finds_the_shared_basis():
    basis = rsto.Stiefel().random(4, 4, dtype=DOUBLE).detach()
    matrices = basis * torch.randn(60, 1, 4, dtype=DOUBLE) @ basis.T
    problem = problems.JointDiagonalization(4, dtype=DOUBLE)
    assert rsto.solve(problem, matrices).converged
    assert (problem.basis.T @ basis).abs().amax(0).min() > 1 - 1e-8


def test_completion_recovers_the_matrix_from_either_kind_of_data():
    truth = torch.randn(60, 2, dtype=DOUBLE) @ torch.randn(2, 20, dtype=DOUBLE)
    dense = truth.masked_fill(torch.rand(60, 20) < 0.3, torch.nan)
    for data in (dense, problems.ObservedMatrix.from_dense(dense)):
        problem = problems.LowRankCompletion(20, 2, dtype=DOUBLE)
        assert rsto.solve(problem, data).converged
        assert (problem.coefficients(dense) @ problem.basis.T - truth).abs().max() < 1e-3


@pytest.mark.parametrize("shrinkage", [0.0, 0.01])
def test_robust_completion_ends_where_a_convex_solver_finds_nothing_better(shrinkage):
    truth = torch.randn(40, 1, dtype=DOUBLE) @ torch.randn(1, 12, dtype=DOUBLE)
    spoiled, known = truth + 4 * (torch.rand(40, 12) < 0.05), torch.rand(40, 12) < 0.8
    observed = problems.ObservedMatrix.from_dense(spoiled.masked_fill(~known, torch.nan))
    problem = problems.RobustCompletion(observed, 1, 0.3, shrinkage=shrinkage)
    result = rsto.solve(problem, observed, batch_size=10)
    assert result.converged and 0.8 < (problem.outliers == 0).double().mean() < 1
    assert result.objective == pytest.approx(problem.objective(observed[:]).item(), rel=1e-9)
    fitted, mask = (
        cvxpy.Variable((40, 1)) @ problem.basis.detach().cpu().numpy().T,
        known.cpu().numpy(),
    )
    loss = cvxpy.sum(cvxpy.huber(cvxpy.multiply(mask, fitted - spoiled.cpu().numpy()), 0.3))
    loss += shrinkage * cvxpy.sum_squares(cvxpy.multiply(~mask, fitted))
    least = cvxpy.Problem(cvxpy.Minimize(loss / 80)).solve(cvxpy.CLARABEL)
    assert result.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e6])
def test_a_users_lasso_is_cvxpys(scale):
    x = torch.randn(100, 12, dtype=DOUBLE)
    y, w = x[:, 0] - 2 * x[:, 1] + torch.randn(100) / 3, cvxpy.Variable(12)
    loss = cvxpy.sum_squares(x.cpu().numpy() @ w - y.cpu().numpy()) / 100 + 0.2 * cvxpy.norm1(w)
    cvxpy.Problem(cvxpy.Minimize(loss)).solve(cvxpy.CLARABEL)
    problem = Regression(0.2 * scale)
    assert rsto.solve(problem, (x, y * scale)).converged
    np.testing.assert_allclose(problem.weight.detach().cpu() / scale, w.value, atol=1e-5)
    assert np.array_equal(problem.weight.cpu() == 0, np.abs(w.value) < 1e-6)


def test_loaders_memory_maps_and_pixels_are_taken_as_they_are(tmp_path):
    pixels = (samples() * 30).abs().round().to(torch.uint8)
    np.save(tmp_path / "x.npy", pixels.cpu().numpy().astype(">i2"))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    for data in (pixels, mapped[::-1], DataLoader(pixels, 16, True), list(pixels.split(30))):
        assert rsto.solve(problem := pca(), data).converged
        assert_principal(problem, pixels, 1e-3)


def test_integer_labels_stay_integers():
    class Softmax(nn.Linear):
        def forward(self, batch):
            return nn.functional.cross_entropy(super().forward(batch[0]), batch[1])

    x, y = torch.randint(-2, 3, (90, 2), dtype=torch.int8), torch.randint(3, (90,))
    assert rsto.solve(problem := Softmax(2, 3), (x, y.cpu().numpy()), tol=1e-4).converged
    problem((x.float(), y)).backward()
    assert problem.weight.grad.norm() < 1e-3


@pytest.mark.parametrize("limit", [1, 2, 3.5, 8])
def test_every_gradient_is_counted_and_the_budget_holds(limit):
    problem, seen = problems.SparsePCA(12, 2, 0.01, dtype=DOUBLE), []
    problem.register_forward_hook(lambda m, x, y: seen.append(len(x[0]) * y.requires_grad))
    with pytest.warns(RuntimeWarning, match="budget is spent. Raise max_passes"):
        result = rsto.solve(problem, samples(), max_passes=limit)
    assert (result.converged, result.reason) == (False, "max_passes")
    assert result.passes == sum(seen) / 200 <= limit
    assert result.objective == pytest.approx(problem.objective(samples()).item())


def test_rounding_is_named_as_the_limit():
    problem = pca(torch.float32)
    with pytest.warns(RuntimeWarning, match="dtype cannot hold .* float64"):
        result = rsto.solve(problem, samples(), tol=1e-12)
    assert (result.converged, result.reason) == (False, "rounding") and result.passes < 100
    assert_principal(problem, samples())


def test_a_solution_is_recognised_with_no_step():
    rsto.solve(problem := pca(), samples(), tol=1e-8)
    before, result = problem.basis.detach().clone(), rsto.solve(problem, samples())
    assert result.converged and len(result.history) == 1
    assert result.passes <= 20  # the dimension, within which the curvature is known
    torch.testing.assert_close(problem.basis.detach(), before, atol=1e-15, rtol=0)


def test_an_interrupt_keeps_the_best_point():
    problem, calls = pca(), []

    def interrupt(*_):
        calls.append(1)
        if len(calls) == 25:
            raise KeyboardInterrupt

    problem.register_forward_pre_hook(interrupt)
    with pytest.warns(RuntimeWarning, match="interrupted"):
        result = rsto.solve(problem, samples())
    assert (result.converged, result.reason) == (False, "interrupted")
    least = min(record.objective for record in result.history)
    assert problem(samples()).item() == pytest.approx(least) and least < result.history[0].objective


def test_a_given_optimizer_or_class_is_used():
    assert rsto.solve(pca(), samples(), optimizer=rsto.RSPIDER).converged
    problem = pca()
    optimizer = rsto.RSPIDER(problem.parameters(), 0.2, period=20)
    result = rsto.solve(problem, samples(), optimizer=optimizer)
    assert result.converged and optimizer.steps == 20 * (len(result.history) - 1)
    problem = pca()
    optimizer = rsto.RSGD(problem.parameters(), 0.1)
    with pytest.warns(RuntimeWarning, match="budget"):
        result = rsto.solve(problem, samples(), optimizer=optimizer, max_passes=9)
    assert result.reason == "max_passes"


def test_divergence_leaves_the_best_point():
    problem, x = Regression(), samples()
    optimizer = rsto.RSGD([{"params": problem.parameters(), "manifold": None}], 1e200)
    with pytest.warns(RuntimeWarning, match="Lower its lr"):
        assert rsto.solve(problem, (x, x[:, 0]), optimizer=optimizer).reason == "diverged"
    assert not problem.weight.any()


def test_the_progress_bar_shows_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    rsto.solve(pca(), samples(), tol=1e-2, progress=False)
    assert not capsys.readouterr().err
    rsto.solve(pca(), samples(), tol=1e-2)
    assert "|####################|" in capsys.readouterr().err


def with_nan():
    x = samples()
    x[150, 3] = torch.nan
    return x


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (with_nan, {}, "Sample 150 of the data holds NaN"),
        (lambda: list(with_nan().split(7)), {}, "Sample 150 of the data holds NaN"),
        (lambda: samples()[:0], {}, "no rows"),
        (lambda: [], {}, "no rows"),
        (lambda: samples()[:, :5], {}, r"shape \(samples, 12\)"),
        (lambda: (samples(), samples()[:9]), {}, r"\[9, 200\] rows"),
        (lambda: np.array([["a"]]), {}, "dtype <U1"),
        (lambda: iter([samples()]), {}, "one-shot"),
        (lambda: "data.npz", {}, "data is a str"),
        (lambda: samples() * 1e200, {}, "not finite"),
        (lambda: [samples()], {"batch_size": 4}, "cannot change a loader"),
        (samples, {"tol": -1}, "tol=-1"),
        (samples, {"max_passes": 0}, "max_passes=0"),
        (samples, {"batch_size": 0.5}, "batch_size=0.5"),
        (samples, {"optimizer": "adam"}, "optimizer='adam'"),
        (samples, {"optimizer": rsto.RSGD}, "Build the optimizer yourself"),
        (samples, {"optimizer": rsto.RSGD(pca().parameters(), 1)}, "lacks a parameter"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rsto.solve(problem := pca(), data(), **options)
    assert torch.equal(problem.basis, pca().basis)


def test_matrices_that_are_not_positive_definite_are_named():
    with pytest.raises(ValueError, match="positive.definite"):
        rsto.solve(problems.SPDCentroid(2), -torch.eye(2).expand(5, 2, 2))
