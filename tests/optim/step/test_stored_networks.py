"""The runs of a network from before the recipe cut weights and had a schedule."""

import copy

import pytest
import torch
from torch.distributed.checkpoint import load, save, state_dict

import rsto_torch as rsto
from rsto_torch.kernels.reference import sizes
from tests.optim.kit import assert_same
from tests.optim.step.make_networks import CASES, FILE, LENGTH, loss, network, start, train

pytestmark = pytest.mark.cpu_only
STORED = torch.load(FILE, weights_only=True, map_location="cpu")
FUSED = "1.self_attn.in_proj_weight"


@pytest.mark.parametrize("scheduled", [True, False], ids=["with its scheduler", "without"])
@pytest.mark.parametrize("case", CASES)
def test_it_goes_on_to_its_stored_outcome(case, scheduled, monkeypatch):
    monkeypatch.setattr(sizes, "SHARE", 0.6)  # the radius's step when the outcomes were stored
    if scheduled or case == "no length":
        model, optimizer, *schedulers = run = start(case)
    else:
        run, schedulers = (model := network(), optimizer := CASES[case](model, LENGTH)), []
    assert rsto.constraints(model)[FUSED]["manifold"] == "Blocks"
    for part, state in zip(run, STORED[case]["half"], strict=False):
        part.load_state_dict(copy.deepcopy(state))
    train(model, optimizer, 2, *schedulers)
    optimizer.load_state_dict(optimizer.state_dict())
    end = train(model, optimizer, LENGTH // 2 - 2, *schedulers)
    # SOAP's bases are arbitrary where a covariance is singular.
    assert_same(end, STORED[case]["expected"], 0.02 if case == "soap" else 1e-6)


def test_a_finished_one_is_extended():
    optimizer = rsto.RiemannianMuon(model := network(), total_steps=2 * LENGTH)
    for part, state in zip((model, optimizer), STORED["for_model"]["end"], strict=True):
        part.load_state_dict(state)
    before = loss(model)
    train(model, optimizer, LENGTH)
    assert loss(model) < before - 0.05


def test_a_refused_state_leaves_the_weights_cut():
    model, optimizer, _ = start("for_model")
    with pytest.raises(ValueError, match="state of RSRM"):
        optimizer.load_state_dict(STORED["RSRM"]["half"][1])
    assert rsto.constraints(model) == rsto.constraints(network())


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_distributed_checkpoint_opens_with_the_weight_kept_whole(tmp_path):
    def build():
        model = rsto.constrain(network(), FUSED, rsto.Sphere(None, "learn"))
        return model, rsto.RiemannianMuon(model, total_steps=LENGTH)

    (model, optimizer), (twin, other) = build(), build()
    train(model, optimizer, 3)
    save(
        {"optimizer": state_dict.get_optimizer_state_dict(model, optimizer)}, checkpoint_id=tmp_path
    )
    twin.load_state_dict(model.state_dict())
    load(
        found := {"optimizer": state_dict.get_optimizer_state_dict(twin, other)},
        checkpoint_id=tmp_path,
    )
    state_dict.set_optimizer_state_dict(twin, other, found["optimizer"])
    assert_same(train(twin, other, 3), train(model, optimizer, 3))
