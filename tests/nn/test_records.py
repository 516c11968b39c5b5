"""Constraints travel with the models of transformers and peft, and ``constrain`` puts them back."""

import copy
import json
from pathlib import Path

import peft
import pytest
import torch
import transformers as hf
from torch import nn

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.devices import placed
from tests.nn.test_hidden import SIZES, TEXT, gpt2
from tests.optim.kit import assert_same, drift
from tests.test_slots import geometry

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Own(geoopt.Sphere):
    """A manifold class of the user's."""


@pytest.fixture(autouse=True)
def in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")


def reloaded(model, kind=None, **options):
    model.save_pretrained("saved")
    return placed((kind or type(model)).from_pretrained("saved", **options))


def assert_travels(model):
    loaded = rsto.constrain(reloaded(model))
    assert geometry(loaded) == geometry(model) and rsto.constraints(model)
    assert_same(loaded.state_dict(), model.state_dict())


def assert_has_no_record(model):
    with pytest.raises(ValueError, match="no recorded constraints"):
        rsto.constrain(model)


def test_they_are_in_the_config_and_come_back():
    model = rsto.constrain(gpt2(), "lm_head.weight", rsto.Sphere(dim=1))
    rsto.constrain_hidden(model, rsto.Stiefel("cayley"))
    assert json.loads(model.config.to_json_string())["rsto_constraints"] == rsto.constraints(model)
    assert_travels(rsto.constrain(model))
    assert geometry(rsto.constrain(reloaded(reloaded(model)))) == geometry(model)
    assert_has_no_record(gpt2())
    assert_has_no_record(nn.Linear(2, 2))


@pytest.mark.parametrize("part", ["transformer", "transformer.h.1", "transformer.h.1.mlp.c_fc"])
def test_those_of_a_submodule_are_saved_with_the_whole(part):
    model = copy.deepcopy(gpt2())
    rsto.constrain(model.get_submodule(part), "*weight", rsto.Sphere(None, "learn"))
    assert_travels(model)


def test_a_model_inside_the_users_module():
    outer = nn.ModuleDict({"body": gpt2(), "head": nn.Linear(30, 2)})
    rsto.constrain_hidden(outer, rsto.Stiefel())
    loaded = nn.ModuleDict({"encoder": reloaded(outer["body"])})
    assert geometry(rsto.constrain(loaded)["encoder"]) == geometry(outer["body"])


def test_a_model_whose_own_constructor_constrains_keeps_the_other_records():
    class Partly(hf.GPT2LMHeadModel):
        def __init__(self, config):
            super().__init__(config)
            rsto.constrain(self, "*.c_fc.weight", rsto.Sphere(None, "learn"))

    assert_travels(rsto.constrain_hidden(placed(Partly(gpt2().config)), rsto.Stiefel()))


def test_a_base_model_gains_loses_or_changes_its_head():
    model = rsto.constrain_hidden(placed(hf.BertForMaskedLM(hf.BertConfig(**TEXT))), rsto.Stiefel())
    rsto.constrain(model, "cls.*.dense.weight", rsto.Stiefel())
    layers = rsto.constraints(model.bert.encoder)
    for kind in (hf.BertForSequenceClassification, hf.BertModel, hf.BertForMaskedLM):
        model = rsto.constrain(reloaded(model, kind))
        assert rsto.constraints(model.base_model.encoder) == layers
        assert len(rsto.constraints(model)) == len(layers) == 12


def test_one_tower_of_a_composite_model():
    config = hf.CLIPConfig(text_config=TEXT, vision_config=dict(SIZES, image_size=4, patch_size=2))
    assert_travels(model := rsto.constrain_hidden(placed(hf.CLIPModel(config))))
    tower = rsto.constrain(reloaded(model, hf.CLIPTextModel))
    assert len(rsto.constraints(tower)) == len(rsto.constraints(model.text_model)) == 12


def test_models_that_share_a_config_each_save_their_own():
    first = rsto.constrain_hidden(gpt2())
    second, plain = (placed(type(first)(first.config)) for _ in range(2))
    rsto.constrain(second, "*.c_fc.weight", rsto.Stiefel())
    assert_travels(first)
    assert_travels(second)
    assert_has_no_record(reloaded(plain))


def test_a_constraint_that_was_dropped_is_not_saved():
    model = rsto.constrain(reloaded(rsto.constrain(gpt2(), "*.c_fc.weight", rsto.Stiefel())))
    for block, check in zip(
        model.transformer.h,
        (assert_travels, lambda model: assert_has_no_record(reloaded(model))),
        strict=True,
    ):
        block.mlp.c_fc.weight = nn.Parameter(block.mlp.c_fc.weight.detach())
        check(model)


