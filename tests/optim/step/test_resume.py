"""A resumed or copied run equals an unbroken one bit for bit."""

import copy
import pickle

import geoopt
import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

import rsto_torch as rsto
from rsto_torch.optim.rules.soap import Soap
from tests.devices import random_state, set_random_state
from tests.optim.kit import ALL, PAIRED, Run, assert_same, build, cnn, drift, through_a_file

STEPS = 11
VARIANTS = [
    *((name, {}) for name in ALL),
    *((name, {"dtype": torch.bfloat16}) for name in (*PAIRED, "RiemannianMuon")),
    *((name, {"lr": "auto"}) for name in PAIRED),
    ("RSRM", {"dtype": torch.float16, "prox": rsto.L1(0.01), "precondition": "adam"}),
    ("RSRM", {"precondition": "orthogonal", "weight_decay": 0.1, "max_grad_norm": 0.1}),
    ("RSVRG", {"precondition": "adam", "betas": (0.9, 0.99), "lr": "auto"}),
    ("RSVRG", {"snapshot": "random"}),
    ("RSVRG", {"snapshot": "centroid"}),
    ("RSVRG", {"sgd_first_period": True}),
    ("RSPIDER", {"precondition": "rasa", "period": np.int64(3), "lr": np.float64(0.02)}),
    ("RSPIDER", {"normalize": True, "restart_ratio": 0.9, "batch_scale": 100.0}),
]


def come_and_go(run):
    """Leave a layer unused for some steps, and freeze and thaw another."""
    step = run.optimizer.steps
    run.model.bypass = step in (0, 3, 4, 7)
    run.model.first.requires_grad_(step not in (2, 3, 4, 5))


@pytest.mark.parametrize(("name", "options"), VARIANTS, ids=str)
def test_resuming_again_and_again_changes_nothing(name, options):
    expected = Run(name, **options).train(STEPS, come_and_go).state()
    run = Run(name, **options)
    for step, count in enumerate([0, 1, 2, 1, 2, 3, 2]):
        run.train(count, come_and_go)
        run = Run(name, seed=step + 1, **options).load(through_a_file(run.state()))
    assert_same(run.state(), expected)


@pytest.mark.parametrize("name", PAIRED)
def test_a_cnn_with_dropout_resumes_in_mid_period(name, device):
    run = Run(name, cnn).train(6)
    saved = through_a_file({**run.state(), "random": random_state(device)})
    expected = run.train(5).state()
    resumed = Run(name, cnn, seed=1).load(saved)
    set_random_state(saved["random"], device)
    assert_same(resumed.train(5).state(), expected)


@pytest.mark.parametrize("name", ALL)
def test_a_state_dict_is_a_snapshot_that_can_be_loaded_twice(name):
    run = Run(name).train(2)
    saved = {"model": run.state()["model"], "optimizer": run.optimizer.state_dict()}
    expected = run.train(4).state()
    for _ in range(2):
        assert_same(run.load(saved).train(4).state(), expected)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
def test_a_copy_goes_on_by_itself(name, clone):
    run = Run(name).train(2)
    torch.optim.lr_scheduler.ConstantLR(run.optimizer, factor=1.0)  # it wraps the step method
    before = run.state()
    twin = clone(run).train(4)
    assert_same(run.state(), before)
    assert_same(twin.state(), run.train(4).state())


def test_safetensors_holds_the_model(tmp_path):
    run = Run("RSVRG", cnn).train(2)
    save_file(run.model.state_dict(), tmp_path / "model.safetensors")
    model = cnn()
    model.load_state_dict(load_file(tmp_path / "model.safetensors"))
    assert_same(model.state_dict(), run.model.state_dict())
    assert drift(model) < 1e-6


@pytest.mark.parametrize("name", PAIRED)
def test_state_follows_the_parameters_device(name):
    saved = Run(name, lr="auto").train(3).state()["optimizer"]
    run = Run(name)
    optimizer = build(name, run.model.to("meta").parameters(), run.full)
    optimizer.load_state_dict(saved)
    state = optimizer.state_dict()
    for part in (state["state"], state["tuning"]):
        tensors = [v for entries in part.values() for k, v in entries.items() if k != "step"]
        assert tensors and all(tensor.is_meta for tensor in tensors)


def damaged(key, value):
    def damage(state):
        state[key] = value
        return {k: v for k, v in state.items() if v is not None}

    return damage


def reshaped(state):
    state["state"][0]["reference"] = torch.zeros(4, 3)
    return state


