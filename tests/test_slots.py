"""A parameter keeps its geometry when torch replaces it, or else the loss is reported."""

import contextlib
import copy
import gc
import pickle
import weakref
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.marks import needs_torchscript
from tests.optim.kit import Run, assert_same, drift

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*(weight_norm|jit.*). is deprecated")


class Holder(nn.Module):
    """Our parameters, held in each of the ways that a user's module may hold them."""

    def __init__(self):
        super().__init__()
        self.basis = rsto.GrassmannParameter.random(5, 2, retraction="polar")
        self.listed = nn.ParameterList([rsto.SPDParameter.random(3, 3)])
        self.unit = rsto.ManifoldParameter(torch.ones(3), geoopt.Sphere(), project=True)
        self.columns = rsto.SphereParameter.random(3, 2, dim=0, radius=2.0)
        self.turn = rsto.RotationParameter.random(3, 3, retraction="cayley")
        self.foreign = geoopt.ManifoldParameter(geoopt.Sphere().random(3))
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
    # geoopt's class cannot resist a swap: it gets its manifold back from the optimizer.
    assert {**geometry(model), "foreign": None} == {**expected, "foreign": None}
    assert all(p.dtype == torch.float64 for p in model.parameters())
    rsto.RSGD(model.parameters(), 0.1)
    assert geometry(model) == expected


@pytest.mark.parametrize("switch", ["swap", "overwrite"])
def test_torchs_future_conversions_may_have_nothing_to_do(switch):
    layer = rsto.nn.OrthogonalConv2d(2, 2, 2)
    expected, values = geometry(layer), copy.deepcopy(layer.state_dict())
    setter = getattr(torch.__future__, f"set_{switch}_module_params_on_conversion")
    setter(True)
    try:
        layer.float().to("cpu")
    finally:
        setter(False)
    assert geometry(layer) == expected and layer.weight.requires_grad
    assert_same(layer.state_dict(), values)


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


@needs_torchscript
def test_the_model_can_still_be_scripted():
    layer, x = rsto.constrain(nn.Linear(3, 2), "weight", rsto.Stiefel()), torch.ones(3)
    with pytest.deprecated_call() if torch.__version__ >= "2.13" else contextlib.nullcontext():
        scripted = torch.jit.script(layer)
    assert torch.equal(scripted(x), layer(x))


def test_the_model_can_still_be_exported():
    layer, x = rsto.constrain(nn.Linear(3, 2), "weight", rsto.Stiefel()), torch.ones(3)
    assert torch.equal(torch.export.export(layer, (x,)).module()(x), layer(x))


def test_the_record_does_not_keep_a_weight_alive():
    gc.disable()
    try:
        reference = weakref.ref(Holder().basis)
        assert reference() is None
    finally:
        gc.enable()


def test_an_optimizer_built_before_constrain_warns_and_restarts_that_state():
    layer = nn.Linear(4, 2)
    with pytest.warns(UserWarning, match="found no constrained parameter"):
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


@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("how", ["call", "call with loose weights", "load", "tie"])
def test_another_models_weight_is_never_changed(how, device):
    layer, other = rsto.nn.OrthogonalLinear(3, 2, device=device), copy.deepcopy(nn.Linear(3, 2))
    weight = other.weight
    if how.startswith("call"):
        weights = dict(other.named_parameters())
        if "loose" in how:
            del other.weight
        torch.func.functional_call(layer, weights, torch.ones(3)).sum().backward()
        assert torch.equal(weight.grad, torch.ones(2, 3)) and not vars(layer.weight).keys() - {
            "manifold"
        }
    elif how == "load":
        assign(layer, other.state_dict(keep_vars=True))
        assert layer.weight.data_ptr() == weight.data_ptr()
    else:
        layer.weight = weight
        assert layer.weight is weight
        with pytest.warns(UserWarning, match="was on the Stiefel"):
            rsto.RSGD(layer.parameters(), 0.1)
    assert type(weight) is nn.Parameter and not vars(weight)
    assert how == "tie" or type(layer.weight) is rsto.StiefelParameter


def test_tied_weights_that_are_assigned_one_object_stay_tied():
    plain, model = (
        nn.Sequential(kind(2, 2), kind(2, 2)) for kind in (nn.Linear, rsto.nn.OrthogonalLinear)
    )
    plain[1].weight, model[1].weight = plain[0].weight, model[0].weight
    assign(model, plain.state_dict(keep_vars=True))
    assert model[0].weight is model[1].weight and type(model[0].weight) is rsto.StiefelParameter


