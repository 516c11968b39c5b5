"""One recipe for a module and for its parameters, from scratch and in fine-tuning."""

import copy
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import LambdaLR

import rsto_torch as rsto
from rsto_torch._spectra import look_of
from tests.optim.kit import ALL, assert_same, build
from tests.optim.test_for_model import mixed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TRAINED = "weights look trained"


def moves(model, optimizer, steps=1):
    """The root mean square of each parameter's change, under seeded random gradients."""
    before, generator = copy.deepcopy(model.state_dict()), torch.Generator().manual_seed(1)
    for _ in range(steps):
        for p in (p for p in model.parameters() if p.requires_grad):
            p.grad = torch.randn(p.shape, generator=generator, device="cpu").to(p)
        optimizer.step()
    return {k: (v - before[k]).square().mean().sqrt().item() for k, v in model.state_dict().items()}


def network(trained=False, tied=False):
    torch.manual_seed(0)
    layers = {"table": nn.Embedding(20, 32), "first": nn.Linear(32, 32), "norm": nn.LayerNorm(32)}
    model = nn.ModuleDict({**layers, "second": nn.Linear(32, 32), "head": nn.Linear(32, 20)})
    if tied:
        model.head.weight = model.table.weight
    for layer in (model.first, model.second, model.head) if trained else ():
        layer.weight.data += 0.1 * torch.randn(len(layer.weight), 1) * torch.randn(32)
    return rsto.constrain_hidden(model)