def other(name="RSVRG", **options):
    return lambda state: Run(name, **options).train(1).optimizer.state_dict()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (other("RSPIDER"), "state of RSPIDER, not of RSVRG"),
        (other(snapshot="random"), "snapshot='random'"),
        (other(kind=cnn), r"sizes \[8\]"),
        (other(groups=lambda m: list(m.parameters())[::-1]), r"Parameter 0 .* shape \(2,\)"),
        (lambda _: torch.optim.Adam(cnn().parameters()).state_dict(), "no format_version"),
        (damaged("format_version", 99), "format version 99"),
        (damaged("progress", None), "lacks .*progress"),
        (reshaped, r"'reference' of parameter 0 has shape \(4, 3\)"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_nothing_is_lost(damage, message):
    run = Run("RSVRG").train(2)
    before = run.state()
    with pytest.raises(ValueError, match=message):
        run.optimizer.load_state_dict(damage(run.state()["optimizer"]))
    assert_same(run.state(), before)


def test_a_state_of_another_geometry_is_refused():
    saved = rsto.RSGD([rsto.StiefelParameter.random(4, 2)], 0.1).state_dict()
    with pytest.raises(ValueError, match="stiefel geometry.*euclidean geometry"):
        rsto.RSGD([torch.nn.Parameter(torch.zeros(4, 2))], 0.1).load_state_dict(saved)


def stepped(manifold, name="RiemannianAdam", shape=(12, 12), **options):
    point = manifold.projx(torch.randn(shape) / 10)
    w = rsto.ManifoldParameter(point, manifold)
    optimizer = build(name, [w], **options)
    for _ in range(2):
        optimizer.step(lambda: w.flatten().cumsum(0).sin().sum().backward())
    return optimizer


def assert_refused(optimizer, saved, message):
    before = optimizer.state_dict()
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(saved)
    assert_same(optimizer.state_dict(), before)


UNLIKE = [
    (rsto.Sphere(dim=1), rsto.Sphere(dim=0)),
    (rsto.Sphere(dim=(0, 1)), rsto.Sphere(dim=1)),
    (rsto.Blocks(rsto.Stiefel(), 2), rsto.Blocks(rsto.Stiefel(), 3)),
    (rsto.Blocks(rsto.Stiefel(), 2), rsto.Blocks(rsto.Stiefel(), 2, dim=1)),
    (rsto.Blocks(rsto.Stiefel(), 2), rsto.Blocks(rsto.Sphere(), 2)),
    (geoopt.PoincareBall(), geoopt.Lorentz()),
]


@pytest.mark.parametrize("name", ["RiemannianAdam", "RSGD"])
@pytest.mark.parametrize(("saved", "own"), UNLIKE, ids=str)
def test_a_state_of_other_points_is_refused(name, saved, own):
    saved = stepped(saved, name).state_dict()
    assert_refused(stepped(own, name, lr=1e-3), saved, "Parameter 0 was saved with")


@pytest.mark.parametrize(("saved", "own"), UNLIKE[:3], ids=str)
def test_a_state_that_names_only_the_kind_of_geometry_is_judged_by_its_entries(saved, own):
    state = stepped(saved).state_dict()
    del state["parameters"][0][2]
    assert_refused(stepped(own), state, "'exp_avg_sq.* does not fit")
    stepped(saved).load_state_dict(state)


@pytest.mark.parametrize(
    ("saved", "own"),
    [
        (rsto.Sphere(dim=1), rsto.Sphere(dim=-1, radius=None)),
        (rsto.Stiefel(), rsto.Stiefel("polar")),
        (geoopt.PoincareBall(), geoopt.PoincareBallExact(0.5)),
    ],
    ids=str,
)
def test_a_run_may_go_on_with_another_retraction_or_size(saved, own):
    stepped(own).load_state_dict(stepped(saved).state_dict())


@pytest.mark.parametrize(
    ("manifold", "name", "rule", "key"),
    [
        *((rsto.Stiefel(), "RSGD", "soap", k) for k in ("left_basis", "right", "rotated_sq")),
        (rsto.Blocks(rsto.Stiefel(), 2), "RiemannianMuon", "soap", "right_basis_0"),
        (rsto.Sphere(dim=(0, 1), radius="learn"), "RSGD", "muon", "size_avg"),
        (rsto.Stiefel(), "RSRM", None, "estimate"),
    ],
    ids=str,
)
def test_a_state_that_lacks_an_entry_is_refused(manifold, name, rule, key):
    optimizer = stepped(manifold, name, precondition=rule)
    saved = optimizer.state_dict()
    del saved["state"][0][key]
    assert_refused(optimizer, saved, f"lacks .'{key}'")


def test_a_basis_of_another_size_is_refused():
    optimizer = stepped(rsto.Stiefel(), "RSGD", precondition="soap")
    saved = optimizer.state_dict()
    saved["state"][0]["left_basis"] = saved["state"][0]["left_basis"][..., :3, :3]
    assert_refused(optimizer, saved, "'left_basis'.* does not fit")


def test_soap_is_not_capturable_however_it_comes():
    class Own(Soap):
        pass

    for name in ("RSGD", "RiemannianMuon"):
        for rule in ("soap", Soap(), Own()):
            with pytest.raises(ValueError, match="capturable=True cannot be combined with.*soap"):
                stepped(rsto.Stiefel(), name, precondition=rule, capturable=True)
    saved = stepped(rsto.Stiefel(), "RSGD", precondition="soap").state_dict()
    assert_refused(stepped(rsto.Stiefel(), "RSGD", capturable=True), saved, "soap")