REPARAMETRIZATIONS = {
    "prune": lambda m: prune.l1_unstructured(m, "weight", 0.5),
    "structured": lambda m: prune.ln_structured(m, "weight", 1, 2, 0),
    "old weight_norm": nn.utils.weight_norm,
    "old spectral_norm": nn.utils.spectral_norm,
    "weight_norm": parametrizations.weight_norm,
    "spectral_norm": parametrizations.spectral_norm,
    "orthogonal": parametrizations.orthogonal,
    "any": lambda m: parametrize.register_parametrization(m, "weight", nn.Tanh()),
}
every_reparametrization = pytest.mark.parametrize(
    "apply", REPARAMETRIZATIONS.values(), ids=REPARAMETRIZATIONS
)


@every_reparametrization
@pytest.mark.parametrize("swap", [False, True])
def test_a_parametrization_of_a_constrained_weight_is_refused_and_leaves_no_trace(apply, swap):
    layer, x = rsto.nn.OrthogonalLinear(4, 3), torch.ones(4)
    before = copy.deepcopy(layer)
    torch.__future__.set_swap_module_params_on_conversion(swap)
    try:
        with pytest.raises(ValueError, match="OrthogonalLinear.weight is constrained"):
            apply(layer)
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)
    assert list(geometry(layer).items()) == list(geometry(before).items())
    assert_same(layer.state_dict(), before.state_dict())
    assert type(layer) is type(before) and torch.equal(layer(x), before(x))
    prune.l1_unstructured(layer, "bias", 1)
    layer.weight = nn.Parameter(layer.weight.detach())
    apply(layer)(x)


@pytest.mark.parametrize("name", sorted(REPARAMETRIZATIONS.keys() - {"weight_norm"}))
def test_a_parametrization_of_geoopts_parameter_warns(name):
    apply = REPARAMETRIZATIONS[name]
    layer = nn.Linear(4, 3)
    layer.weight = geoopt.ManifoldParameter(geoopt.Sphere().random(3, 4))
    with pytest.warns(UserWarning, match="Linear.weight is constrained"):
        apply(layer)


@every_reparametrization
@pytest.mark.parametrize("name", ["1.weight", "*.weight"])
def test_a_computed_weight_cannot_be_constrained(apply, name):
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 3))
    apply(model[1])
    with pytest.raises(ValueError, match=r"'1.weight'.*parametrization.*Remove"):
        rsto.constrain(model, name, rsto.Stiefel())
    assert not rsto.constraints(model)


def test_constraining_the_input_of_a_parametrization_warns():
    layer = parametrize.register_parametrization(nn.Linear(4, 3), "weight", nn.Tanh())
    with pytest.warns(UserWarning, match="computed from it is not"):
        rsto.constrain(layer, "parametrizations.weight.original", rsto.Stiefel())


def test_a_model_pickled_by_the_first_release_opens_and_keeps_its_geometry():
    saved = torch.load(Path(__file__).parent / "nn" / "model_0_1_0.pt", weights_only=False)
    model = saved["model"]
    torch.testing.assert_close(model.spd(saved["input"]), saved["output"])
    expected = rsto.constraints(model)
    assert expected["conv.weight"] == {"manifold": "Stiefel", "retraction": "cayley", "ndim": 4}
    assert len(expected) == 6
    empty(model, copy.deepcopy(model.state_dict()))
    assert rsto.constraints(model) == expected
    with pytest.warns(UserWarning, match="was on the Stiefel"):
        rsto.RSGD(model.parameters(), 0.1)


@needs_torchscript
@pytest.mark.parametrize("capture", ["script", "trace"])
def test_a_scripted_layer_can_take_the_place_of_a_constrained_one(capture):
    def scripted(layer):
        return torch.jit.script(layer) if capture == "script" else torch.jit.trace(layer, x)

    model, x = nn.Sequential(rsto.nn.OrthogonalLinear(4, 4), rsto.nn.BiMap(4, 4)), torch.eye(4)
    expected, weight = model[0](x), model[0].weight
    model[0] = scripted(model[0])
    assert model[0].weight is weight and torch.equal(model[0](x), expected)
    with pytest.warns(UserWarning, match="has been replaced"):
        model[1] = scripted(nn.Linear(4, 4))
    assert list(rsto.constraints(model)) == ["0.weight"]
    rsto.constrain(model, "1.weight", rsto.Stiefel())
    assert drift(model) < 1e-5
