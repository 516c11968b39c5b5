"""The same small CNN in a plain loop and under Lightning, and Hugging Face's Trainer."""

import re
import warnings
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import BackboneFinetuning, BaseFinetuning, ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.utils.data import DataLoader

import rsto_torch as rsto
from tests.devices import CPU
from tests.optim.kit import PAIRED, Run, assert_same, build, cnn, drift

GUIDES = Path(__file__).parents[3] / "docs" / "guides"
PAGE = (GUIDES / "variance-reduction.md").read_text()


@pytest.fixture(autouse=True)
def in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")


class Module(lightning.LightningModule):
    """A `Run`, with Lightning as its loop."""

    def __init__(self, run):
        super().__init__()
        self.run, self.network = run, run.model

    def training_step(self, batch, index):
        return self.run.loss(batch)

    def configure_optimizers(self):
        return self.run.optimizer


def fit(module, steps, batches=None, resume=None, **options):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    device = next(module.parameters()).device
    options = quiet | dict(accelerator=device.type, devices=1) | options
    trainer = lightning.Trainer(max_steps=steps, enable_model_summary=False, **options)
    # With its own generator, the loader does not draw from the one that dropout uses.
    loader = DataLoader(batches or module.run.batches, None, generator=torch.Generator())
    trainer.fit(module, loader, ckpt_path=resume)
    if device != CPU:  # Lightning ends by moving the weights and their state to the host
        module.to(device)
        module.run.optimizer.load_state_dict(module.run.optimizer.state_dict())
    return trainer


@pytest.mark.parametrize("name", [*PAIRED, "RiemannianMuon"])
def test_a_cnn_learns_in_a_plain_loop_and_takes_the_same_steps_under_lightning(name):
    before = Run(name, cnn).full()
    plain = Run(name, cnn, lr=0.1).train(12)
    run = Run(name, cnn, lr=0.1)
    fit(Module(run), 12)
    assert_same(run.state(), plain.state())
    assert run.full() < 0.5 * before and drift(run.model) < 1e-6


def test_a_lightning_modules_own_buffer_advances_once():
    class Counting(Module):
        def training_step(self, batch, index):
            self.calls += 1
            return super().training_step(batch, index)

    module = Counting(Run("RSRM", model=None))
    module.register_buffer("calls", torch.zeros(()))
    fit(module, 3)
    assert module.calls == 3


@pytest.mark.parametrize("name", [*PAIRED, "RiemannianAdam"])
def test_lightning_resumes_in_mid_period(name):
    options = {"period": 3} if name in PAIRED[1:] else {}
    saver = ModelCheckpoint(".", "last")
    fit(Module(Run(name, **options)), -1, max_epochs=1, enable_checkpointing=True, callbacks=saver)
    run = Run(name, seed=1, **options)
    fit(Module(run), -1, resume="last.ckpt", max_epochs=2)
    assert_same(run.state(), Run(name, **options).train(8).state())


def halves(run):
    return [half for x, y in run.batches for half in zip(x.chunk(2), y.chunk(2), strict=True)]


@pytest.mark.parametrize("name", ["RSGD", "RiemannianAdam", "one_pass"])
def test_lightnings_accumulation_gives_the_step_of_the_joined_batch(name):
    run = Run(name, dtype=torch.float64)
    fit(Module(run), 5, halves(run), accumulate_grad_batches=2)
    assert_same(run.state(), Run(name, dtype=torch.float64).train(5).state(), 1e-12)


@pytest.mark.parametrize("name", PAIRED)
def test_lightnings_accumulation_is_refused_for_two_gradients(name):
    with pytest.raises(ValueError, match="accumulate_grad_batches=4"):
        fit(Module(Run(name)), 2, accumulate_grad_batches=4)


class Clipping(Module):
    def configure_gradient_clipping(self, optimizer, **_):
        self.clip_gradients(optimizer, 1.0)


@pytest.mark.parametrize("name", PAIRED)
def test_lightnings_clipping_is_refused_for_two_gradients(name):
    with pytest.raises(ValueError, match="gradient_clip_val=1.*max_grad_norm"):
        fit(Module(run := Run(name)), 2, gradient_clip_val=1)
    assert_same(run.state(), Run(name).state())
    with pytest.raises(ValueError, match="configure_gradient_clipping.*max_grad_norm"):
        fit(Clipping(run), 2)


@pytest.mark.parametrize(("name", "limit"), [("RSGD", 1), ("one_pass", 1), ("RSVRG", 0)])
def test_lightning_may_clip_one_gradient_or_none(name, limit):
    fit(Module(run := Run(name)), 2, gradient_clip_val=limit)
    assert run.optimizer.steps == 2


class Manual(Module):
    def __init__(self, run, closure):
        super().__init__(run)
        self.automatic_optimization, self.closure = False, closure

    def training_step(self, batch, index):
        optimizer = self.optimizers()
        assert optimizer.state.keys() == self.run.optimizer.state.keys()

        def closure():
            optimizer.zero_grad()
            self.manual_backward(self.run.loss(batch))

        optimizer.step(closure if self.closure else closure())


@pytest.mark.parametrize(("name", "closure"), [("RSGD", False), ("RSGD", True), ("RSVRG", True)])
def test_manual_optimization(name, closure):
    fit(Manual(run := Run(name), closure), 6)
    assert_same(run.state(), Run(name).train(6).state())


def test_manual_optimization_without_a_closure_is_refused_for_two_gradients():
    with pytest.raises(ValueError, match="needs a closure"):
        fit(Manual(Run("RSRM"), closure=False), 2)


