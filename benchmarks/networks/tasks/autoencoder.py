"""A top-k sparse autoencoder, with a dictionary of unit vectors, on MiniLM's activations."""

from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.networks.task import Task, UnitRows
from benchmarks.networks.tasks import text

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
LAYERS, LENGTH, ACTIVE = 3, 64, 16


class Autoencoder(nn.Module):
    """Twice as many latents as inputs. The encoder starts as the dictionary."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.encoder, self.dictionary = nn.Linear(width, 2 * width), UnitRows(width, 2 * width)
        self.encoder.weight.data.copy_(self.dictionary.weight)
        self.bias = nn.Parameter(torch.zeros(width))

    def forward(self, x: Tensor) -> Tensor:
        values, chosen = self.encoder(x - self.bias).topk(ACTIVE, sorted=False)
        return self.bias + nn.functional.embedding_bag(
            chosen, self.dictionary.weight, mode="sum", per_sample_weights=values.relu()
        )


@torch.no_grad()
def _activations(quick: bool) -> Tensor:
    """The output of the third layer, by window and token."""
    from transformers import AutoModel, AutoTokenizer, BertConfig, BertModel

    if quick:
        torch.manual_seed(0)
        sizes = {"hidden_size": 16, "num_attention_heads": 2, "intermediate_size": 16}
        model = BertModel(BertConfig(vocab_size=256, num_hidden_layers=1, **sizes))
        tokens = list(text.text().encode())[: 20 * LENGTH]
    else:
        model = AutoModel.from_pretrained(MODEL)
        model.encoder.layer = model.encoder.layer[:LAYERS]
        tokens = AutoTokenizer.from_pretrained(MODEL)(text.text(), verbose=False)["input_ids"]
    windows = torch.tensor(tokens).unfold(0, LENGTH, LENGTH)
    order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))
    return torch.cat([model.eval()(part)[0] for part in windows[order[:640]].split(32)])


def _unexplained(output: Tensor, target: Tensor) -> Tensor:
    """The share of the variance in percent, since the data have a mean square of 1."""
    return 100 * nn.functional.mse_loss(output, target)


def sparse_autoencoder(path: Path | None, quick: bool) -> Task:
    """A tenth of the windows validates, and as many test."""
    text.refuse(path)
    windows = _activations(quick)
    held = len(windows) // 10
    parts = [part.flatten(0, 1) for part in windows.split([len(windows) - 2 * held, held, held])]
    centre = parts[0].mean(0)
    train, validation, test = (((x - centre) / (parts[0] - centre).std(),) * 2 for x in parts)
    return Task(
        data=text.NAME + (", a tiny random BERT" if quick else ", through MiniLM"),
        model=lambda: Autoencoder(windows.shape[2]),
        folds=[(train, validation)],
        test=test,
        metric="unexplained variance, %",
        loss=nn.functional.mse_loss,
        quality=_unexplained,
        batch_size=256,
        gradients=8 if quick else 1000,
    )
