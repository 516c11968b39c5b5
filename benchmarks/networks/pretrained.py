"""Pretrained models, each with new data to learn and old data that it should not forget."""

import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.data import mnist
from benchmarks.networks.tasks import adapters, autoencoder, text

LENGTH, RESNET = 32, "microsoft/resnet-50"
Loss = Callable[[nn.Module, Any], Tensor]


class Job(NamedTuple):
    """A model without dropout, and its batches in a fixed random order."""

    model: nn.Module
    new: list[Any]
    loss: Loss
    old: list[Any]
    old_loss: Loss


def _model(kind: Any, name: str, quick: bool, **tiny: Any) -> Any:
    import transformers

    torch.manual_seed(0)
    if not quick:
        return kind.from_pretrained(name).eval()
    sizes = dict(hidden_size=16, num_hidden_layers=1, num_attention_heads=2)
    family = {autoencoder.MODEL: "bert", adapters.MODEL: "gpt2", RESNET: "resnet"}.get(
        name, "dinov2"
    )
    return kind.from_config(transformers.AutoConfig.for_model(family, **sizes, **tiny)).eval()


def _windows(words: str, name: str, batch: int, quick: bool) -> list[Tensor]:
    from transformers import AutoTokenizer

    if quick:
        tokens = list(words[:20_000].encode())
    else:
        tokens = AutoTokenizer.from_pretrained(name)(words, verbose=False)["input_ids"]
    windows = torch.tensor(tokens).unfold(0, LENGTH, LENGTH)
    return list(windows[torch.randperm(len(windows))].split(batch)[:-1])


def _matching(model: nn.Module, windows: Tensor) -> Tensor:
    """Find each window's second half, among the batch's, by its first."""
    halves = model(torch.cat(windows.chunk(2, 1)))[0].mean(1)
    first, second = nn.functional.normalize(halves).chunk(2)
    return nn.functional.cross_entropy(20 * first @ second.T, torch.arange(len(windows)))


def minilm(quick: bool) -> Job:
    """It learns to match the halves of windows of Python source. The old data are prose."""
    from transformers import AutoModel

    model = _model(AutoModel, autoencoder.MODEL, quick, vocab_size=256, intermediate_size=16)
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("[a-f]*.py"))
    source = "".join(file.read_text("utf-8") for file in files)
    new, old = (_windows(each, autoencoder.MODEL, 16, quick) for each in (source, text.text()))
    return Job(model, new, _matching, old[:20], _matching)


def _next_token(model: nn.Module, windows: Tensor) -> Tensor:
    logits = model(windows[:, :-1]).logits
    return nn.functional.cross_entropy(logits.flatten(0, 1), windows[:, 1:].flatten())


def distilgpt2(quick: bool) -> Job:
    """It learns Python's help topics. The old data are text that it wrote before."""
    from transformers import AutoModelForCausalLM

    tiny = dict(vocab_size=256, bos_token_id=0, eos_token_id=0)
    model = _model(AutoModelForCausalLM, adapters.MODEL, quick, **tiny)
    new = _windows(text.text(), adapters.MODEL, 4, quick)
    starts = torch.full((8 if quick else 48, 1), model.config.bos_token_id)
    lengths = dict(min_length=LENGTH, max_length=LENGTH, pad_token_id=0)
    old = model.generate(starts, attention_mask=starts >= 0, do_sample=True, top_k=0, **lengths)
    return Job(model, new, _next_token, list(old.split(4)), _next_token)


class _Classifier(nn.Module):
    """A new linear head on the pooled features."""

    def __init__(self, body: Any, width: int) -> None:
        super().__init__()
        self.body, self.head = body, nn.Linear(width, 10)

    def features(self, images: Tensor) -> Tensor:
        return self.body((images - 0.45) / 0.225).pooler_output.flatten(1)


def _digit_loss(model: Any, batch: tuple[Tensor, Tensor]) -> Tensor:
    images = nn.functional.interpolate(batch[0][:, None], size=56, mode="bilinear")
    logits = model.head(model.features(images.expand(-1, 3, -1, -1)))
    return nn.functional.cross_entropy(logits, batch[1])


def _feature_loss(model: Any, batch: tuple[Tensor, Tensor]) -> Tensor:
    return 1 - nn.functional.cosine_similarity(model.features(batch[0]), batch[1]).mean()


def _on_digits(body: Any, width: int) -> Job:
    """It learns digits. On crops of photographs, the loss is the drift of its features."""
    from sklearn.datasets import load_sample_images

    model = _Classifier(body, width).eval()
    data = mnist(None)
    order = torch.randperm(len(data["x"]))
    images, labels = torch.tensor(data["x"])[order] / 255, torch.tensor(data["y"])[order]
    photographs = torch.stack(list(map(torch.tensor, load_sample_images().images))) / 255
    crops = photographs.unfold(1, 112, 112).unfold(2, 112, 112).flatten(0, 2)
    with torch.no_grad():
        old = [(batch, model.features(batch)) for batch in crops.split(10)]
    new = list(zip(images.split(16), labels.split(16), strict=True))
    return Job(model, new, _digit_loss, old, _feature_loss)


def dinov2(quick: bool) -> Job:
    """A vision transformer, on digits."""
    from transformers import AutoModel

    body = _model(AutoModel, "facebook/dinov2-small", quick)
    return _on_digits(body, body.config.hidden_size)


def resnet(quick: bool) -> Job:
    """A convolutional network, on digits. Its batch norms keep their statistics."""
    from transformers import AutoModel

    body = _model(AutoModel, RESNET, quick, embedding_size=4, hidden_sizes=[16], depths=[1])
    return _on_digits(body, body.config.hidden_sizes[-1])


JOBS = {"MiniLM": minilm, "distilgpt2": distilgpt2, "DINOv2": dinov2, "ResNet-50": resnet}
