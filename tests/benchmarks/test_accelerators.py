"""The counts that stand in for a GPU, and the command for someone who has one."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from benchmarks import gpu, million, step_time
from benchmarks.speed import counts, launches, narrow, rivals, transformers
from tests.marks import slow


def test_the_counter_counts_what_can_be_worked_out_by_hand():
    first, second = torch.empty(2, 300, 20, device="meta"), torch.empty(2, 20, 5, device="meta")
    with counts.Counter() as counter:
        product = torch.bmm(first, second)
        product.mT.add_(product.mT).sum().item()
    assert counter.operations[torch.float32] == 2 * 2 * 300 * 20 * 5
    assert counter.moved == 4 * (12_000 + 200 + 3000) + 4 * 3 * 3000 + 4 * 3001
    assert (counter.launches.total(), counter.reads, counter.peak) == (3, 1, 4 * 3001)


def counted(name, size="GPT-2 small"):
    with torch.device("meta"):
        model = transformers.gpt2(*transformers.LARGE[size])
    return counts.count(model, counts.methods()[name])


def test_the_counter_counts_a_triton_product():
    from rsto_torch.kernels.triton.products import symmetric

    x, counter = torch.empty(2, 1024, 384, dtype=torch.float16, device="meta"), counts.Counter()
    with launches.noting(counter.note):
        symmetric(x.mT, x)
    assert counter.operations[torch.float16] == 2 * 6 * 2 * 128 * 128 * 1024  # 6 tiles of 9
    assert counter.moved == 2 * 2 * 384 * (1024 + 384) and counter.launches.total() == 1


@pytest.mark.parametrize(
    ("name", "reads"),
    [
        ("the recommended step", 1),
        slow("the same, capturable", 0),
        slow("the same, bfloat16 weights", 1),
        ("the same, capturable and bfloat16", 0),
    ],
)
@pytest.mark.parametrize(
    ("size", "most", "operations", "weights"),
    [("GPT-2 small", 150, 0.8e12, 496e6), ("a billion weights", 450, 22e12, 4e9)],
)
def test_the_recommended_step_with_learnt_radii(size, most, operations, weights, name, reads):
    ours = counted(name, size)
    assert ours.launches["_commit"] and ours.launches.total() <= most
    assert sum(ours.operations.values()) <= operations and not ours.operations[torch.float32]
    assert ours.reads == reads and ours.peak < weights / 4
    largest = 4 * 4 * transformers.LARGE[size][0] ** 2  # in float32
    assert "bfloat16" not in name or ours.peak < weights / 8 + 5 * largest


def test_on_gpt2_it_costs_less_than_muon_and_on_stiefel_under_twice_as_much():
    muon = counted("Muon and fused AdamW")
    for name, most in (("the recommended step", 0.9), ("on Stiefel", 2)):
        ours = counted(name)
        assert sum(ours.seconds.values()) < most * sum(muon.seconds.values())
        assert ours.launches.total() <= muon.launches.total()
        assert ours.reads == 1 and ours.peak < 124e6  # a quarter of the weights


@pytest.mark.parametrize("shape", narrow.SHAPES[:3], ids=str)
def test_a_narrow_step_takes_four_launches_and_one_read(shape):
    """A closure at the reference points takes four more: there, its gradients, and back."""
    most = {"RSGD": 4, "RiemannianAdam": 4, "RiemannianMuon": 4, "RSRM": 8, 'RSVRG, lr="auto"': 23}
    for method, limit in most.items():
        found = narrow.counted(method, shape._replace(count=min(shape.count, 130)))
        assert found.launches["_move_narrow"] == found.reads == 1
        assert found.launches.total() <= limit


@pytest.mark.parametrize("name", ["RSRM", "RSVRG", 'RSVRG, lr="auto"'])
def test_two_gradients_on_gpt2_use_the_tensor_cores_and_little_memory(name):
    ours = counted(name)
    assert ours.peak < 2.25 * 496e6 and ours.operations[torch.float32] < 0.1e12 and ours.reads == 1


def test_the_million_rows_are_measured_against_eigh():
    task = million.Task(torch.randn(400, 12) * torch.tensor([3.0] * 10 + [1.0] * 2), 0.0, 30)
    end = million.train("RSVRG", task, 0)
    assert abs(end.gap) <= million.TARGET < task.gaps([task.start(0)])[0] and 2 < end.passes < 30


@pytest.mark.slow
def test_the_million_rows_command_runs(capsys):
    million.main(["--quick"])
    printed = capsys.readouterr().out
    assert printed.count("| geoopt |") == 2 and "| RProxSPB | defaults |" in printed


def test_a_rival_that_fails_is_reported_and_one_that_runs_is_the_unit(monkeypatch, capsys):
    found = {"torch": ("torch.optim", "nesterov"), "json": ("json", "indent")}  # it has no Muon
    monkeypatch.setattr(rivals, "RIVALS", found | {"not_installed": ("not_installed", "")})
    step_time.main(["--quick", "--tables", "rivals"])
    rows = {
        row.split("|")[1].strip(): row
        for row in capsys.readouterr().out.split("\n")[4:]
        if "|" in row
    }
    assert "failed: AttributeError" in rows["json, indent=False"] and len(rows) == 8
    assert rows["torch, nesterov=False"].endswith(" 1.00 |") and "ours, Stiefel" in rows


@pytest.mark.slow
def test_make_gpu_runs_on_a_cpu(tmp_path):
    venv, arguments = Path(sys.prefix), f"ARGS=--quick --out {tmp_path / 'report.md'}"
    command = ["make", "-o", venv / ".dev", "gpu", f"VENV={venv}", "DEVICE=cpu", arguments]
    subprocess.run(command, cwd=gpu.ROOT, check=True, capture_output=True)
    report = (tmp_path / "report.md").read_text("utf-8")
    assert report.count(": passed\n") == 5 and "| Stiefel |" in report and "ours, spheres" in report


def test_a_part_that_fails_is_reported_and_the_others_run(tmp_path, monkeypatch):
    monkeypatch.setattr(gpu, "run_tests", lambda options: 1 / 0)
    monkeypatch.setattr(gpu, "_captured", lambda optimizer, device: lambda: None)
    assert gpu.main(["--device", "cpu", "--quick", "--out", str(tmp_path / "r.md")]) == 2
    report = (tmp_path / "r.md").read_text("utf-8")
    assert "ZeroDivisionError" in report and "does not move as" in report
    assert "ours, spheres" in report


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_without_a_gpu_it_says_what_to_do(capsys):
    with pytest.raises(SystemExit):
        gpu.main([])
    assert "DEVICE=cpu" in capsys.readouterr().err
