"""float32 products that are made of float16 ones, against float64."""

import pytest
import torch

import rsto_torch as rsto
from rsto_torch import kernels
from rsto_torch.kernels.triton import halves
from rsto_torch.manifolds._products import PLAIN
from tests.kernels.kit import gap, weights
from tests.kernels.test_narrow import Run
from tests.manifolds.cases import orthonormality


@pytest.fixture
def small(monkeypatch):
    """These matrices then count as large, and none as narrow."""
    monkeypatch.setattr(kernels, "LEAST_HALVED", 4)
    monkeypatch.setattr(kernels, "_FAULTS", {})
    monkeypatch.setattr("rsto_torch.optim._engine.recurrence.NARROW", 0)


def results(products, x, v, small):
    found = products.overlap(x, v), products.overlap(x, x), products.gram_of(x)
    return *found, products.times(x, small), products.add_times(v, x, small, -0.5, reuse=False)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("shape", [(150, 70), (64, 64)])
def test_they_are_as_accurate_as_float32s_at_any_scale(shape, turned):
    scales = torch.tensor([1.0, 1e-25, 1e20]).view(3, 1, 1)
    x, v = torch.randn(3, *shape), torch.randn(3, *shape) * scales * torch.logspace(-3, 0, shape[1])
    given = [a.mT.contiguous().mT if turned else a for a in (x, v)]
    given.append(torch.randn(3, shape[1], shape[1]) * scales)
    exact = results(PLAIN, *(a.double() for a in given))
    found = results(halves.HalfProducts(), *given), results(PLAIN, *given)
    for new, usual, right in zip(*found, exact, strict=True):
        assert ((new - right).norm(dim=(1, 2)) < 2 * (usual - right).norm(dim=(1, 2))).all()
        assert new.stride() == usual.stride()


def test_zeros_stay_zeros_and_what_is_not_finite_shows():
    x, v = torch.randn(3, 20, 9), torch.zeros(3, 20, 9)
    v[1, 3, 4], v[2, 5, 6] = torch.inf, torch.nan
    found = halves.HalfProducts().overlap(x, v)
    assert not found[0].any() and found.isfinite().all((1, 2)).tolist() == [True, False, False]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("method", "manifold", "shape"),
    [
        ("rsvrg-auto", rsto.Stiefel(), (40, 12)),
        ("rsrm", rsto.Grassmann(), (12, 40)),
        ("adam", rsto.Rotation(), (20, 20)),
        ("rspider", rsto.Blocks([rsto.Stiefel(scale=2.0)] * 2, [20, 20]), (40, 12)),
    ],
    ids=str,
)
def test_a_step_is_the_float32_one(method, manifold, shape, small):
    start = weights(manifold, shape, count=1)
    expected = Run(method, start, precision="full").train(4)
    assert not [key for key in kernels._FAULTS if isinstance(key, halves.Candidate)]
    assert gap(Run(method, start).train(4), expected, start) < 1e-4
    assert [
        kernels._FAULTS[key] for key in kernels._FAULTS if isinstance(key, halves.Candidate)
    ] == [None]


def test_it_converges_to_float32s_rounding(small):
    data = torch.randn(200, 24) * torch.tensor([3.0] * 12 + [1.0] * 12)
    best, batches = torch.linalg.eigh(data.double().T @ data.double())[1][:, -12:], data.split(100)
    w = rsto.StiefelParameter(best.float() + 0.05 * torch.randn(24, 12), project=True)

    def loss(batch):
        return -(batch @ w).square().sum(1).mean()

    optimizer = rsto.RSVRG([w], 0.04, full_closure=rsto.full_pass(loss, batches))
    for batch in batches * 30:
        optimizer.step(lambda batch=batch: loss(batch).backward())
    assert kernels._FAULTS and orthonormality(w) < 2e-6
    assert (w.double() - best @ best.T @ w.double()).norm() < 3e-6


def test_products_that_lose_digits_give_way(small, monkeypatch):
    whole = halves._halves
    monkeypatch.setattr(halves, "_halves", lambda x: whole(x.half().float()))
    start = weights(rsto.Stiefel(), (40, 12))
    with pytest.warns(UserWarning, match="for products of 40 × 12 disagrees"):
        found = Run("momentum", start).train(2)
    assert gap(found, Run("momentum", start, precision="full").train(2), start) == 0
