"""Each example runs on a tiny model, writes to TensorBoard, and prints ours beside its baseline."""

import math
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from transformers import ByT5Tokenizer, GPT2Config, GPT2LMHeadModel

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def numbers(script, *arguments):
        """Those that it prints after each label."""
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments), "--logs", str(tmp_path)])
        runpy.run_path(str(EXAMPLES / script), run_name="__main__")
        assert list((tmp_path / "rsto").rglob("events.out.tfevents.*"))
        lines = (line.partition(": ") for line in capsys.readouterr().out.splitlines())
        found = {label: re.findall(r"\d+\.?\d*|nan|inf", rest) for label, _, rest in lines}
        return {label: list(map(float, values)) for label, values in found.items()}

    return numbers


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """The options that name a tiny GPT-2 on bytes, and a text."""
    folder = tmp_path_factory.mktemp("model")
    sizes = dict(vocab_size=384, n_positions=64, n_embd=16, n_layer=2, n_head=2)
    torch.manual_seed(0)
    GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)).save_pretrained(folder)
    ByT5Tokenizer().save_pretrained(folder)
    (folder / "text.txt").write_text("the quick brown fox jumps over the lazy dog. " * 200)
    return "--model", folder, "--text", folder / "text.txt"


def test_quantize(run, model):
    found = run("quantize.py", *model, "--steps", 2)
    assert len(found) == 5
    for perplexity, *_ in found.values():
        assert perplexity == pytest.approx(found["not quantised"][0], 0.05)


def test_without_rounding_the_rotations_change_nothing(model):
    names = runpy.run_path(str(EXAMPLES / "quantize.py"))
    names["quantized"].__globals__["rounded"] = lambda x: x
    original, tokens = GPT2LMHeadModel.from_pretrained(model[1]).eval(), torch.randint(384, (2, 9))
    for parameter in original.parameters():  # so that the norms have gains and biases
        parameter.data += 0.2 * torch.randn_like(parameter)
    original.save_pretrained(other := model[1] / "other")
    turned, _ = names["quantized"](names["parser"].parse_args(["--model", str(other)]), "random")
    for training in False, True:
        with torch.set_grad_enabled(training):
            torch.testing.assert_close(
                turned(tokens).logits, original(tokens).logits, rtol=0, atol=1e-4
            )


def test_sparse_autoencoder(run, model):
    found = run("sparse_autoencoder.py", *model, "--steps", 60, "--active", 8)
    assert len(found) == 3 and found["RiemannianMuon, defaults"][0] < 30


def test_adapters(run, model):
    found = run("adapters.py", *model, "--steps", 5, "--seeds", 1)
    assert found["RiemannianMuon, defaults"][0] < math.log(384) > found["AdamW, lr 0.005"][0]


def test_certified_classifier(run, tmp_path):
    y = np.arange(40) % 2
    x = np.repeat(255 * y, 784).reshape(-1, 28, 28)
    np.savez(tmp_path / "images.npz", x=x, y=y, x_test=x, y_test=y)
    found = run(
        "certified_classifier.py", "--data", tmp_path / "images.npz", "--steps", 20, "--width", 2
    )
    assert len(found) == 2 and all(0.9 < bound < 1.01 for _, _, bound, _ in found.values())
    assert found["RiemannianMuon, defaults"][:2] == [100, 100]


def test_eeg_network_in_volts(run, tmp_path):
    y, signals = np.array(["left", "right"] * 20), np.random.default_rng(0).normal(size=(40, 4, 50))
    signals[::2, 0] *= 3
    x = 1e-12 * signals @ signals.transpose(0, 2, 1)
    np.savez(tmp_path / "eeg.npz", x=x, y=y, x_test=x[::-1], y_test=y[::-1])
    found = run("eeg_network.py", tmp_path / "eeg.npz", "--steps", 60, "--seeds", 1)
    assert len(found) == 3 and found["RiemannianMuon, defaults"][0] == 100