def test_a_record_is_forgotten_on_request_or_once_its_weights_have_left():
    source = rsto.constrain(gpt2(), "*.0.mlp.c_fc.weight", rsto.Stiefel())
    assert_has_no_record(rsto.constrain(reloaded(source), {}))
    (model := reloaded(source)).transformer.h[0].mlp.c_fc.weight.data.mul_(2)
    assert_has_no_record(reloaded(model))


def test_a_record_outlasts_a_change_of_dtype():
    config = hf.GPT2Config(vocab_size=4, n_positions=4, n_embd=128, n_layer=1, n_head=2)
    source = rsto.constrain_hidden(placed(hf.GPT2Model(config)), rsto.Stiefel()).bfloat16()
    model = rsto.constrain(reloaded(reloaded(source, dtype=torch.float32)))
    assert rsto.constraints(model) == rsto.constraints(source) and drift(model) < 1e-5


def test_a_learnt_curvature_is_saved_as_it_has_become():
    ball = geoopt.PoincareBall(learnable=True)
    model = rsto.constrain(gpt2(), "*.wpe.weight", ball)
    ball.isp_c.data.add_(0.5)
    assert rsto.constrain(reloaded(model)).transformer.wpe.weight.manifold.c == ball.c


def test_a_manifold_of_the_users_must_be_put_back_by_hand():
    source = rsto.constrain_hidden(rsto.constrain(gpt2(), "*.wpe.weight", Own()))
    with pytest.raises(ValueError, match="wpe.weight' was saved on a Own.*that one back first"):
        rsto.constrain(model := reloaded(source))
    rsto.constrain(model, "*.wpe.weight", Own())
    assert geometry(rsto.constrain(model)) == geometry(source)


def lora(**options):
    return peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True, **options)


@pytest.mark.parametrize("task", [None, "CAUSAL_LM"])
def test_they_are_in_an_adapters_folder(task):
    gpt2().save_pretrained("base")
    base = placed(hf.GPT2LMHeadModel.from_pretrained("base"))
    source = peft.get_peft_model(base, lora(task_type=task, modules_to_save=["c_fc"]))
    rsto.constrain(source, ["*.lora_A.*", "*.modules_to_save.*.weight"], rsto.Stiefel())
    source.save_pretrained("adapter")
    auto = peft.AutoPeftModelForCausalLM if task else peft.AutoPeftModel
    assert geometry(rsto.constrain(placed(auto.from_pretrained("adapter")))) == geometry(source)
    renamed = rsto.constrain(peft.PeftModel.from_pretrained(gpt2(), "adapter", "attn"))
    names = {name.replace("default", "attn") for name in rsto.constraints(source)}
    assert rsto.constraints(renamed).keys() == names and len(names) == 4


def test_each_adapter_has_its_own():
    source = peft.get_peft_model(gpt2(), config := lora())
    source.add_adapter("second", lora())
    rsto.constrain(source, "*.lora_A.default.*", rsto.Stiefel())
    rsto.constrain(source, "*.0.*.lora_A.second.*", rsto.Sphere(radius=None)).save_pretrained(
        "both"
    )
    model = rsto.constrain(peft.PeftModel.from_pretrained(gpt2(), "both"))
    model.load_adapter("both/second", "second")
    assert geometry(rsto.constrain(model)) == geometry(source)
    peft.get_peft_model(gpt2(), config).save_pretrained("plain")
    assert "rsto" not in Path("plain/adapter_config.json").read_text()


def test_an_adapter_that_transformers_itself_holds():
    gpt2().save_pretrained("base")
    (source := placed(hf.GPT2LMHeadModel.from_pretrained("base"))).add_adapter(lora())
    assert_travels(rsto.constrain(source, "*.lora_A.*", rsto.Stiefel()))


def test_a_merged_model_keeps_those_that_still_hold():
    base = rsto.constrain(gpt2(), ["*.c_attn.weight", "*.c_fc.weight"], rsto.Stiefel())
    model = peft.get_peft_model(base, lora())
    rsto.constrain(model, "*.lora_A.*", rsto.Stiefel())
    for name, weight in model.named_parameters():
        if "lora_B" in name:
            nn.init.normal_(weight, std=0.1)
    loaded = rsto.constrain(reloaded(merged := model.merge_and_unload()))
    assert [name.split(".")[-2] for name in rsto.constraints(loaded)] == ["c_fc", "c_fc"]
    assert_same(loaded.state_dict(), merged.state_dict())
