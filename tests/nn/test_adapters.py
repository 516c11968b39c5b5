"""Constraining a factor of an adapter leaves the model's output as it is, or is refused."""

import copy
from collections import OrderedDict

import peft
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import rsto_torch as rsto

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def adapted(kind=peft.LoraConfig, layer="linear", **options):
    layers = OrderedDict(table=nn.Embedding(9, 12), linear=nn.Linear(12, 10))
    model = nn.Sequential(layers | dict(conv=nn.Conv1d(7, 6, 3)))
    return peft.get_peft_model(model, kind(target_modules=[layer], **options)).eval()


def output(model):
    return model(torch.arange(7)[None]).detach()


RANDOM = dict(r=3, init_lora_weights=False)
ADAPTERS = {
    "pissa": dict(r=3, init_lora_weights="pissa"),
    "olora": dict(r=3, init_lora_weights="olora"),
    "zero": dict(r=3),
    "random": RANDOM,
    "dora": dict(use_dora=True, **RANDOM),
    "convolution": dict(layer="conv", **RANDOM),
    "embedding": dict(layer="table", **RANDOM),
    "loha": dict(kind=peft.LoHaConfig, r=3, init_weights=False),
}


@pytest.mark.parametrize("factor", ["[Aa]", "[Bb]"])
@pytest.mark.parametrize("options", ADAPTERS.values(), ids=ADAPTERS)
def test_the_other_factor_makes_up_for_the_move(options, factor):
    model = adapted(**options)
    before = output(model)
    rsto.constrain(model, f"*_{factor}.default*", rsto.Stiefel(scale=2.0))
    assert_close(output(model), before, atol=1e-4, rtol=1e-4)
    for weight in (p for p in model.parameters() if hasattr(p, "manifold")):
        assert weight.manifold.check_point_on_manifold(weight)


class LoRALayer(nn.Module):
    def __init__(self, names):
        super().__init__()
        for name, shape in zip(names, [(7, 2), (2, 7)], strict=True):
            self.register_parameter(name, nn.Parameter(torch.randn(shape)))


@pytest.mark.parametrize("names", ["AB", ("lora_a", "lora_b"), ("loraA", "loraB"), ("up", "down")])
def test_an_adapter_that_is_written_by_hand(names):
    layer = LoRALayer(names)
    before = torch.mm(*layer.parameters()).detach()
    rsto.constrain(layer, names[0], rsto.Sphere(dim=0))
    assert_close(torch.mm(*layer.parameters()), before)


def test_other_weights_called_a_and_b_are_no_adapter():
    model = nn.ModuleDict({"a": nn.Linear(7, 2), "b": nn.Linear(2, 7)})
    before = model.b.weight.clone()
    assert torch.equal(rsto.constrain(model, "a.weight", rsto.Stiefel()).b.weight, before)


@pytest.mark.parametrize(
    ("options", "pattern", "manifold"),
    [
        (RANDOM, "*.lora_[AB].*", rsto.Stiefel()),
        (dict(r=3), "*.lora_[AB].*", rsto.Stiefel()),
        (RANDOM, "*.lora_A.*", rsto.Sphere(dim=0)),
    ],
)
def test_a_move_that_nothing_makes_up_for_is_refused(options, pattern, manifold):
    model = adapted(**options)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="would change the model's output.*pretrained=False"):
        rsto.constrain(model, pattern, manifold)
    assert_close(model.state_dict(), before, atol=0, rtol=0)
    rsto.constrain(model, pattern, manifold, pretrained=False)


def test_adalora_takes_both_factors_while_its_values_are_zero():
    model = adapted(peft.AdaLoraConfig, init_r=3, target_r=2, total_step=9)
    trained, before = copy.deepcopy(model), output(model)
    assert_close(output(rsto.constrain(model, "*.lora_[AB].*", rsto.Stiefel())), before)
    nn.init.normal_(trained.linear.lora_E.default)
    with pytest.raises(ValueError, match="would change the model's output"):
        rsto.constrain(trained, "*.lora_A.*", rsto.Stiefel())


def test_saved_constraints_can_come_before_their_values():
    source = rsto.constrain(adapted(**RANDOM), "*.lora_[AB].*", rsto.Stiefel(), pretrained=False)
    with pytest.warns(UserWarning, match="output has changed"):
        rsto.constrain(adapted(**RANDOM), rsto.constraints(source))


def test_a_factor_of_pissa_that_is_given_alone_warns():
    factor = adapted(**ADAPTERS["pissa"]).linear.lora_A.default
    with pytest.warns(UserWarning, match="output has changed"):
        rsto.constrain(factor, "weight", rsto.Stiefel())