@pytest.mark.parametrize("name", ["RSGD", "RSRM", "RSVRG"])
def test_a_training_step_that_returns_none_skips_its_batch(name):
    class Choosy(Module):
        def training_step(self, batch, index):
            return self.run.loss(batch) if len(batch[0]) > 1 else None

    run = Run(name)
    skipped = (torch.zeros(1, 4), torch.zeros(1))
    fit(Choosy(run), 6, [skipped, *run.batches[:2], skipped, *run.batches[2:]])
    assert_same(run.state(), Run(name).train(4).state())


def test_lightnings_mixed_precision(device):
    def scaled():
        return [MixedPrecision("16-mixed", device.type, torch.amp.GradScaler(device.type, 256.0))]

    fit(Module(run := Run("RSVRG")), 6, precision="bf16-mixed")
    assert_same(run.state()["model"], Run("RSVRG").train(6).state()["model"], 2e-3)
    fit(Module(run := Run("RSGD")), 6, plugins=scaled())
    assert_same(run.state()["model"], Run("RSGD").train(6).state()["model"], 2e-4)
    with pytest.raises(RuntimeError, match="GradScaler inside the closure"):
        fit(Module(Run("RSVRG")), 2, plugins=scaled())


def block(title):
    pages = PAGE + (GUIDES / "trainers.md").read_text()
    return re.search(f'```python title="{title}"\n(.*?)```', pages, re.S)[1]


@pytest.mark.cpu_only  # the page's code names the CPU
def test_the_documented_recipes_train():
    names = {}
    for code in [*re.findall("```python\n(.*?)```", PAGE, re.S), block("train_lightning.py")]:
        exec(code, names)
    assert (names["optimizer"].steps, names["trainer"].optimizers[0].steps) == (4, 12)
    assert names["full"]() < 0.35 and drift(names["model"]) < 1e-6


def hugging_face(device, name=None, **arguments):
    """Run the documented script, with another optimizer if one is named."""
    names = {"torch": torch, "nn": nn, "rsto": rsto, "build": build}
    code = block("train_transformers.py").rpartition("trainer.train()")[0]
    code = code.replace("config))", "config), rsto.Stiefel())")
    code = code.replace("use_cpu=True", f"use_cpu={device == CPU}")
    if name is not None:
        given = f"optimizers=(build({name!r}, model.parameters()), None),"
        code = re.sub("optimizer_cls_and_kwargs=.*", given, code)
    torch.manual_seed(0)
    exec(code, names)
    model, tokens = names["model"], names["tokens"].to(device)
    before = model(tokens, labels=tokens).loss
    names["trainer"].train(**arguments)
    assert model(tokens, labels=tokens).loss < before and drift(model) < 1e-6
    return model.state_dict()


@pytest.mark.parametrize("name", [None, "RiemannianMuon", "one_pass"])
def test_hugging_faces_trainer_trains_and_resumes(name, device):
    unbroken = hugging_face(device, name)
    assert_same(hugging_face(device, name, resume_from_checkpoint="output/checkpoint-3"), unbroken)


def test_hugging_faces_trainer_is_told_that_two_gradients_need_a_closure(device):
    with pytest.raises(ValueError, match=r"(?s)needs a closure.*one_pass=True"):
        hugging_face(device, "RSRM")


class Finetuned(Module):
    """The head is trained first, and the backbone joins after an epoch."""

    def __init__(self, name, **options):
        def head(model):
            return model.head.parameters()

        super().__init__(Run(name, groups=head, **options))
        self.backbone = self.network.first


@pytest.mark.parametrize("name", PAIRED)
@pytest.mark.parametrize("way", ["callback", "callback with lr", "base", "base with lr"])
def test_a_finetuned_groups_lr_follows_the_automatic_step_unless_it_is_given(name, way):
    module, lr = Finetuned(name, lr="auto"), 0.25 if way.endswith("lr") else None
    optimizer = module.run.optimizer
    if way.startswith("base"):
        BaseFinetuning.unfreeze_and_add_param_group(module.backbone, optimizer, lr, 4.0)
    else:
        callback = BackboneFinetuning(1, backbone_initial_ratio_lr=0.25, backbone_initial_lr=lr)
        fit(module, -1, max_epochs=2, callbacks=callback)
    group = optimizer.param_groups[1]
    assert (group["lr"], group["auto_lr"]) == (0.25, lr is None)


@pytest.mark.parametrize(("lr", "automatic"), [(0.1, True), (0.02, False)])
def test_a_number_that_joins_an_automatic_optimizer_is_explained(lr, automatic):
    run = Run("RSRM", lr="auto", groups=lambda model: model.head.parameters())
    with pytest.warns(UserWarning, match="'auto_lr': True for a multiplier"):
        run.optimizer.add_param_group({"params": run.model.first.parameters(), "lr": lr})
    with warnings.catch_warnings(action="error"):
        group = {"params": run.model.second.parameters(), "lr": lr, "auto_lr": not automatic}
        run.optimizer.add_param_group(group)
    assert [g["auto_lr"] for g in run.optimizer.param_groups] == [True, automatic, not automatic]


@pytest.mark.parametrize("name", ["RProxSGD", "RProxSPB"])
def test_backbone_finetuning_with_a_penalty_resumes_from_weights_only(name):
    def run(epochs, resume=None):
        module, callbacks = Finetuned(name), [BackboneFinetuning(1), ModelCheckpoint(".", "last")]
        options = dict(max_epochs=epochs, enable_checkpointing=True, callbacks=callbacks)
        fit(module, -1, resume=resume, **options)
        return module.run.state()

    run(2)
    assert torch.load("last.ckpt", weights_only=True)["optimizer_states"]
    resumed = run(3, "last.ckpt")
    assert len(resumed["optimizer"]["param_groups"]) == 2
    assert resumed["optimizer"]["progress"]["steps"] == 12
