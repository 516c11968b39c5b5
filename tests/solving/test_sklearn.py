"""The scikit-learn transformer, by scikit-learn's own checks and beside its PCA."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import torch
from sklearn import datasets, decomposition
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import rsto_torch as rsto
from rsto_torch import _sparse_pca
from rsto_torch.sklearn import SparsePCA

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
WINE = datasets.load_wine(as_frame=True)


@pytest.mark.parametrize("components", [None, 1])
def test_scikit_learns_checks(components):
    results = check_estimator(SparsePCA(components), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("components", [3, None])
def test_without_a_penalty_it_is_pca(components):
    ours, theirs = SparsePCA(components, mu=0), decomposition.PCA(components, svd_solver="full")
    np.testing.assert_allclose(
        ours.fit_transform(WINE.data), theirs.fit_transform(WINE.data), atol=1e-4
    )
    np.testing.assert_allclose(ours.explained_variance_, theirs.explained_variance_, rtol=1e-6)
    np.testing.assert_allclose(
        ours.explained_variance_ratio_, theirs.explained_variance_ratio_, rtol=1e-6
    )


def test_components_are_sparse_orthonormal_ordered_signed_and_better_than_pcas():
    x = WINE.data.to_numpy()
    ours, theirs = SparsePCA(3, mu=0.5, random_state=0).fit(x), decomposition.PCA(3).fit(x)
    found = ours.components_
    np.testing.assert_allclose(found @ found.T, np.eye(3), atol=1e-12)
    assert (found == 0).sum() >= 10 and not np.signbit(found[found == 0]).any()
    assert (found.max(1) == np.abs(found).max(1)).all()
    np.testing.assert_allclose(
        ours.explained_variance_, sorted(ours.transform(x).var(0, ddof=1))[::-1]
    )

    def objective(model):
        errors = x - model.inverse_transform(model.transform(x))
        return np.square(errors).sum(1).mean() + 0.5 * np.abs(model.components_).sum()

    assert objective(ours) < objective(theirs)


def test_in_a_pipeline_on_a_data_frame():
    steps = StandardScaler(), SparsePCA(2, mu=0.5), LogisticRegression()
    pipeline = make_pipeline(*steps).set_output(transform="pandas").fit(WINE.data, WINE.target)
    assert pipeline.score(WINE.data, WINE.target) > 0.9
    assert list(pipeline[1].feature_names_in_) == WINE.feature_names
    assert list(pipeline[:2].transform(WINE.data).columns) == ["sparsepca0", "sparsepca1"]


@pytest.mark.parametrize("x", [np.ones((5, 3)), np.random.default_rng(0).normal(size=(3, 7))])
def test_constant_and_wide_data(x):
    found = SparsePCA(2, random_state=0).fit(x).components_
    np.testing.assert_allclose(found @ found.T, np.eye(2), atol=1e-12)
    assert (found == 0).any()


def test_stopping_short_and_bad_options_are_named():
    with pytest.warns(ConvergenceWarning, match="Raise max_passes"):
        SparsePCA(2, max_passes=3).fit(WINE.data)
    for options in (
        *({"n_components": 14}, {"n_components": 0.5}, {"mu": -1}, {"mu": np.nan}, {"tol": -1}),
        *({"density": 0}, {"density": 20}, {"density": 0.2, "mu": 1}, {"max_passes": 0}),
    ):
        with pytest.raises((TypeError, ValueError), match=next(iter(options))):
            SparsePCA(**{"n_components": 2, **options}).fit(WINE.data)


def factors(rows, columns, count=3):
    """Each factor loads on a twentieth of the columns."""
    random = np.random.default_rng(0)
    truth = np.eye(count, 20).repeat(columns // 20, 1)
    return 2 * random.normal(size=(rows, count)) @ truth + random.normal(
        size=(rows, columns)
    ), truth


def assert_orthonormal(found):
    np.testing.assert_allclose(found @ found.T, np.eye(len(found)), atol=1e-12)


@pytest.mark.parametrize("options", [{"density": 0.05}, {"mu": 4.0}])
def test_planted_factors_are_found_with_their_zeros(options):
    x, truth = factors(300, 200)
    found = SparsePCA(3, **options).fit(x).components_
    assert sorted(map(tuple, found != 0)) == sorted(map(tuple, truth != 0))


@pytest.mark.parametrize("components", [1, 5, 20])
@pytest.mark.parametrize("density", [0.1, 0.3, 0.8, 1])
def test_the_density_is_met(density, components):
    found = SparsePCA(components, density=density).fit(factors(40, 100)[0]).components_
    assert_orthonormal(found)
    assert (found != 0).mean() == pytest.approx(density, abs=0.01)


@pytest.mark.parametrize(
    ("components", "options"),
    [(24, {"density": 0.12}), (None, {"density": 0.3}), (None, {}), (5, {"density": 1e-6})],
)
def test_crowded_components_are_orthonormal_and_sparse(components, options):
    found = SparsePCA(components, **options).fit(datasets.load_digits().data[:, 8:40]).components_
    assert_orthonormal(found)
    assert (found != 0).mean() < 1.5 * max(options.get("density", 0.3), 1 / 32)


def test_it_explains_more_than_scikit_learns_at_its_density():
    x = datasets.load_digits().data[:200] / 16
    theirs = decomposition.SparsePCA(4, alpha=0.5, method="cd", tol=1e-5, random_state=0).fit(x)
    ours = SparsePCA(4, density=(theirs.components_ != 0).mean()).fit(x)
    assert 0 < (ours.components_ != 0).sum() <= (theirs.components_ != 0).sum() < 128
    explained = (x @ scipy.linalg.orth(theirs.components_.T)).var(0, ddof=1).sum()
    assert ours.explained_variance_.sum() > explained


@pytest.mark.cpu_only
def test_with_mu_it_ends_where_solve_finds_a_minimum():
    x = StandardScaler().fit_transform(WINE.data)
    found = torch.tensor(SparsePCA(3, mu=0.3, tol=1e-9).fit(x).components_.T)
    problem = rsto.problems.SparsePCA(13, 3, 0.3, dtype=torch.float64)
    problem.basis.data.copy_(found)
    assert rsto.solve(problem, x).converged
    torch.testing.assert_close(problem.basis.data, found, atol=1e-3, rtol=0)


@pytest.mark.parametrize("components", [None, 3])
@pytest.mark.parametrize("unit", [1e-150, 1e3, 1e150])
def test_the_default_suits_any_unit(components, unit):
    x = datasets.load_diabetes().data
    found = SparsePCA(components).fit(x)
    assert 2 < np.count_nonzero(found.components_[0]) < 10
    assert found.explained_variance_ratio_[:3].sum() > 0.5  # PCA has 0.67, and three columns 0.3
    scaled = SparsePCA(components).fit((x + 7) * unit)
    np.testing.assert_allclose(scaled.components_, found.components_, atol=1e-6)
    np.testing.assert_allclose(scaled.explained_variance_ / unit**2, found.explained_variance_)


def test_more_components_than_factors_take_no_more_than_a_few_hundred_passes():
    x = factors(100, 400)[0]
    assert max(SparsePCA(count).fit(x).n_iter_ for count in (3, 5, 8)) < 500


@pytest.mark.parametrize("shape", [(20, 10_000), (10_000, 20)])
def test_memory_is_that_of_a_few_copies_of_the_table(shape):
    x = factors(*shape)[0]
    tracemalloc.start()
    SparsePCA(2, density=0.1).fit(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * x.nbytes


def test_an_interrupt_ends_a_search(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_sparse_pca, "_step", interrupt)
    pipeline = make_pipeline(SparsePCA(2), LogisticRegression())
    with pytest.raises(KeyboardInterrupt):
        GridSearchCV(pipeline, {"sparsepca__mu": [0.1, 1]}).fit(WINE.data, WINE.target)
    with pytest.raises(KeyboardInterrupt):
        pipeline[0].fit(WINE.data)
    with pytest.raises(NotFittedError):
        pipeline[0].transform(WINE.data)


def test_progress_shows_on_request(capsys):
    SparsePCA(2).fit(WINE.data)
    assert capsys.readouterr() == ("", "")
    SparsePCA(2, verbose=True).fit(WINE.data)
    assert "SparsePCA |####################|" in capsys.readouterr().err


def test_a_pickle_of_version_0_2_transforms_and_fits_again():
    old = SparsePCA(2, mu=0.1, tol=1e-6).fit(WINE.data)
    expected = old.transform(WINE.data)
    del old.density, old.verbose, old.n_iter_
    loaded = pickle.loads(pickle.dumps(old))
    np.testing.assert_array_equal(loaded.transform(WINE.data), expected)
    np.testing.assert_array_equal(clone(loaded).fit_transform(WINE.data), expected)
