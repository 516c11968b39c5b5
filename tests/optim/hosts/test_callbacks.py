"""The callbacks in Hugging Face's Trainer and in LightningCLI, through a resume."""

import copy
import json
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import lightning
import pytest
import torch
import transformers as hf
from lightning.pytorch.callbacks import (
    EMAWeightAveraging,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from lightning.pytorch.cli import LightningCLI
from torch import nn
from torch.utils.data import DataLoader

import rsto_torch as rsto
from tests.devices import placed
from tests.monitor.support import read
from tests.nn.test_hidden import gpt2
from tests.nn.test_records import Own
from tests.optim.kit import assert_same, drift
from tests.test_slots import geometry


@pytest.fixture(autouse=True)
def in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")


MUON, ADAM = (rsto.RiemannianMuon, {"total_steps": 6}), (rsto.RiemannianAdam, {"lr": 0.05})
no_warning_of_ours = pytest.mark.filterwarnings("error:.*(constrain|geometry)")
# An optimizer that is built before the constraints are back rightly says that it has none.
none_once_built = pytest.mark.filterwarnings("error:(?!.*found no).*(constrain|geometry)")


def trainer_of(folder, model=None, chosen=MUON, settings=None, **options):
    """``chosen`` is a class and its keywords, or an optimizer."""
    torch.manual_seed(0)
    data = [{"input_ids": row, "labels": row} for row in torch.randint(30, (24, 8))]
    sizes = dict(max_steps=6, save_steps=3, per_device_train_batch_size=4, report_to="none")
    place = dict(use_cpu=data[0]["labels"].is_cpu, dataloader_pin_memory=False)
    arguments = hf.TrainingArguments(folder, **place, **sizes | (settings or {}))
    if isinstance(chosen, torch.optim.Optimizer):
        options.update(optimizers=(chosen, None))
    else:
        options.update(optimizer_cls_and_kwargs=chosen)
    if model is None and "model_init" not in options:
        model = rsto.constrain_hidden(gpt2())
    options.setdefault("callbacks", [rsto.callbacks.TrainerCallback(every=1)])
    return hf.Trainer(model, arguments, train_dataset=data, **options)


def test_the_trainer_logs_saves_and_resumes():
    settings = dict(report_to="tensorboard", weight_decay=0.1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(constrain|weight_decay)")
        (whole := trainer_of("whole", settings=settings)).train()
        assert len(list(Path("whole/runs").rglob("events.*"))) == 1
        tags = read(*Path("whole/runs").iterdir())
        (resumed := trainer_of("whole", settings=settings)).train("whole/checkpoint-3")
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


def test_pictures_go_into_the_one_file_of_a_writer_whose_callback_is_later():
    chosen = rsto.RProxSGD, {"lr": 0.01, "prox": rsto.L1(0.01)}
    callbacks = [rsto.callbacks.TrainerCallback(), hf.integrations.TensorBoardCallback()]
    trainer_of("out", orthonormal(), chosen, callbacks=callbacks).train()
    (file,) = Path("out/runs").rglob("events.*")
    assert {*next(iter(read(file.parent, "image").values()))} == {1, 6}


class OnCopies(torch.optim.Optimizer):
    """Like DeepSpeed's, it holds none of the model's own parameters."""

    def __init__(self, model):
        self.weights = list(model.parameters())
        super().__init__([p.detach().clone() for p in self.weights], {"lr": 0.1})

    def step(self, closure):
        for weight in self.weights:
            weight.data -= 0.1 * weight.grad.sign()


def orthonormal():
    torch.manual_seed(0)
    return rsto.constrain_hidden(gpt2(), rsto.Stiefel())


@no_warning_of_ours
def test_an_optimizer_that_no_hook_sees_is_judged_by_the_distance():
    with pytest.raises(RuntimeError, match="has left the .* no optimizer of rsto_torch"):
        trainer_of("out", model := orthonormal(), OnCopies(model)).train()
    trainer_of("out", model := rsto.constrain_hidden(gpt2()), OnCopies(model)).train()


def load(folder="saved"):
    return placed(hf.GPT2LMHeadModel.from_pretrained(folder))


@none_once_built
@pytest.mark.parametrize("way", ["class", "optimizer", "model_init", "added"])
def test_the_trainer_puts_back_what_a_model_was_saved_with(way):
    trainer_of("out", source := orthonormal()).save_model("saved")
    model, options = (None, {"model_init": lambda: load()}) if way == "model_init" else (load(), {})
    chosen = rsto.RiemannianAdam(model.parameters(), 0.05) if way == "optimizer" else ADAM
    trainer = trainer_of("out", model, chosen, **options)
    if way == "added":
        trainer = trainer_of("out", load(), chosen, callbacks=[])
        trainer.add_callback(rsto.callbacks.TrainerCallback)
    trainer.train()
    assert rsto.constraints(trainer.model) == rsto.constraints(source)
    assert drift(trainer.model) < 1e-5


@pytest.mark.filterwarnings("ignore:.*found no constrained")
def test_an_optimizer_that_was_given_plain_parameters_takes_the_steps_of_constrained_ones():
    rsto.constrain_hidden(gpt2()).save_pretrained("saved")
    for model in (models := [load(), rsto.constrain(load())]):
        trainer_of("out", model, rsto.RiemannianMuon(model.parameters(), total_steps=6)).train()
    assert_same(*(model.state_dict() for model in models))


@pytest.mark.filterwarnings("ignore:.*found no constrained")
def test_an_optimizer_that_has_chosen_the_steps_of_plain_weights_is_refused():
    orthonormal().save_pretrained("saved")
    optimizer = rsto.RiemannianMuon.for_model(model := load())
    with pytest.raises(ValueError, match=r"rsto.constrain\(model\) before building the optimizer"):
        trainer_of("out", model, optimizer)


@no_warning_of_ours
@pytest.mark.parametrize("lacks", ["nothing", "the record", "the file"])
def test_a_plain_model_resumes_with_the_checkpoints_constraints(lacks):
    (whole := trainer_of("whole", orthonormal())).train()
    if lacks == "the record":  # as before there were any
        config = json.loads((file := Path("whole/checkpoint-3/config.json")).read_text())
        del config["rsto_constraints"]
        file.write_text(json.dumps(config))
        assert geometry(rsto.constrain(load(file.parent))) == geometry(whole.model)
    elif lacks == "the file":
        Path("whole/checkpoint-3/constraints.json").unlink()
    (resumed := trainer_of("elsewhere", gpt2())).train("whole/checkpoint-3")
    assert_same(resumed.model.state_dict(), whole.model.state_dict())


@pytest.mark.filterwarnings("ignore:.*found no constrained")
def test_weights_that_have_left_their_recorded_manifold_are_not_moved_unasked():
    orthonormal().save_pretrained("saved")
    (model := load()).transformer.h[1].mlp.c_fc.weight.data.mul_(2)
    before, trainer = copy.deepcopy(model.state_dict()), trainer_of("out", model, ADAM)
    with pytest.raises(ValueError, match="h.1.mlp.c_fc.weight' was saved with a constraint"):
        trainer.train()
    assert_same(model.state_dict(), before)
    trainer_of("out", rsto.constrain(model, {}), ADAM).train()
    assert not rsto.constraints(model)


def test_the_trainer_leaves_a_dropped_constraint_and_those_of_another_model():
    source = rsto.constrain_hidden(gpt2())
    assert not rsto.constraints(trainer_of("out", placed(type(source)(source.config))).model)
    source.save_pretrained("saved")
    for model in (copy.deepcopy(source), rsto.constrain(load()), source):
        layer = model.transformer.h[0].mlp.c_fc
        layer.weight = nn.Parameter(layer.weight.detach())
        assert len(rsto.constraints(trainer_of("out", model).model)) == 7


def test_the_trainer_goes_on_with_a_manifold_of_the_users():
    def trainer():
        torch.manual_seed(0)
        model = rsto.constrain_hidden(rsto.constrain(gpt2(), "*.wpe.weight", Own()))
        return trainer_of("out", model)

    (whole := trainer()).train()
    (resumed := trainer()).train("out/checkpoint-3")
    assert_same(resumed.model.state_dict(), whole.model.state_dict())
    saved = json.loads(Path("out/checkpoint-6/constraints.json").read_text())
    assert len(rsto.constraints(rsto.constrain(load("out/checkpoint-6"), saved))) == 8


def test_a_checkpoint_has_its_constraints_when_it_is_pushed(monkeypatch):
    trainer, pushed = trainer_of("out"), []

    def upload_folder(folder_path, **_):
        pushed.append((Path(folder_path) / "constraints.json").is_file())
        return SimpleNamespace(done=lambda: True)

    hub = SimpleNamespace(upload_folder=upload_folder)
    monkeypatch.setattr(sys.modules[hf.Trainer.__module__], "hf_api", lambda: hub)
    trainer.push_in_progress = trainer.hub_model_id = None
    trainer.args.push_to_hub, trainer.args.hub_strategy = True, "checkpoint"
    trainer.train()
    assert pushed[1::2] == [True, True]
    assert geometry(rsto.constrain(load("out"))) == geometry(trainer.model)


class Planned(rsto.RiemannianAdam):
    total_steps = 7


@pytest.mark.parametrize(
    ("settings", "chosen", "words"),
    [
        ({"learning_rate": 1e-4}, MUON, "learning_rate=0.0001 in TrainingArguments never"),
        ({"learning_rate": 1e-4}, ADAM, "learning_rate=0.0001"),
        ({"adam_beta1": 0.8, "adam_beta2": 0.98}, MUON, "(?s)adam_beta1=0.8.*adam_beta2=0.98"),
        ({"adam_epsilon": 1e-6}, MUON, "adam_epsilon=1e-06.* eps"),
        ({"weight_decay": 0.1}, None, "weight_decay=0.1 in TrainingArguments"),
        ({}, (rsto.RiemannianAdam, {"weight_decay": 0.1}), "0.1 in optimizer_cls_and_kwargs"),
        ({}, (Planned, {}), "total_steps=7, but the trainer will take 6 steps"),
    ],
)
def test_a_setting_that_the_optimizer_would_never_see_is_refused(settings, chosen, words):
    before = copy.deepcopy((model := orthonormal()).state_dict())
    trainer = trainer_of("out", model, chosen or rsto.RiemannianAdam(model.parameters()), settings)
    with pytest.raises(ValueError, match=words):
        trainer.train()
    assert_same(model.state_dict(), before)


def test_a_setting_that_the_optimizer_has_too_is_taken():
    settings = dict(learning_rate=1e-3, adam_beta2=0.98, adam_epsilon=1e-6, weight_decay=0.1)
    settings.update(warmup_steps=2, max_steps=7)
    chosen = Planned, dict(lr=1e-3, betas=(0.9, 0.98), eps=1e-6, weight_decay=0.1)
    trainer_of("out", orthonormal(), chosen, settings).train()
    assert (
        trainer_of("out", orthonormal(), chosen, settings).train("out/checkpoint-6").global_step
        == 7
    )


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
        assert len(list(Path("lightning_logs/version_0").glob("events.*"))) == 1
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


class Trained(Module):
    def configure_optimizers(self):
        return rsto.RiemannianAdam(self.parameters(), 0.1)


def lightning_trainer(device, epochs, *callbacks, **options):
    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    options = dict.fromkeys(quiet, False) | dict(accelerator=device.type, devices=1) | options
    callbacks = [rsto.callbacks.LightningCallback(), *callbacks]
    return lightning.Trainer(max_epochs=epochs, callbacks=callbacks, **options)


def test_neither_validating_nor_resuming_changes_the_average(device):
    def run(epochs, *savers, resume=None, **options):
        averaging = EMAWeightAveraging(decay=0.8)
        trainer = lightning_trainer(device, epochs, *savers, averaging, **options)
        trainer.fit(model := Trained(), ckpt_path=resume)
        return model.state_dict()

    unbroken = run(4, limit_val_batches=0)
    assert_same(run(4), unbroken)
    run(2, ModelCheckpoint(".", "middle"), enable_checkpointing=True)
    assert_same(run(4, resume="middle.ckpt"), unbroken)


@no_warning_of_ours
@pytest.mark.parametrize("weights_only", [False, True])
def test_lightnings_checkpoints_carry_the_constraints(weights_only, device):
    (trainer := lightning_trainer(device, 1)).fit(source := Trained())
    trainer.save_checkpoint("last.ckpt", weights_only)
    loaded = Trained.load_from_checkpoint("last.ckpt", constrained=False, weights_only=True)
    assert geometry(rsto.constrain(copy.deepcopy(loaded))) == geometry(source)
    lightning_trainer(device, 1).fit(loaded)
    assert geometry(loaded) == geometry(source) and drift(loaded) < 1e-5
    with pytest.raises(ValueError, match="no recorded constraints"):
        rsto.constrain(Trained(constrained=False))
    if not weights_only:
        lightning_trainer(device, 2).fit(resumed := Trained(False), ckpt_path="last.ckpt")
        lightning_trainer(device, 2).fit(unbroken := Trained())
        assert_same(resumed.state_dict(), unbroken.state_dict())


@none_once_built
@pytest.mark.parametrize("built_in", ["__init__", "setup"])
def test_lightning_puts_back_those_of_a_hugging_face_model(built_in, device):
    class Language(lightning.LightningModule):
        def setup(self, stage):
            self.network = getattr(self, "network", None) or load()

        def training_step(self, batch, index):
            return self.network(batch, labels=batch).loss

        configure_optimizers = Trained.configure_optimizers

    (source := orthonormal()).save_pretrained("saved")
    module = Language()
    if built_in == "__init__":
        module.network = load()
    lightning_trainer(device, 1).fit(module, DataLoader(torch.arange(24).view(3, 8)))
    assert geometry(module.network) == geometry(source) and drift(module) < 1e-5
