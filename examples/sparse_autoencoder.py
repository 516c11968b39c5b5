"""A TopK sparse autoencoder on a language model's activations, beside Adam with renormalising.

python examples/sparse_autoencoder.py [--model NAME] [--text FILE] [--device cuda]
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm, trange
from transformers import AutoModel, AutoTokenizer

import rsto_torch as rsto

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--model", default="distilbert/distilgpt2")
parser.add_argument("--text", type=Path, help="by default, Python's help topics")
parser.add_argument("--tokens", type=int, default=65_536, help="the most that are read")
parser.add_argument("--steps", type=int, default=600)
parser.add_argument("--active", type=int, default=32, help="the latents of each token")
parser.add_argument("--adam-lr", type=float, nargs="+", default=[2e-3, 3e-3], help="the baseline's")
parser.add_argument("--device", default="cpu")
parser.add_argument("--logs", default="runs/sparse_autoencoder")
WINDOW, BATCH = 64, 256


class Autoencoder(nn.Module):
    """Four latents for each input. The decoder's columns are the dictionary."""

    def __init__(self, width: int, active: int) -> None:
        super().__init__()
        self.encoder, self.decoder = nn.Linear(width, 4 * width), nn.Linear(4 * width, width)
        self.decoder.weight.data = nn.functional.normalize(self.decoder.weight.data, dim=0)
        self.encoder.weight.data = self.decoder.weight.data.T.contiguous()
        self.active = active

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        scores = self.encoder(x - self.decoder.bias)
        values, chosen = scores.topk(self.active, sorted=False)
        codes = torch.zeros_like(scores).scatter(1, chosen, values.relu())
        return self.decoder(codes), codes


@torch.no_grad()
def activations(options: argparse.Namespace) -> tuple[Tensor, Tensor]:
    """Those of the middle layer, centred and scaled: nine tenths to train on, and the rest."""
    text = options.text.read_text("utf-8") if options.text else "\n".join(topics.values())
    tokens = AutoTokenizer.from_pretrained(options.model)(text, verbose=False)["input_ids"]
    if len(tokens) < 10 * WINDOW:
        parser.error(f"The text has {len(tokens)} tokens. Give one of {10 * WINDOW} or more.")
    windows = torch.tensor(tokens).unfold(0, WINDOW, WINDOW)
    windows = windows[torch.randperm(len(windows))[: max(10, options.tokens // WINDOW)]]
    model = AutoModel.from_pretrained(options.model).to(options.device).eval()
    layer, parts = model.config.num_hidden_layers // 2, []
    for part in tqdm(windows.to(options.device).split(32), "activations"):
        # A window's first token has huge activations, which would be most of the variance.
        parts.append(model(part, output_hidden_states=True).hidden_states[layer][:, 1:].float())
    train, test = (
        part.flatten(0, 1) for part in torch.cat(parts).tensor_split([-len(windows) // 10])
    )
    scale = (train - (centre := train.mean(0))).std()
    return (train - centre) / scale, (test - centre) / scale


def train(data: Tensor, adam_lr: float | None, options: argparse.Namespace) -> Autoencoder:
    """By our optimizer, or with an ``adam_lr`` by the usual method."""
    torch.manual_seed(0)
    model, steps = Autoencoder(data.shape[1], options.active).to(data.device), options.steps
    if adam_lr is None:
        rsto.constrain(model, "decoder.weight", rsto.Sphere(dim=0))
        optimizer: torch.optim.Optimizer = rsto.RiemannianMuon(model, total_steps=steps)
    else:
        optimizer = torch.optim.Adam(model.parameters(), adam_lr, fused=True)
    name, weight = f"adam {adam_lr}" if adam_lr else "rsto", model.decoder.weight
    with SummaryWriter(f"{options.logs}/{name}") as writer:
        for step in trange(steps, desc=name):
            batch = data[torch.randint(len(data), (BATCH,))]
            optimizer.zero_grad()
            (loss := nn.functional.mse_loss(model(batch)[0], batch)).backward()
            if adam_lr:  # a warm-up, a linear decay, and no gradient along a column
                optimizer.param_groups[0]["lr"] = (
                    adam_lr * min(20 * (step + 1), steps - step) / steps
                )
                weight.grad -= weight.data * (weight.data * weight.grad).sum(0)
            optimizer.step()
            if adam_lr:
                weight.data /= weight.data.norm(dim=0)
            writer.add_scalar("loss", loss, step)
    return model


@torch.no_grad()
def scores(model: Autoencoder, seen: Tensor, test: Tensor) -> tuple[float, float]:
    """The share of the test variance that is unexplained, and that of latents that never fire."""
    errors = sum((model(part)[0] - part).square().sum() for part in test.split(4096))
    fires = torch.stack([model(part)[1].any(0) for part in seen.split(4096)]).any(0)
    return float(errors / (test - test.mean(0)).square().sum()), 1 - float(fires.float().mean())


def main() -> None:
    options = parser.parse_args()
    torch.manual_seed(0)
    data, test = activations(options)
    runs = {"RiemannianMuon, defaults": None} | {f"Adam, lr {lr}": lr for lr in options.adam_lr}
    results = {name: scores(train(data, lr, options), data, test) for name, lr in runs.items()}
    for name, (unexplained, dead) in results.items():
        print(
            f"{name}: {unexplained:.2%} of the variance unexplained, {dead:.2%} of the latents dead"
        )


if __name__ == "__main__":
    main()
