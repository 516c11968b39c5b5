"""The callbacks in Hugging Face's Trainer and in LightningCLI, through a resume."""

import json
import sys
import warnings
from pathlib import Path

import lightning
import pytest
import torch
import transformers as hf
from lightning.pytorch.callbacks import EMAWeightAveraging, StochasticWeightAveraging
from lightning.pytorch.cli import LightningCLI
from torch import nn
from torch.utils.data import DataLoader

import rsto_torch as rsto
from tests.monitor.support import read
from tests.nn.test_hidden import gpt2
from tests.optim.kit import assert_same, drift


@pytest.fixture(autouse=True)
def in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")


def trainer_of(folder, constrain=rsto.constrain_hidden, ours=True):
    torch.manual_seed(0)
    data = [{"input_ids": row, "labels": row} for row in torch.randint(30, (24, 8))]
    sizes = dict(max_steps=6, save_steps=3, per_device_train_batch_size=4, weight_decay=0.1)
    place = dict(use_cpu=data[0]["labels"].is_cpu, dataloader_pin_memory=False)
    arguments = hf.TrainingArguments(folder, report_to="tensorboard", **place, **sizes)
    chosen = (rsto.RiemannianMuon, {"total_steps": 6}) if ours else None
    callbacks = [rsto.callbacks.TrainerCallback(every=1)]
    options = dict(train_dataset=data, optimizer_cls_and_kwargs=chosen, callbacks=callbacks)
    return hf.Trainer(constrain(gpt2()), arguments, **options)


def test_the_trainer_logs_saves_and_resumes():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(constrain|weight_decay)")
        (whole := trainer_of("whole")).train()
        tags = read(*Path("whole/runs").iterdir())
        (resumed := trainer_of("whole")).train("whole/checkpoint-3")
    assert_same(resumed.model.state_dict(), whole.model.state_dict())
    saved = json.loads(Path("whole/checkpoint-6/constraints.json").read_text())
    assert saved == rsto.constraints(whole.model) and len(saved) == 8
    assert "train/train_loss" in tags
    assert set(tags["manifold_distance/transformer.h.0.mlp.c_fc.weight"]) == set(range(1, 7))


@pytest.mark.filterwarnings("ignore:.*(found no constrained|replaced by a plain)")
def test_a_constraint_that_vanishes_in_the_trainer_is_reported():
    layer = (trainer := trainer_of("out")).model.transformer.h[0].mlp.c_fc
    layer.weight = nn.Parameter(layer.weight.detach())
    with pytest.warns(UserWarning, match="c_fc.weight', were constrained and no longer are"):
        trainer.train()


def test_the_trainers_own_optimizer_is_reported():
    with pytest.warns(UserWarning, match="8 constrained weight.* in no optimizer of rsto_torch"):
        trainer_of("out", ours=False).train()


class Module(lightning.LightningModule):
    def __init__(self, constrained: bool = True):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 4))
        self.drifts = []
        if constrained:
            rsto.constrain_hidden(self, rsto.Stiefel())

    def training_step(self, batch, index):
        return (self.layers(batch) - batch).square().mean()

    def validation_step(self, batch, index):
        self.drifts.append(drift(self) if rsto.constraints(self) else 0)

    def train_dataloader(self):
        return DataLoader(torch.arange(48.0).square().sin().view(12, 4), 4)

    val_dataloader = train_dataloader


def fit(device, epochs, *more):
    arguments = [
        *("fit", f"--trainer.max_epochs={epochs}", "--trainer.enable_progress_bar=false"),
        *(f"--trainer.accelerator={device.type}", "--trainer.devices=1"),
        "--trainer.callbacks+=rsto_torch.callbacks.LightningCallback",
        "--trainer.callbacks.every=1",
        *("--optimizer=rsto_torch.RiemannianMuon", "--optimizer.total_steps=12"),
        *("--optimizer.decoupled_weight_decay=true", "--optimizer.precision=full", *more),
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["cli"])
        return LightningCLI(Module, args=arguments, seed_everything_default=0).model


def test_lightning_builds_it_from_a_config_logs_and_resumes(device):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*constrain")
        fit(device, 2)
        (saved,) = Path("lightning_logs/version_0/checkpoints").iterdir()
        assert_same(
            fit(device, 4, f"--ckpt_path={saved}").state_dict(), fit(device, 4).state_dict()
        )
    assert set(read("lightning_logs/version_0")["manifold_distance/layers.0.weight"]) == {
        *range(1, 7)
    }


@pytest.mark.parametrize(
    "averaging", [lambda: EMAWeightAveraging(decay=0.8), lambda: StochasticWeightAveraging(0.2, 1)]
)
def test_lightning_reprojects_averaged_weights(averaging, device):
    class Trained(Module):
        def configure_optimizers(self):
            return rsto.RiemannianMuon(self.parameters(), 0.2)

    drifts = []
    for callbacks in ([], [rsto.callbacks.LightningCallback()]):
        options = dict(max_epochs=4, enable_progress_bar=False, callbacks=[*callbacks, averaging()])
        (trainer := lightning.Trainer(accelerator=device.type, devices=1, **options)).fit(
            model := Trained()
        )
        saved = Module()
        saved.load_state_dict(
            torch.load(trainer.checkpoint_callback.best_model_path, weights_only=False)[
                "state_dict"
            ]
        )
        drifts.append(max(drift(model), drift(saved), *model.drifts))
    assert drifts[0] > 1e-3 and drifts[1] < 1e-5
