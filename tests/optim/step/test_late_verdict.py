"""Off the CPU every write depends on a verdict that is read last. The outcome is the same."""

import pytest
import torch

import rsto_torch as rsto
from rsto_torch.optim._engine import plan
from tests.cpu_kernels.test_steps import Operations
from tests.optim.kit import ALL, SPARSE, Network, Run, assert_same

OPTIONS = [{}, {"fused": False}, {"dtype": torch.bfloat16}, {"max_grad_norm": 0.1}]
CASES = [(name, options) for name in ALL for options in OPTIONS]
CASES += [("RSVRG", {"lr": "auto"}), ("RSVRG", {"snapshot": "centroid"}), ("RSGD", {"lr": 300.0})]
CASES += [("RiemannianMuon", {"precision": "mixed"}), *((name, {}) for name in SPARSE)]
CASES += [("RSGD", {"weight_decay": 0.1, "decoupled_weight_decay": True})]


def outcomes(name, options):
    """After each step. The first, the third and the sixth are bad, and one leaves a layer out."""
    run, found = Run(name, on_nonfinite="skip", **options), []
    for number in range(8):
        run.model.bypass = number == 3
        factor = torch.nan if number in (0, 2, 5) else 1.0
        run.optimizer.step(lambda: (run.loss(run.batch) * factor).backward())  # noqa: B023
        found.append(run.state())
    assert (run.optimizer.steps, run.optimizer.skipped_steps) == (5, 3)
    return found


@pytest.mark.parametrize(("name", "options"), CASES, ids=str)
@pytest.mark.parametrize("budget", [2**26, 2**8])
def test_it_is_that_of_a_verdict_that_is_read_first(name, options, budget, monkeypatch):
    monkeypatch.setattr(plan, "LEAST_BUDGET", budget)
    monkeypatch.setattr(plan, "HOSTS", ("cpu", "cuda"))
    expected = outcomes(name, options)
    monkeypatch.setattr(plan, "HOSTS", ())
    assert_same(outcomes(name, options), expected)


@pytest.mark.parametrize("name", ["RSGD", "RiemannianAdam", "RSRM"])
def test_the_one_read_comes_after_the_last_launch(name, monkeypatch):
    monkeypatch.setattr(plan, "HOSTS", ())
    monkeypatch.delitem(rsto.kernels.BACKENDS, "cpu", raising=False)
    run = Run(name, Network).train(2)
    with Operations() as operations:
        run.optimizer.step(lambda: (run.closure(), operations.names.clear()))
    assert operations.names.index("_local_scalar_dense") == len(operations.names) - 1
