"""The demo, the PCA benchmark and the monitor's benchmark."""

import dataclasses
import json

import numpy as np
import pytest
import torch
from PIL import Image

from benchmarks import demo, monitor_overhead, pca, solve, sparse_pca
from benchmarks.digits import task as tasks
from benchmarks.digits import tuning
from benchmarks.digits.training import Run, until
from benchmarks.networks.tasks import ordinary
from benchmarks.solve_trials import __main__ as solve_trials
from tests.monitor.support import read


@pytest.fixture(scope="module")
def digits():
    parser = tasks.parser("test", None)
    return tasks.load(parser, parser.parse_args([]))


@pytest.fixture(scope="module")
def quick(digits, tmp_path_factory):
    path, samples = tmp_path_factory.mktemp("data") / "images.npz", digits.samples[:300].numpy()
    np.savez(path, x=(samples - samples.min()) / np.ptp(samples))
    return ["--quick", "--data", str(path)]


def test_the_demo_writes_a_table_a_picture_and_logs(quick, tmp_path, capsys):
    (tmp_path / "1").mkdir()  # an earlier run
    demo.main([*quick, "--out", str(tmp_path)])
    printed = capsys.readouterr()
    assert "\r" not in printed.out + printed.err  # no frames of a progress bar, off a terminal
    for method in ("RSGD", "RSRM", "RSVRG", "RSPIDER", "RProxSGD", "RProxSPB"):
        assert f" {method} " in printed.out
        assert read(tmp_path / "2" / method)["manifold_distance/basis"][1] < 1e-12
    assert np.array(Image.open(tmp_path / "2" / "demo.png")).std() > 10
    assert not list((tmp_path / "1").iterdir())


def test_the_stored_setting_finds_the_principal_subspace(digits):
    run = Run(digits, "RSVRG", tuning.settings(digits, ["RSVRG"], False)["RSVRG"], seed=1)
    gap = until(1e-8, run.curve()).figure
    data = digits.samples.numpy()
    best = np.square(np.linalg.svd(data, compute_uv=False)[:10]).sum()
    found = np.square(data @ run.model.basis.detach().numpy()).sum()
    assert gap == pytest.approx(1 - found / best, abs=1e-12)
    assert gap <= 1e-8


@pytest.mark.parametrize(
    ("method", "setting", "batches"),
    [
        ("RSGD", {}, 8),
        ("geoopt RiemannianSGD", {}, 8),
        ("RSRM", {}, 1 + 2 * 7),
        ("RSPIDER", {"period": 1.0}, 2 * (4 + 1 + 2 * 3)),
    ],
)
def test_every_gradient_is_counted(digits, method, setting, batches):
    task = dataclasses.replace(digits, samples=digits.samples[:200])
    steps = Run(task, method, {"lr": 0.1, **setting}, seed=0).steps()
    assert [next(steps) for _ in range(8)][-1] == batches / 4


def test_retuning_stores_the_best_trial(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "STORE", tmp_path / "store.json")
    tuning.STORE.write_text("{}")
    task = tasks.Task(torch.randn(100, 12).double() / 4, 50, 4)
    chosen = tuning.settings(task, ["RSGD"], True)
    trials = json.loads(tuning.STORE.read_text())["RSGD small"]["tried"]
    assert {setting["decay"] for setting, _ in trials} == {"cosine", "exponential"}
    assert chosen["RSGD"] == min(trials, key=lambda trial: trial[1][1])[0]
    assert tuning.settings(task, ["RSGD"], False) == chosen


def test_the_batch_solvers_reach_the_target(quick, capsys):
    pca.main(quick)
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[4:]]
    assert [row[2] for row in rows] == ["0 of 1"] * 5 + ["1 of 1"] * 3
    assert rows[3][5] == rows[4][5]  # RSGD and geoopt's take the same steps


def test_the_overhead_benchmark_runs(quick, capsys):
    monitor_overhead.main(quick)
    assert capsys.readouterr().out.count("% |\n") == 4


@pytest.mark.parametrize("command", [demo, pca, monitor_overhead])
def test_a_bad_file_ends_with_its_cause(command, tmp_path, capsys):
    np.savez(tmp_path / "flat.npz", x=np.zeros((20, 28, 28)))
    for name, cause in (("flat.npz", "are equal"), ("absent.npz", "does not exist")):
        with pytest.raises(SystemExit, match="2"):
            command.main(["--data", str(tmp_path / name)])
        assert cause in capsys.readouterr().err


def test_the_demo_trains_a_transformer_beside_torchs_optimizers(capsys):
    demo._train_networks(True)
    rows = capsys.readouterr().out.splitlines()[3:7]
    assert [row[:9] for row in rows] == ["torch's A", "torch's M", "Riemannia", "the same "]
    symbols = ordinary.small_gpt(None, True).model().head.out_features
    assert all(float(row.split()[-1]) < np.log(symbols) for row in rows)  # better than a guess


@pytest.mark.slow
def test_solve_and_its_peers_reach_the_same_objectives(quick, capsys):
    solve.main(quick)
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert len(rows) == 10 and all(float(row[3]) <= 1e-8 for row in rows)
    assert all(float(row[6]) <= 1e-8 for row in rows)


def test_the_drawn_problems_are_counted(capsys):
    kinds = "PCA", "regression", "completion", "SPD mean", "logistic"
    solve_trials.main(["--seeds", "1", "--kinds", *kinds])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert [row[1:5] for row in rows] == [["1", "1", "0", "0"]] * 5


def test_sparse_pca_is_compared_at_scikit_learns_density(capsys, tmp_path):
    np.savez(tmp_path / "table.npz", x=np.random.default_rng(0).random((30, 4, 10)))
    sparse_pca.main(["--quick", "--data", str(tmp_path / "table.npz")])
    comparison, growth = capsys.readouterr().out.split("\n\n")
    rows = [line.split(" | ") for line in comparison.splitlines()[2:]]
    assert [row[1] for row in rows] == ["30 × 40", "20 × 100"] and len(growth.splitlines()) == 5
    assert all(float(row[3]) <= float(row[2]) + 0.01 < 0.9 for row in rows)