@pytest.mark.parametrize("make", [mixed, network, lambda: network(True, True)])
@pytest.mark.parametrize(
    "options",
    [{}, {"total_steps": 50, "weight_decay": 0.1}, {"lr": 0.02}, {"weight_decay": 0.1}]
    + [{"total_steps": 50, "finetune": True}, {"adam_lr": 0.003, "precondition": "soap"}],
    ids=str,
)
def test_a_module_and_its_parameters_take_the_steps_of_for_model(make, options):
    warnings.filterwarnings("ignore", f".*{TRAINED}")
    model = rsto.constrain(make(), {}).double() if make is mixed else make().double()
    models = [model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    moves(model, rsto.RiemannianMuon.for_model(model, **options), 3)
    moves(models[1], rsto.RiemannianMuon(models[1], **options), 3)
    moves(models[2], rsto.RiemannianMuon(models[2].parameters(), **options), 3)
    assert_same(models[1].state_dict(), model.state_dict())
    assert_same(models[2].state_dict(), model.state_dict(), 1e-10)


@pytest.mark.parametrize(("tied", "finetune", "factor"), [(0, 0, 5), (1, 0, 2), (0, 1, 1)])
def test_a_new_embedding_gets_a_longer_step_than_the_norms(tied, finetune, factor):
    model = network(tied=tied)
    found = moves(model, rsto.RiemannianMuon(model.parameters(), finetune=bool(finetune)))
    assert found["table.weight"] == pytest.approx(factor * found["norm.bias"], rel=0.01)
    assert tied or found["head.weight"] == pytest.approx(found["norm.bias"], rel=0.01)


@pytest.mark.parametrize("given", [lambda model: model, nn.Module.parameters])
@pytest.mark.parametrize("places", [17, 1])
def test_a_table_of_positions_and_its_class_token_are_embeddings(given, places):
    model = network()
    shapes = {"places": (1, places, 32), "token": (1, 1, 32), "gate": (1, 1, 48)}
    for name, shape in shapes.items():
        model.register_parameter(name, nn.Parameter(torch.zeros(shape)))
    model["last"] = nn.Conv1d(32, 1, 3)
    found = moves(model, rsto.RiemannianMuon(given(model)))
    factors = [found[name] / found["norm.bias"] for name in (*shapes, "last.weight")]
    assert factors == pytest.approx([5, 5, 1, 1] if places > 1 else [1] * 4, rel=0.01)


@pytest.mark.parametrize("shape", [(64, 64), (200, 30), (16, 8, 3, 3)])
@pytest.mark.parametrize("unit", [1e-6, 1.0])
def test_prominence_is_the_largest_singular_value_over_that_of_noise(shape, unit):
    noise = torch.randn(shape).flatten(1)
    spiked = noise + torch.randn(len(noise), 1) * torch.randn(noise.shape[1])
    centred, sides = spiked - spiked.mean(), sum(side**0.5 for side in noise.shape)
    expected = torch.linalg.matrix_norm(centred, 2) / centred.std(correction=0) / sides
    size = unit * centred.std(correction=0).item()
    assert look_of(unit * spiked.view(shape)) == pytest.approx((expected.item(), size), rel=1e-3)
    assert 0.8 < look_of(unit * (noise + 3).view(shape)).prominence < 1.1
    assert look_of(torch.zeros(shape)) == (0, 0)


@pytest.mark.parametrize("total_steps", [None, 15])
@pytest.mark.parametrize("module", [True, False], ids=["module", "parameters"])
@pytest.mark.parametrize("loaded", ["before", "after"])
@pytest.mark.parametrize("trained", [True, False])
def test_the_weights_at_the_first_step_decide_on_fine_tuning(trained, loaded, module, total_steps):
    def run(model, **options):
        given = model if module else model.parameters()
        optimizer = rsto.RiemannianMuon(given, total_steps=total_steps, **options)
        scheduler = LambdaLR(optimizer, lambda t: 1 - t / 15)
        model.load_state_dict(network(trained).state_dict())
        moves(model, optimizer), scheduler.step()
        optimizer.load_state_dict(optimizer.state_dict())
        return moves(model, optimizer)

    with warnings.catch_warnings(record=True, action="always") as caught:
        found = run(network(trained == (loaded == "before")))
    assert [TRAINED in str(each.message) for each in caught] == [True] * trained
    assert found == pytest.approx(run(network(), finetune=trained), rel=0.02)
    assert (found["first.weight"] < 0.1 * run(network(), finetune=False)["first.weight"]) == trained


@pytest.mark.parametrize("where", ["constructor", "group"])
def test_an_explicit_lr_wins(where):
    model = network(trained=True)
    group, lr = {"params": model.parameters()}, {"lr": 0.02}
    given, options = (group | lr, {}) if where == "group" else (group, lr)
    size = model.first.weight.square().mean().sqrt().item()
    found = moves(model, rsto.RiemannianMuon([given], total_steps=10, **options))
    # It turns by lr, and its radius changes by as much.
    assert found["first.weight"] / size == pytest.approx(0.02 * 2**0.5, rel=0.1)


@pytest.mark.parametrize("unit", [0.1, 1, 10])
def test_in_fine_tuning_adams_step_follows_the_size_of_the_weights(unit):
    optimizer = rsto.RiemannianMuon(model := network(), total_steps=10, finetune=True)
    for layer in (model.first, model.second, model.head):
        nn.init.normal_(layer.weight, std=0.05 * unit)
    assert moves(model, optimizer)["norm.bias"] == pytest.approx(0.002 * 0.05 * unit, rel=0.1)


def test_fine_tuning_takes_shorter_steps_in_a_longer_run():
    runs = [rsto.RiemannianMuon(network(), total_steps=n, finetune=True) for n in (400, 40_000)]
    assert runs[0].param_groups[0]["lr"] == pytest.approx(10 * runs[1].param_groups[0]["lr"])


@pytest.mark.parametrize("scheduler", [None, "loaded", "wound forward"])
@pytest.mark.parametrize("finetune", [False, True])
def test_a_resumed_run_keeps_its_steps_whatever_its_weights_look_like(finetune, scheduler):
    def start(model, **options):
        optimizer = rsto.RiemannianMuon(model, total_steps=30, **options)
        return model, optimizer, scheduler and LambdaLR(optimizer, lambda t: 1 - t / 30)

    def step(model, optimizer, schedule):
        found = moves(model, optimizer)
        schedule and schedule.step()
        return found

    first, second = start(network(), finetune=finetune), start(network(trained=not finetune))
    step(*first)
    for part, saved in list(zip(second, first, strict=True))[: 2 + (scheduler == "loaded")]:
        part.load_state_dict(saved.state_dict())
    if scheduler == "wound forward":
        with warnings.catch_warnings(action="ignore"):  # torch's, of the order of the calls
            second[2].step()
    for _ in range(2):
        assert step(*second) == pytest.approx(step(*first), rel=1e-3)


@pytest.mark.parametrize("module", [True, False], ids=["module", "parameters"])
def test_adapters_get_the_steps_of_their_layers_width_and_a_trained_head_short_ones(module):
    def run(trained_head):
        torch.manual_seed(0)
        layers = [nn.Linear(128, 128).requires_grad_(False) for _ in range(2)]
        for layer in layers:
            layer.weight.data += torch.randn(128, 1) * torch.randn(128)
            layer.down, layer.up = rsto.nn.OrthogonalLinear(128, 4), nn.Linear(4, 128)
        model = nn.Sequential(*layers, nn.Linear(128, 40))
        model[2].weight.data += trained_head * torch.randn(40, 1) * torch.randn(128)
        given = model if module else [p for p in model.parameters() if p.requires_grad]
        return moves(model, rsto.RiemannianMuon(given, total_steps=10))

    for found, short in ((run(False), False), (run(True), True)):
        assert found["0.up.weight"] == pytest.approx(0.06 * 2 / 128**0.5, rel=0.05)
        assert (found["2.weight"] < found["0.up.weight"] / 20) == short


@pytest.mark.parametrize("way", ["thawed", "added", "added at once"])
@pytest.mark.parametrize("trained", [True, False])
def test_a_trained_body_that_joins_a_new_head_takes_short_steps(trained, way):
    warnings.filterwarnings("ignore", f".*{TRAINED}")
    body = network(trained).requires_grad_(way != "thawed")
    model = nn.ModuleDict({"body": body, "new": rsto.nn.OrthogonalLinear(20, 16)})
    given = model if way == "thawed" else model.new
    optimizer = rsto.RiemannianMuon(given.parameters(), total_steps=15)
    if way != "added at once":
        moves(model, optimizer)
    if way != "thawed":
        optimizer.add_param_group({"params": body.parameters()})
    found = moves(model.requires_grad_(), optimizer)
    assert (found["body.first.weight"] < 5e-4) == (found["body.norm.bias"] < 1e-3) == trained
    assert found["new.weight"] > 5e-3 or (trained and way == "added at once")


def test_the_default_decay_is_adamws_and_spares_gains_and_radii():
    model, twin = network(), network()
    optimizer = rsto.RiemannianMuon(model.parameters(), weight_decay=0.1, adam_lr=0.01)
    theirs = torch.optim.AdamW([twin.head.weight], 0.01, weight_decay=0.1)
    for _ in range(5):
        for p in (*model.parameters(), twin.head.weight):
            p.grad = torch.zeros_like(p)
        optimizer.step(), theirs.step()
    for name in ("first", "norm", "head"):
        assert_same(model[name].state_dict(), twin[name].state_dict(), 1e-6)


@pytest.mark.parametrize("name", ALL)
def test_every_optimizer_says_if_nothing_is_constrained_unless_that_is_meant(name):
    options = {"prox": None} if "Prox" in name else {}
    with pytest.warns(UserWarning, match=r"no constrained parameter.*rsto.constrain\(model\)"):
        build(name, nn.Linear(2, 2).parameters(), **options)
    build(name, [{"params": nn.Linear(2, 2).parameters(), "manifold": None}], **options)


def test_two_steps_for_adam_are_refused():
    with pytest.raises(ValueError, match="adam_lr and euclidean_scale"):
        rsto.RiemannianMuon(network(), adam_lr=0.1, euclidean_scale=0.1)


@pytest.mark.parametrize("bare", [False, True])
def test_a_sparse_autoencoder_takes_angular_steps_and_a_short_one_for_its_encoder(bare):
    def steps(latents):
        model = nn.Sequential(nn.Linear(32, latents, bias=False), nn.Linear(latents, 32))
        rsto.constrain(model, "1.weight", rsto.Sphere(dim=0))
        optimizer = rsto.RiemannianMuon(model.parameters() if bare else model, total_steps=10)
        before = model[0].weight.detach().clone()
        model(torch.randn(8, 32)).square().sum().backward()
        optimizer.step()
        return (model[0].weight - before).abs().max().item(), optimizer.state[model[1].weight]

    (short, dictionary), (usual, square) = steps(128), steps(32)
    assert short == pytest.approx(usual / 3, 0.03)
    assert "exp_avg_sq" in dictionary and "residual" in square
