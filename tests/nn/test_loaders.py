"""The geometry survives the loaders of accelerate, transformers and peft, or can be put back."""

import copy
import json

import accelerate
import lightning
import peft
import pytest
import torch
import transformers
from torch import nn

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.devices import placed
from tests.test_slots import geometry


class Config(transformers.PretrainedConfig):
    model_type = "constrained"


class Layers(nn.Module):
    def __init__(self):
        super().__init__()
        self.frame = rsto.StiefelParameter.random(3, 3, retraction="cayley")
        self.rows = rsto.SphereParameter.random(3, 3, dim=0, radius=2.0)
        self.unit = rsto.ManifoldParameter(torch.ones(3), geoopt.Sphere(), project=True)
        self.foreign = geoopt.ManifoldParameter(torch.eye(3), geoopt.EuclideanStiefel())
        self.conv = rsto.nn.OrthogonalConv2d(1, 2, 2)
        self.linear = rsto.nn.OrthogonalLinear(3, 3)
        self.bimap = rsto.nn.BiMap(3, 3)

    def forward(self, x):
        x = self.conv(x) @ self.frame @ self.rows @ self.foreign + self.unit
        return self.bimap(self.linear(x))


class Pretrained(transformers.PreTrainedModel):
    config_class = Config

    def __init__(self, config):
        super().__init__(config)
        self.layers = Layers()
        self.post_init()


@pytest.mark.parametrize("dtype", [None, torch.bfloat16])
@pytest.mark.parametrize("where", ["memory", "disk", "offload"])
def test_accelerate_keeps_class_and_manifold(where, dtype, tmp_path, device):
    source, x = nn.Sequential(Layers(), nn.Linear(3, 3)), torch.randn(1, 1, 4, 4)
    torch.save(source.state_dict(), file := str(tmp_path / "weights.bin"))
    with accelerate.init_empty_weights():
        model = nn.Sequential(Layers(), nn.Linear(3, 3))
    assert geometry(model) == geometry(source) and all(p.is_meta for p in model.parameters())
    places = {"0": "disk" if where == "disk" else str(device), "1": str(device)}
    model = accelerate.load_checkpoint_and_dispatch(
        model, file, places, offload_folder=tmp_path, dtype=dtype
    )
    if where == "offload":
        accelerate.cpu_offload(model, device)
    if dtype is None:
        assert torch.equal(model(x), source(x))
    assert geometry(model) == geometry(source)


def test_from_pretrained_keeps_the_geometry_of_the_models_own_layers(tmp_path):
    source = rsto.reproject(Pretrained(Config()))
    source.save_pretrained(tmp_path)
    model = placed(Pretrained.from_pretrained(tmp_path))
    assert geometry(model) == geometry(source)
    torch.testing.assert_close(model.state_dict(), source.state_dict(), rtol=0, atol=0)


def gpt():
    config = transformers.GPT2Config(vocab_size=16, n_positions=4, n_embd=8, n_layer=2, n_head=2)
    return placed(transformers.GPT2LMHeadModel(config))


def lora(model):
    config = peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True)
    return peft.get_peft_model(model, config)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("adapter", [False, True])
def test_constraints_are_put_back_after_from_pretrained(adapter, tmp_path):
    base = gpt()
    source = lora(copy.deepcopy(base)) if adapter else base
    names = "*.lora_A.*" if adapter else ["*.c_attn.weight", "lm_head.weight"]
    rsto.constrain(source, names, rsto.Stiefel("cayley")).save_pretrained(tmp_path)
    if adapter:
        model = peft.PeftModel.from_pretrained(base, tmp_path, is_trainable=True)
    else:
        model = placed(type(base).from_pretrained(tmp_path))
    assert not rsto.constraints(model)
    rsto.constrain(model, json.loads(json.dumps(rsto.constraints(source))))
    assert geometry(model) == geometry(source)
    torch.testing.assert_close(model.state_dict(), source.state_dict(), rtol=0, atol=0)


def test_names_carry_over_to_and_from_a_model_that_peft_wraps():
    source = rsto.constrain(gpt(), "*.c_attn.weight", rsto.Sphere(radius=None))
    wrapped = rsto.constrain(lora(gpt()), rsto.constraints(source))
    assert geometry(rsto.constrain(gpt(), rsto.constraints(wrapped))) == geometry(source)


class Finetuned(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.backbone, self.head = nn.Linear(3, 3), rsto.nn.OrthogonalLinear(3, 2, bias=False)

    def training_step(self, batch):
        return self.head(self.backbone(batch)).square().mean()

    def configure_optimizers(self):
        group = {"params": self.head.parameters(), "manifold": rsto.Stiefel()}
        return rsto.RProxSGD([group], lr=0.01, prox=rsto.L1(0.01))


@pytest.mark.filterwarnings("ignore")
def test_lightnings_finetuning_resumes_with_weights_only(tmp_path, device):
    def fit(epochs, **resume):
        trainer = lightning.Trainer(
            max_epochs=epochs,
            callbacks=[lightning.pytorch.callbacks.BackboneFinetuning(1)],
            accelerator=device.type,
            devices=1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
        )
        trainer.fit(Finetuned(), torch.utils.data.DataLoader(torch.randn(2, 3)), **resume)
        return trainer

    fit(2).save_checkpoint(file := tmp_path / "last.ckpt")
    assert fit(3, ckpt_path=file, weights_only=True).global_step == 6
