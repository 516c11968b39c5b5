"""torch.distributed.checkpoint in one process. `tests.optim.distributed` has the sharded runs."""

import geoopt
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

import rsto_torch as rsto
from rsto_torch.optim import Direction, Estimator, RiemannianOptimizer, Rule
from rsto_torch.optim.output import UniformIterate
from tests.optim.kit import ALL, PAIRED, SPARSE, Run, assert_same

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")


def carry(source, target, path, **options):
    """Save one (model, optimizer) pair, and load the other."""
    options = StateDictOptions(**options)
    dcp.save(get_optimizer_state_dict(*source, options=options), checkpoint_id=path)
    dcp.load(state := get_optimizer_state_dict(*target, options=options), checkpoint_id=path)
    set_optimizer_state_dict(*target, state, options=options)
    target[0].load_state_dict(source[0].state_dict())


def parts(run):
    return run.model, run.optimizer


CASES = [(name, {}) for name in (*ALL, *SPARSE)] + [(name, {"lr": "auto"}) for name in PAIRED]
CASES += [("RSVRG", {"snapshot": "centroid"}), ("RSPIDER", {"dtype": torch.bfloat16})]
CASES += [("one_pass", {"lr": "auto"})]
CASES = [(*case, saved) for case in CASES for saved in (0, 3)]
CASES += [("RSRM", {"capturable": True, "lr": torch.tensor(0.02)}, 3)]


@pytest.mark.parametrize(("name", "options", "saved"), CASES)
def test_a_run_resumes_exactly(name, options, saved, tmp_path):
    run, resumed = Run(name, **options).train(saved), Run(name, seed=1, **options)
    carry(parts(run), parts(resumed), tmp_path, flatten_optimizer_state_dict=not saved)
    assert_same(resumed.state(), run.state())
    assert_same(resumed.train(3).state(), Run(name, **options).train(saved + 3).state())


@pytest.mark.parametrize("name", ALL)
def test_the_step_that_creates_the_state_does_not_count(name):
    run = Run(name)
    before, iterates = run.state(), UniformIterate(run.optimizer)
    assert len(get_optimizer_state_dict(*parts(run))["state"]) == 6
    assert_same(run.state(), before)
    assert iterates.count == 0


def test_a_step_of_a_warm_up_at_zero_counts():
    run = Run("RiemannianAdam", lr=0.0)
    run.closure()
    run.optimizer.step()
    assert run.optimizer.steps == 1


def test_an_optimizer_can_be_handed_over_itself(tmp_path):
    run, resumed = Run("RProxSPB", lr="auto").train(3), Run("RProxSPB", lr="auto").train(1)
    dcp.save({"model": run.model, "optimizer": run.optimizer}, checkpoint_id=tmp_path)
    dcp.load({"model": resumed.model, "optimizer": resumed.optimizer}, checkpoint_id=tmp_path)
    assert_same(resumed.train(3).state(), run.train(3).state())


def test_loading_into_the_plain_state_of_a_new_optimizer_is_refused(tmp_path):
    run, resumed = Run("RSGD").train(1), Run("RSGD")
    dcp.save({"optimizer": run.optimizer.state_dict()}, checkpoint_id=tmp_path)
    dcp.load(state := {"optimizer": resumed.optimizer.state_dict()}, checkpoint_id=tmp_path)
    with pytest.raises(ValueError, match="no entries.*get_state_dict"):
        resumed.optimizer.load_state_dict(state["optimizer"])


def test_unused_and_frozen_parameters_stay_without_state(tmp_path):
    run, resumed = Run("RiemannianAdam"), Run("RiemannianAdam")
    for each in (run, resumed):
        each.model.bypass = True
        each.model.head.requires_grad_(False)
    carry(parts(run.train(2)), parts(resumed), tmp_path)
    assert len(resumed.optimizer.state) == 2
    assert_same(resumed.state(), run.state())


class Delayed(Estimator):
    """Its second entry appears in the second step, and is not declared."""

    def update(self, sample, state, options):
        older = {"older": state["old"]} if "old" in state else {}
        return sample.riemannian + state.get("older", 0), {"old": sample.riemannian, **older}


class Scaled(Rule):
    def update(self, estimate, sample, state, options):
        squares = state.get("squares", 0) + sample.space.block_squares(estimate)
        return Direction(estimate, squares.sqrt()), {"squares": squares}


class Own(RiemannianOptimizer):
    estimator, rule = Delayed(), Scaled()

    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})


@pytest.mark.parametrize(
    ("method", "manifold", "dtype", "sparse"),
    [
        (rsto.SparseRiemannianAdam, rsto.Sphere(), torch.float32, True),
        (rsto.SparseRiemannianAdam, geoopt.PoincareBall(), torch.float32, True),
        (rsto.RiemannianAdam, rsto.Stiefel(), torch.complex64, False),
        (rsto.RiemannianAdam, geoopt.Euclidean(), torch.complex64, False),
        (rsto.RASA, geoopt.Euclidean(), torch.complex64, False),
        (Own, rsto.Stiefel(), torch.float32, False),
    ],
)
def test_other_kinds_of_state(method, manifold, dtype, sparse, tmp_path):
    def build():
        model = torch.nn.Embedding.from_pretrained(torch.rand(5, 3, dtype=dtype) / 4, False)
        rsto.constrain(model, "weight", manifold, pretrained=False).sparse = sparse
        return model, method(model.parameters(), 0.01)

    def train(model, optimizer):
        rows = model if sparse else model.weight.__getitem__  # an embedding cannot be complex
        for _ in range(3):
            optimizer.step(lambda: (rows(torch.tensor([1, 3])) - 1).abs().sum().backward())
        return model.state_dict(), optimizer.state_dict()

    train(*(run := build()))
    carry(run, resumed := build(), tmp_path)
    assert_same(train(*resumed), train(*run))
