"""A parameter keeps its geometry when torch replaces it, or else the loss is reported."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.optim.kit import Run, assert_same, drift

pytestmark = pytest.mark.filterwarnings("error")


class Holder(nn.Module):
    """Our parameters, held in each of the ways that a user's module may hold them."""

    def __init__(self):
        super().__init__()
        self.basis = rsto.GrassmannParameter.random(5, 2, retraction="polar")
        self.listed = nn.ParameterList([rsto.SPDParameter.random(3, 3)])
        self.unit = rsto.ManifoldParameter(torch.ones(3), geoopt.Sphere(), project=True)
        self.conv = rsto.constrain(nn.Conv1d(2, 3, 3), "weight", rsto.Stiefel())
        self.rnn = rsto.constrain(nn.LSTM(2, 3), "weight_hh_l0", rsto.Stiefel())


def geometry(model):
    return {
        name: (type(p), repr(getattr(p, "manifold", None)), getattr(p, "manifold", p).ndim)
        for name, p in model.named_parameters()
    }


def assign(model, state):
    model.load_state_dict(state, assign=True)


def empty(model, state):
    model.to("meta").to_empty(device="cpu").load_state_dict(state)


def assign_to_meta(model, state):
    assign(model.to("meta"), state)


def set_on_meta(model, state):
    for key, value in state.items():
        path, _, name = key.rpartition(".")
        if key == next(iter(state)):
            model.to("meta")
        setattr(model.get_submodule(path), name, nn.Parameter(value))


@pytest.mark.parametrize("load", [assign, empty, assign_to_meta, set_on_meta])
@pytest.mark.parametrize(
    "clone", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_loading_keeps_class_and_manifold(load, clone):
    source, model = Holder(), clone(Holder())
    load(model, source.state_dict())
    assert geometry(model) == geometry(source)
    assert_same(model.state_dict(), source.state_dict())
    assert model.rnn._flat_weights[1] is model.rnn.weight_hh_l0
    rsto.RSGD(model.parameters(), 0.1)


def test_a_model_that_was_built_on_the_meta_device_trains_on_its_manifolds():
    run = Run("RSGD")
    with torch.device("meta"):
        model = type(run.model)()
    assign(model, run.state()["model"])
    run.model, run.optimizer = model, rsto.RSGD(model.parameters(), 0.02, momentum=0.5)
    assert_same(run.train(3).state(), Run("RSGD").train(3).state())


@pytest.mark.parametrize("switch", ["swap", "overwrite"])
def test_torchs_future_conversions_keep_the_geometry(switch):
    model, setter = Holder(), getattr(torch.__future__, f"set_{switch}_module_params_on_conversion")
    del model.rnn
    expected = geometry(model)
    setter(True)
    try:
        model.double().load_state_dict(model.state_dict())
    finally:
        setter(False)
    rsto.RSGD(model.parameters(), 0.1)
    assert geometry(model) == expected


@pytest.mark.parametrize("clone", [lambda m: m, copy.deepcopy])
def test_a_plain_replacement_stays_plain_and_is_reported(clone):
    model = Holder()
    model.basis = nn.Parameter(torch.randn(5, 2))
    model = clone(model)
    assert type(model.basis) is nn.Parameter
    with pytest.warns(UserWarning, match=r"Holder.basis\) was on the Grassmann"):
        rsto.RSGD(model.parameters(), 0.1)
    rsto.RSGD([{"params": model.parameters(), "manifold": None}], 0.1)
    rsto.RSGD(rsto.constrain(model, "basis", rsto.Stiefel()).parameters(), 0.1)


def test_a_functional_call_converts_nothing():
    layer, other = rsto.constrain(nn.Linear(3, 2), "weight", rsto.Stiefel()), nn.Linear(3, 2)
    x = torch.ones(3)
    assert_same(torch.func.functional_call(layer, dict(other.named_parameters()), x), other(x))
    assert type(other.weight) is nn.Parameter and drift(layer) < 1e-6
    rsto.RSGD([*layer.parameters(), *other.parameters()], 0.1)


def test_the_model_can_still_be_scripted_and_exported():
    layer, x = rsto.constrain(nn.Linear(3, 2), "weight", rsto.Stiefel()), torch.ones(3)
    with pytest.deprecated_call():
        scripted = torch.jit.script(layer)
    for converted in (scripted, torch.export.export(layer, (x,)).module()):
        assert torch.equal(converted(x), layer(x))


def test_the_record_does_not_keep_a_weight_alive():
    gc.disable()
    try:
        reference = weakref.ref(Holder().basis)
        assert reference() is None
    finally:
        gc.enable()


def test_an_optimizer_built_before_constrain_warns_and_restarts_that_state():
    layer = nn.Linear(4, 2)
    optimizer = rsto.RiemannianAdam(layer.parameters(), 0.1)

    def closure():
        layer(torch.ones(4)).square().sum().backward()

    optimizer.step(closure)
    rsto.constrain(layer, "weight", rsto.Stiefel())
    with pytest.warns(UserWarning, match="before building the optimizer"):
        optimizer.step(closure)
    assert [optimizer.state[p]["step"] for p in layer.parameters()] == [1, 2]
    assert drift(layer) < 1e-6


@pytest.mark.parametrize("closure", [False, True])
def test_an_optimizer_built_before_its_parameters_were_replaced_says_so(closure):
    run = Run("RSGD", model=None)
    assign(run.model, run.state()["model"])
    with pytest.raises(RuntimeError, match="build the optimizer again"):
        if not closure:
            run.closure()
        run.optimizer.step(run.closure if closure else None)
