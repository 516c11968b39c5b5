import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import torch
from torch.profiler import profile

from benchmarks.papers import recipes
from rsto_torch import problems
from rsto_torch.manifolds.grassmann import GrassmannSpace
from rsto_torch.problems import LowRankCompletion, ObservedMatrix, RobustCompletion
from tests.devices import placed

DOUBLE = {"dtype": torch.float64}


def with_gaps(rows, columns, hidden):
    matrix = torch.randn(rows, columns, **DOUBLE)
    return matrix.masked_fill(torch.rand(rows, columns) < hidden, torch.nan)


def completion_reference(basis, matrix, shrinkage):
    """Differentiates through each sample's least squares, as the definition reads."""
    total = 0
    for sample in matrix:
        weights = torch.where(sample.isnan(), shrinkage, torch.ones_like(sample)).sqrt()
        design, target = weights[:, None] * basis, sample.nan_to_num()
        total = total + (design @ torch.linalg.pinv(design) @ target - target).square().sum()
    return total / len(matrix)


def test_pca_is_the_reconstruction_error_and_least_at_the_eigenvectors():
    data, model = placed(recipes.gaussian_samples(50, 6)), problems.SparsePCA(6, 2, 0.3, **DOUBLE)
    basis = model.basis.detach()
    error = (data - data @ basis @ basis.T).square().sum(1).mean()
    torch.testing.assert_close(model(data), error)
    torch.testing.assert_close(model.objective(data), error + 0.3 * basis.abs().sum())
    basis.copy_(torch.linalg.svd(data).Vh[:2].T)
    assert model(data).item() == pytest.approx(recipes.pca_optimum(data, 2))


@pytest.mark.parametrize("offset", [0, 1000])
def test_pcas_loss_does_not_cancel_and_can_be_mapped(offset):
    data, model = torch.randn(200, 6) + offset, problems.PCA(6, 2)
    basis = torch.linalg.svd(data.double()).Vh[:2].T
    model.basis.detach().copy_(basis)
    error = (data - data.double() @ basis @ basis.T).square().sum(1).mean().item()
    assert model(data).item() == pytest.approx(error, rel=1e-4)
    assert torch.vmap(model)(data.view(4, 50, 6)).mean().item() == pytest.approx(error, rel=1e-4)


def test_joint_diagonalization_is_least_at_the_common_eigenvectors():
    data = placed(recipes.mixed_diagonals(7, 4, noise=0))
    model = problems.JointDiagonalization(4, **DOUBLE)
    basis = model.basis.detach()
    expected = -sum(torch.diag(basis.T @ each @ basis).square().sum() for each in data) / 7
    torch.testing.assert_close(model(data), expected)
    basis.copy_(torch.linalg.eigh(data[0]).eigenvectors)
    assert model(data).item() == pytest.approx(-1)


def test_the_centroid_has_the_papers_loss_and_gradient():
    data, model = placed(recipes.spd_matrices(6, 3)), problems.SPDCentroid(3, **DOUBLE)
    point = model.centroid.detach().copy_(data[0]).cpu().numpy()
    loss = model(data)
    loss.backward()
    data = data.cpu().numpy()
    squares = [np.sum(np.log(scipy.linalg.eigvalsh(each, point)) ** 2) for each in data]
    assert loss.item() == pytest.approx(np.mean(squares) / 2)
    logs = [scipy.linalg.logm(each @ np.linalg.inv(point)) @ point for each in data]
    gradient = model.centroid.manifold.egrad2rgrad(model.centroid.detach(), model.centroid.grad)
    np.testing.assert_allclose(gradient.cpu(), -np.mean(logs, 0), atol=1e-10)


@pytest.mark.parametrize("shrinkage", [0.0, 0.2])
@pytest.mark.parametrize("rows", [slice(None), [3], [4, 4, 0, -1], [0], [1]])
def test_completion_has_the_loss_and_gradient_of_its_definition(shrinkage, rows):
    matrix = with_gaps(8, 12, 0.4)
    matrix[0], matrix[1, 2:] = torch.nan, torch.nan  # no entry; fewer entries than the rank
    model = LowRankCompletion(12, 3, shrinkage=shrinkage, **DOUBLE)
    expected = completion_reference(model.basis, matrix[rows], shrinkage)
    (wanted,) = torch.autograd.grad(expected, model.basis)
    manifold, basis = model.basis.manifold, model.basis.detach()
    for batch in (ObservedMatrix.from_dense(matrix)[rows], matrix[rows]):
        loss = model(batch)
        (gradient,) = torch.autograd.grad(loss, model.basis)
        torch.testing.assert_close(loss, expected)
        torch.testing.assert_close(manifold.proju(basis, gradient), manifold.proju(basis, wanted))


@pytest.mark.parametrize("shrinkage", [0.0, 0.2])
def test_completions_curvature_term_gives_the_hessian_of_its_definition(shrinkage):
    matrix, model = with_gaps(8, 12, 0.4), LowRankCompletion(12, 3, shrinkage=shrinkage, **DOUBLE)
    matrix[0], matrix[1, 2:] = torch.nan, torch.nan
    basis, space = model.basis, GrassmannSpace(model.basis.detach()[None])
    move, products = space.project(torch.randn(1, 12, 3, **DOUBLE)), []
    exact = model(matrix) + model._curvature(matrix)
    for loss in (exact, completion_reference(basis, matrix, shrinkage)):
        (gradient,) = torch.autograd.grad(loss, basis, create_graph=True)
        (change,) = torch.autograd.grad(gradient, basis, move[0])
        products.append(space.hessian(gradient.detach()[None], move, change[None]))
    torch.testing.assert_close(*products)


