"""Learn rotations that let GPT-2 be quantised to 4 bits, beside random ones and Cayley SGD.

    python examples/quantize.py [--model NAME] [--text FILE] [--device cuda]

After Liu et al., "SpinQuant: LLM quantization with learned rotations". A rotation spreads a few
huge activations over all coordinates, and changes nothing else. One turns the residual stream, and
others each head's values and blocks of the hidden units. They are learnt with the activations
rounded. In the test the blocks' weights are rounded too; the embeddings and the head are not.
"""

import argparse
import math
import time
from pathlib import Path
from pydoc_data.topics import topics

import geoopt
import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange
from transformers import AutoConfig, AutoTokenizer, GPT2LMHeadModel

import rsto_torch as rsto

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--model", default="distilbert/distilgpt2", help="of GPT-2's architecture")
parser.add_argument("--text", type=Path, help="by default, Python's help topics")
parser.add_argument("--steps", type=int, default=60)
parser.add_argument("--cayley-lr", type=float, nargs="+", default=[0.2], help="the baseline's")
parser.add_argument("--device", default="cpu")
parser.add_argument("--logs", default="runs/quantize")
WINDOW, BATCH, TESTED, LEVELS = 64, 4, 64, 15


def rounded(x: Tensor) -> Tensor:
    """Each row on 16 levels, from its least entry to its largest. Gradients pass the rounding."""
    least = x.amin(-1, keepdim=True)
    unit = (x.amax(-1, keepdim=True) - least).clamp_min(1e-12) / LEVELS
    scaled = (x - least) / unit
    return (scaled + (scaled.round() - scaled).detach()) * unit + least


def turned(x: Tensor, blocks: Tensor) -> Tensor:
    """Each row times a block-diagonal matrix."""
    parts = x.reshape(-1, *blocks.shape[:2]).transpose(0, 1)
    return (parts @ blocks).transpose(0, 1).reshape(x.shape)


class Quantized(nn.Module):
    """One of GPT-2's layers, whose input is rounded in the basis ``before``.

    It reads the residual stream through a ``norm``, or writes to it in the basis ``after``.
    """

    def __init__(
        self, layer: nn.Module, before: Tensor, after: Tensor | None, norm: nn.Module | None
    ) -> None:
        super().__init__()
        self.matrix, self.offset, self.bases = layer.weight.data, layer.bias.data, (before, after)
        if norm is not None:  # without its gain and its bias, a norm commutes with a rotation
            self.offset = self.offset + norm.bias @ self.matrix
            self.matrix = norm.weight[:, None] * self.matrix
            norm.weight = norm.bias = None
        else:  # every norm removes the mean in any case
            self.matrix = self.matrix - self.matrix.mean(1, keepdim=True)

    def forward(self, x: Tensor) -> Tensor:
        before, after = self.bases
        x = rounded(turned(x, before))
        if torch.is_grad_enabled():
            return turned(x, before.mT) @ self.matrix + self.offset
        matrix = self.matrix if after is None else turned(self.matrix, after)
        y = x @ rounded(turned(matrix.T, before)).T
        return (y if after is None else turned(y, after.mT)) + self.offset


def quantized(options: argparse.Namespace, kind: str) -> tuple[nn.Module, list[nn.Parameter]]:
    """The model, and its rotations: the identity for "none", and otherwise random ones."""
    torch.manual_seed(0)
    model = GPT2LMHeadModel.from_pretrained(options.model).float().to(options.device).eval()
    model.requires_grad_(False)
    width, heads, rotations = model.config.n_embd, model.config.n_head, []

    def rotation(length: int, side: int) -> nn.Parameter:
        blocks = rsto.Rotation().random(length // side, side, side).detach().to(options.device)
        if kind == "none":
            return nn.Parameter(torch.eye(side).to(blocks).expand_as(blocks))
        manifold = geoopt.Stiefel()  # whose retraction is Cayley's
        new = (
            geoopt.ManifoldParameter(blocks, manifold)
            if kind == "cayley"
            else rsto.RotationParameter(blocks)
        )
        rotations.append(new)
        return new

    stream = rotation(width, width)
    for block in model.transformer.h:
        attn, mlp, hidden = block.attn, block.mlp, len(block.mlp.c_proj.weight)
        attn.c_attn = Quantized(attn.c_attn, stream, None, block.ln_1)
        attn.c_proj = Quantized(attn.c_proj, rotation(width, width // heads), stream, None)
        mlp.c_fc = Quantized(mlp.c_fc, stream, None, block.ln_2)
        mlp.c_proj = Quantized(mlp.c_proj, rotation(hidden, math.gcd(hidden, 64)), stream, None)
    return model, rotations


def learnt(windows: Tensor, cayley_lr: float | None, options: argparse.Namespace) -> nn.Module:
    """By our optimizer, or with a ``cayley_lr`` by geoopt's SGD."""
    name, steps = f"cayley {cayley_lr}" if cayley_lr else "rsto", options.steps
    model, rotations = quantized(options, name.split()[0])
    if cayley_lr is None:
        optimizer = rsto.RiemannianMuon(rotations, total_steps=steps)
    else:
        optimizer = geoopt.optim.RiemannianSGD(rotations, cayley_lr, momentum=0.9)
    with SummaryWriter(f"{options.logs}/{name}") as writer:
        for step in trange(steps, desc=name):
            if cayley_lr:
                optimizer.param_groups[0]["lr"] = cayley_lr * (1 - step / steps)
            batch = windows[torch.randint(len(windows), (BATCH,))]
            optimizer.zero_grad()
            (loss := model(batch, labels=batch).loss).backward()
            optimizer.step()
            writer.add_scalar("loss", loss, step)
    return model


@torch.no_grad()
def perplexity(model: nn.Module, windows: Tensor) -> float:
    losses = [model(part, labels=part).loss * len(part) for part in windows.split(16)]
    return math.exp(sum(losses) / len(windows))


def main() -> None:
    options = parser.parse_args()
    if (kind := AutoConfig.from_pretrained(options.model).model_type) != "gpt2":
        parser.error(f"{options.model} is a {kind} model. This script knows only GPT-2's layers.")
    text = options.text.read_text("utf-8") if options.text else "\n".join(topics.values())
    tokens = AutoTokenizer.from_pretrained(options.model)(text, verbose=False)["input_ids"]
    if len(tokens) < 2 * TESTED * WINDOW:
        parser.error(
            f"The text has {len(tokens)} tokens. Give one of {2 * TESTED * WINDOW} or more."
        )
    windows = torch.tensor(tokens, device=options.device).unfold(0, WINDOW, WINDOW)
    order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))
    test, windows = windows[order].tensor_split([TESTED])
    whole = GPT2LMHeadModel.from_pretrained(options.model).to(options.device).eval()
    print(f"not quantised: perplexity {perplexity(whole, test):.1f}")
    print(f"no rotation: perplexity {perplexity(quantized(options, 'none')[0], test):.1f}")
    print(f"random rotations: perplexity {perplexity(quantized(options, 'random')[0], test):.1f}")
    for lr in None, *options.cayley_lr:
        began = time.perf_counter()
        model = learnt(windows, lr, options)
        seconds, name = (
            time.perf_counter() - began,
            f"Cayley SGD, lr {lr}" if lr else "RiemannianMuon, defaults",
        )
        print(f"{name}: perplexity {perplexity(model, test):.1f}, {seconds:.0f} s")


if __name__ == "__main__":
    main()
