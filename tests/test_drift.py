"""Constraints hold under optimizers that know nothing of them, or the step is refused."""

import copy

import pytest
import torch
from torch import nn
from transformers.optimization import Adafactor

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds._validate import violation

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def step(layer, optimizer):
    @torch.enable_grad()
    def closure():
        optimizer.zero_grad()
        (loss := layer(torch.ones(3)).square().sum()).backward()
        return loss.detach()

    optimizer.step(closure)


class Wrapper(torch.optim.Optimizer):
    def __init__(self, inner):
        super().__init__(inner.param_groups, {})
        self.inner = inner

    def step(self, closure):
        self.inner.step(closure)


class Subclass(torch.optim.AdamW):
    def step(self, closure):
        return super().step(closure)


class ByHand(torch.optim.Optimizer):
    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    def step(self, closure):
        closure()
        for p in self.param_groups[0]["params"]:
            p.data -= self.defaults["lr"] * p.grad


FOREIGN = {
    "adamw": torch.optim.AdamW,
    "lbfgs": torch.optim.LBFGS,
    "adafactor": lambda params, lr: Adafactor(params, lr, relative_step=False),
    "subclass": Subclass,
    "by hand": ByHand,
    "wrapped": lambda params, lr: Wrapper(torch.optim.SGD(params, lr)),
}


def distance(layer):
    return violation(layer.weight, layer.weight.manifold)


@pytest.mark.parametrize("make", FOREIGN.values(), ids=FOREIGN)
def test_a_weight_stays_orthonormal_under_any_optimizer(make):
    layer = rsto.nn.OrthogonalLinear(3, 2)
    optimizer, start = make(layer.parameters(), lr=0.05), layer.weight.detach().clone()
    for _ in range(3):
        step(layer, optimizer)
        assert distance(layer) < 1e-5
    assert (layer.weight - start).norm() > 1e-2


@pytest.mark.parametrize("when", ["constrained", "thawed", "added"])
def test_a_weight_that_comes_later_is_held(when):
    layer = nn.Linear(3, 2) if when == "constrained" else rsto.nn.OrthogonalLinear(3, 2)
    optimizer = torch.optim.Adam([layer.bias] if when == "added" else layer.parameters(), lr=0.1)
    layer.weight.requires_grad_(when != "thawed")
    step(layer, optimizer)
    layer.weight.requires_grad_()
    if when == "constrained":
        rsto.constrain(layer, "weight", rsto.Stiefel())
    elif when == "added":
        optimizer.add_param_group({"params": [layer.weight]})
    step(layer, optimizer)
    assert distance(layer) < 1e-5


@pytest.mark.parametrize(
    "manifold",
    [rsto.Sphere(), rsto.Stiefel(scale="learn"), rsto.Rotation(), rsto.SPD(), geoopt.Lorentz()],
    ids=repr,
)
def test_the_steps_are_those_of_a_program_that_reprojects(manifold):
    layer, plain = nn.Linear(3, 3), nn.Linear(3, 3)
    nn.init.eye_(layer.weight)
    plain.load_state_dict(rsto.constrain(layer, "weight", manifold, pretrained=False).state_dict())
    models = layer, copy.deepcopy(layer), plain
    optimizers = [torch.optim.AdamW(model.parameters(), 0.05) for model in models]
    for _ in range(3):
        list(map(step, models, optimizers))
        rsto.reproject(models[1])
        plain.weight.data = manifold.projx(plain.weight.data)
    torch.testing.assert_close([m.weight.data for m in models[:2]], [plain.weight.data] * 2)


KEPT = rsto.Sphere(None, None)


@pytest.mark.parametrize(
    ("manifold", "norms"),
    [
        (rsto.Sphere(radius=None), lambda w: w.norm(dim=1)),
        (rsto.Stiefel(scale=None), torch.linalg.svdvals),
        (rsto.Blocks([KEPT, rsto.Sphere(None, "learn")], 2), lambda w: w[:2].norm()),
    ],
)
def test_a_size_that_nothing_records_is_kept(manifold, norms):
    layer = rsto.constrain(nn.Linear(3, 4), "weight", manifold)
    before = norms(layer.weight.detach())
    step(layer, torch.optim.AdamW(layer.parameters(), 0.1))
    torch.testing.assert_close(norms(layer.weight.detach()), before)


LEARNT = [rsto.Sphere(None, "learn"), rsto.Blocks(rsto.Sphere(None, "learn"), 2)]


@pytest.mark.parametrize("manifold", [*LEARNT, None], ids=repr)
def test_a_learnt_radius_and_geoopts_own_parameter_are_left_alone(manifold):
    layer, plain = nn.Linear(3, 4), nn.Linear(3, 4)
    if manifold is None:
        layer.weight = geoopt.ManifoldParameter(torch.eye(4, 3), manifold=geoopt.Stiefel())
    else:
        rsto.constrain(layer, "weight", manifold)
    plain.load_state_dict(layer.state_dict())
    for model in (layer, plain):
        step(model, torch.optim.AdamW(model.parameters(), 0.1))
    assert torch.equal(layer.weight, plain.weight)


@pytest.mark.parametrize("kind", [geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD])
@pytest.mark.parametrize("manifold", [*LEARNT, rsto.Stiefel(scale="learn")], ids=repr)
def test_geoopts_optimizers_are_refused_a_learnt_size(kind, manifold):
    layer = rsto.constrain(nn.Linear(3, 4), "weight", manifold)
    optimizer, before = kind(layer.parameters(), lr=0.1), copy.deepcopy(layer.state_dict())
    with pytest.raises(ValueError, match="learnt radius.*RiemannianMuon"):
        step(layer, optimizer)
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)
    layer.weight.requires_grad_(False)
    step(layer, optimizer)


@pytest.mark.parametrize("kind", [rsto.RiemannianAdam, geoopt.optim.RiemannianAdam])
@pytest.mark.parametrize("wrap", [lambda optimizer: optimizer, Wrapper])
def test_riemannian_optimizers_and_their_wrappers_pay_for_no_check(kind, wrap, monkeypatch):
    monkeypatch.setattr("rsto_torch._drift.fault", None)
    layer = rsto.nn.OrthogonalLinear(3, 2)
    step(layer, wrap(kind(layer.parameters(), lr=0.1)))


@pytest.mark.parametrize("name", ["adamw", "by hand"])
def test_a_compiled_step_holds_the_constraint(name):
    layer = rsto.nn.OrthogonalLinear(3, 2)
    optimizer = FOREIGN[name](layer.parameters(), lr=0.1)
    torch.compiler.reset()
    compiled = torch.compile(lambda: optimizer.step(lambda: None), backend="eager")
    for _ in range(2):
        layer(torch.ones(3)).square().sum().backward()
        compiled()
        assert distance(layer) < 1e-5


def test_a_euclidean_parameter_is_not_constrained():
    layer = rsto.constrain(nn.Linear(3, 2), "weight", geoopt.Euclidean())
    step(layer, torch.optim.SGD(layer.parameters()))


def test_the_hook_adds_no_graph_break_to_a_compiled_step():
    rsto.nn.OrthogonalLinear(3, 2)
    weight = nn.Parameter(torch.ones(2))
    weight.grad = torch.ones(2)
    optimizer = torch.optim.SGD([weight], lr=0.5)
    torch.compiler.reset()
    explained = torch._dynamo.explain(optimizer.step)()
    assert explained.graph_count == 1 and torch.equal(weight, torch.full((2,), 0.5))