@pytest.mark.cpu_only  # what is read from arrays stays on the host
def test_an_observed_matrix_takes_arrays_and_tables():
    matrix = with_gaps(5, 4, 0.4)
    expected = ObservedMatrix.from_dense(matrix)
    parts = (part.numpy() for part in (expected.rows, expected.columns, expected.values))
    table = pd.DataFrame(matrix.numpy()).convert_dtypes()
    for found in (ObservedMatrix.from_dense(table), ObservedMatrix(*parts, (5, 4))):
        torch.testing.assert_close(found[:], expected[:], atol=0, rtol=0)


def test_an_underdetermined_sample_gets_the_shortest_coefficients():
    model, matrix = LowRankCompletion(12, 3, **DOUBLE), with_gaps(20, 12, 0)
    matrix[:, 2:] = torch.nan
    expected = np.linalg.lstsq(model.basis.detach()[:2].cpu(), matrix[:, :2].T.cpu())[0].T
    np.testing.assert_allclose(model.coefficients(matrix).cpu(), expected, atol=1e-10)


def test_robust_completion_has_the_papers_objective_and_outlier_gradient():
    matrix = with_gaps(6, 10, 0.3)
    observed = ObservedMatrix.from_dense(matrix)
    model = RobustCompletion(observed, 2, 0.5, shrinkage=0.1)
    model.outliers.detach().normal_()
    outliers = torch.zeros_like(matrix).masked_scatter(~matrix.isnan(), model.outliers)
    expected = completion_reference(model.basis, (matrix - outliers)[[4, 1]], 0.1) / 2
    expected = expected + 0.5 * outliers.abs().sum() / 6
    value = model.objective(observed[[4, 1]])
    torch.testing.assert_close(value, expected)
    gradients = [torch.autograd.grad(each, model.outliers) for each in (value, expected)]
    torch.testing.assert_close(*gradients)


@pytest.mark.cpu_only  # it reads the host allocator's record
def test_completion_memory_follows_the_observed_entries():
    size = 50_000  # one full row among rows of one entry: padding would take size² numbers
    rows = torch.cat([torch.zeros(size, dtype=torch.long), torch.arange(1, size)])
    columns = torch.cat([torch.arange(size), torch.arange(1, size)])
    observed = ObservedMatrix(rows, columns, torch.randn(len(rows)), (size, size))
    model = LowRankCompletion(size, 2, shrinkage=0.1)
    with profile(profile_memory=True) as record:
        model(observed[:]).backward()
    largest = max(event.self_cpu_memory_usage for event in record.events())
    assert 0 < largest <= 32 * len(rows)


def test_the_loader_gives_each_row_once_and_entries_may_come_in_any_order():
    observed = ObservedMatrix(*map(torch.tensor, ([2, 0, 2], [1, 1, 0], [3.0, 1.0, 2.0])), (4, 2))
    batches = list(observed.loader(3))
    assert [batch.counts.tolist() for batch in batches] == [[1, 0, 2], [0]]
    assert batches[0].values.tolist() == [1, 2, 3] and batches[0].columns.tolist() == [1, 0, 1]
    shuffled = torch.cat([batch.values for batch in observed.loader(1, shuffle=True)])
    assert sorted(shuffled.tolist()) == [1, 2, 3]


def entries(rows, columns, values):
    return ObservedMatrix(*map(torch.tensor, (rows, columns, values)), (2, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.PCA(3, 4), "rank must be from 1 to the 3"),
        (lambda: problems.PCA(3, 2)(torch.ones(3)), r"\(samples, 3\)"),
        (lambda: problems.PCA(3, 2)(torch.ones(0, 3)), "at least one sample"),
        (lambda: problems.PCA(3, 2)([torch.ones(2, 3)]), r"batch\[0\]"),
        (lambda: problems.SPDCentroid(3)(torch.eye(3)), r"\(samples, 3, 3\)"),
        (lambda: LowRankCompletion(3, 2, shrinkage=2), "shrinkage"),
        (lambda: LowRankCompletion(3, 1)(entries([0], [0], [1.0])[:]), "2 columns"),
        (lambda: RobustCompletion(entries([0], [0], [1.0]), 1, 1)(torch.ones(1, 2)), "which"),
        (lambda: entries([0, 0], [1, 1], [1.0, 2.0]), r"\(0, 1\) is given twice"),
        (lambda: entries([2], [1], [1.0]), "rows holds 2"),
        (lambda: entries([0], [1], [torch.inf]), "infinity"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    "make", [lambda: problems.PCA(4, 2), lambda: problems.SparsePCA(4, 2, 0.1)]
)
def test_the_mean_is_subtracted_and_stored_and_older_states_have_none(make):
    problem, other, x = make(), make(), torch.randn(9, 4)
    plain, before = problem(x), {"basis": problem.basis.detach().clone()}
    problem.mean.fill_(3)
    other.load_state_dict(problem.state_dict())
    torch.testing.assert_close(other(x + 3), plain)
    other.load_state_dict(before)
    assert other(x) == plain and list(before) == ["basis"]
    del problem.center, problem.mean
    assert pickle.loads(pickle.dumps(problem))(x) == plain
