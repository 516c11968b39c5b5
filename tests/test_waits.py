"""`solve`, the SPD layers and the monitor make a GPU's host wait no more often than they must."""

import pytest
import torch

import rsto_torch as rsto
from rsto_torch import problems
from rsto_torch.kernels import BACKENDS
from rsto_torch.manifolds import _orthonormalize
from rsto_torch.manifolds._space import Route
from rsto_torch.solving import _data
from rsto_torch.solving._lanczos import Lanczos
from rsto_torch.solving._objective import Objective
from tests.monitor.support import read
from tests.waits import waits


@pytest.fixture(autouse=True)
def like_a_gpu(monkeypatch):
    """Some checks are made on a CPU alone, where they are free."""
    monkeypatch.delitem(BACKENDS, "cpu", raising=False)
    monkeypatch.setattr("rsto_torch.problems.subspace._is_surely_above", lambda *_: False)
    monkeypatch.setattr("rsto_torch.optim._replay.side_effects._is_unchanged", lambda *_: False)


def test_a_pass_over_the_data_reads_once(monkeypatch):
    monkeypatch.setattr(_data, "_CHUNK", 100)
    problem = problems.PCA(10, 2)
    data = _data.source(torch.randn(500, 10, device="cpu"), problem, problem.basis, 10)
    objective = Objective(problem, [problem.basis], data, False)
    with waits() as counts:
        objective.evaluate(objective.read())
    assert counts.total() == 1 and (len(list(data.whole())) == 50 or not problem.basis.is_cpu)


def test_a_krylov_vector_reads_once():
    matrix, start = torch.diag(torch.arange(30.0)), torch.ones(30)
    model = Lanczos(matrix.mv, lambda vector: vector, start, 1e-7)
    with waits() as counts:
        for _ in range(5):
            model.grow()
    assert counts.total() == len(model.curvatures) == 5


def test_a_batch_of_completion_reads_only_whether_a_sample_is_singular():
    problem = problems.LowRankCompletion(12, 2)
    batch = problems.ObservedMatrix.from_dense(torch.randn(9, 12))[:]
    with waits() as counts:
        problem(batch).backward()
    assert counts.total() == 1


def test_host_data_go_to_an_accelerator_in_larger_pieces():
    problem, table = problems.PCA(100, 2, device="meta"), torch.zeros(40_000, 100, device="cpu")
    batches = list(_data.source(table.numpy(), problem, problem.basis, None).whole())
    assert [size for _, size in batches] == [16_384, 16_384, 7232]
    assert all(batch.is_meta for batch, _ in batches)


def test_solve_takes_host_data_to_the_models_device(device):
    table = torch.randn(30_000, 40, device="cpu") / torch.arange(1, 41, device="cpu")
    result = rsto.solve(problem := problems.PCA(40, 3, device=device), table.numpy())
    best = torch.linalg.eigh(table.T.double().cov())[1][:, -3:].to(device)
    found = problem.basis.double()
    assert result.converged and (found - best @ best.T @ found).norm() < 1e-4


def test_the_spd_layers_wait_only_at_their_eigenvalues():
    """There torch waits in any case, and the layer then checks them."""
    layers = rsto.nn.BiMap(8, 6), rsto.nn.ReEig(), rsto.nn.LogEig()
    x = torch.randn(50, 8, 20)
    x = x @ x.mT
    for layer, expected in zip(layers, (0, 2, 2), strict=True):
        with waits() as counts:
            x = layer(x)
        assert counts.total() == expected
    with waits() as counts:
        x.sum().backward()
    assert not counts


@pytest.mark.parametrize("captured", [False, True])
def test_the_monitor_reads_only_when_it_logs(captured, tmp_path):
    w, scale = rsto.StiefelParameter.random(10, 3), [1.0]

    def closure():
        (w.square().sin().sum() * scale[0]).backward()

    options = dict(period=100, full_closure=closure, on_nonfinite="skip", capturable=captured)
    optimizer = rsto.RSVRG([w], **options)
    with rsto.TensorBoardMonitor(optimizer, tmp_path, every=10):
        optimizer.step(closure), optimizer.step(closure)
        with waits() as counts:
            for _ in range(20):
                optimizer.step(closure)
        scale[0] = torch.nan
        optimizer.step(closure)
        scale[0] = 1.0
        for _ in range(7):
            optimizer.step(closure)
    assert counts.total() == (2 * 2 if captured else 20 + 2)
    skipped = read(tmp_path)["progress/skipped_steps"]
    assert skipped == {1: 0, 10: 0, 20: 0, 30: 1} | ({} if captured else {23: 1})


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_many_matrices_need_no_qr_unless_one_is_singular(dtype, monkeypatch):
    y = torch.randn(20, 30, 5, dtype=dtype)
    y[1] += 1e4 * y[1, :, :1]
    singular = torch.cat([y, torch.zeros_like(y[:1])])
    expected = [_orthonormalize.orthonormalize(each, Route.SAFE).point for each in (y, singular)]
    monkeypatch.setattr(_orthonormalize, "_qr_loops", lambda y: True)
    assert torch.equal(_orthonormalize.orthonormalize(singular, Route.SAFE).point, expected[1])
    monkeypatch.setattr(torch.linalg, "qr", None)
    point, error = _orthonormalize.orthonormalize(y, Route.SAFE)
    assert error == 0 and (point - expected[0]).abs().max() < 3e4 * torch.finfo(dtype).eps
