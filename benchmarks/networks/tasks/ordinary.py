"""Transformers as people write them, with torch's own layers and no constraint in mind."""

import sysconfig
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.data import DataError
from benchmarks.networks.task import Hidden, Task, cross_entropy
from benchmarks.networks.tasks import digits, text

CONTEXT, HEADS = 64, 4


class Block(nn.Module):
    """GPT-2's, without biases."""

    def __init__(self, width: int, depth: int, causal: bool) -> None:
        super().__init__()
        self.causal = causal
        self.first_norm, self.second_norm = (nn.LayerNorm(width, bias=False) for _ in range(2))
        self.heads, self.mix = Hidden(width, 3 * width, False), Hidden(width, width, False)
        self.up, self.down = Hidden(width, 4 * width, False), Hidden(4 * width, width, False)
        for layer in (self.heads, self.up):
            nn.init.normal_(layer.weight, std=0.02)
        for layer in (self.mix, self.down):
            nn.init.normal_(layer.weight, std=0.02 / (2 * depth) ** 0.5)

    def forward(self, x: Tensor) -> Tensor:
        heads = self.heads(self.first_norm(x)).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        attended = nn.functional.scaled_dot_product_attention(*heads, is_causal=self.causal)
        x = x + self.mix(attended.transpose(1, 2).flatten(2))
        return x + self.down(nn.functional.gelu(self.up(self.second_norm(x))))


def _blocks(width: int, depth: int, causal: bool) -> nn.Module:
    blocks = [Block(width, depth, causal) for _ in range(depth)]
    return nn.Sequential(*blocks, nn.LayerNorm(width, bias=False))


class GPT(nn.Module):
    """A language model whose head is tied to its embedding."""

    def __init__(self, symbols: int, width: int, depth: int) -> None:
        super().__init__()
        self.symbols, self.places = nn.Embedding(symbols, width), nn.Embedding(CONTEXT, width)
        self.blocks, self.head = _blocks(width, depth, True), nn.Linear(width, symbols, bias=False)
        self.head.weight = self.symbols.weight
        for table in (self.symbols, self.places):
            nn.init.normal_(table.weight, std=0.02)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.blocks(self.symbols(x) + self.places.weight[: x.shape[1]]))


class ViT(nn.Module):
    """Sixteen patches of an image of 28 x 28, and a class token."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.patches = nn.Conv2d(1, width, 7, stride=7)
        self.token = nn.Parameter(torch.zeros(1, 1, width))
        self.places = nn.Parameter(0.02 * torch.randn(1, 17, width))
        self.blocks, self.head = _blocks(width, depth, False), nn.Linear(width, 10)

    def forward(self, images: Tensor) -> Tensor:
        patches = self.patches(images[:, None]).flatten(2).mT
        tokens = torch.cat([self.token.expand(len(images), -1, -1), patches], 1)
        return self.head(self.blocks(tokens + self.places)[:, 0])


def _widened(build: Callable[[int], nn.Module], width: int) -> Callable[..., nn.Module]:
    return lambda factor=1: build(round(factor * width))


def _language(
    name: str, data: bytes, sizes: tuple[int, int, int, int], stride: int, quick: bool
) -> Task:
    """The last tenth is held out. Its windows validate and test in turn."""
    width, depth, batch, steps = (8, 1, 4, 8) if quick else sizes
    data = data[: 5000 if quick else None]
    if len(data) < 40 * CONTEXT:
        raise DataError(f"{name} has {len(data)} bytes; give at least {40 * CONTEXT}.")
    symbols, codes = torch.tensor(list(data)).unique(return_inverse=True)
    cut = len(codes) * 9 // 10
    held = codes[cut:].unfold(0, CONTEXT + 1, CONTEXT)
    parts = codes[:cut].unfold(0, CONTEXT + 1, stride), held[::2], held[1::2]
    train, validation, test = ((part[:, :-1], part[:, 1:]) for part in parts)
    model = _widened(lambda width: GPT(len(symbols), width, depth), width)
    measure = {"metric": "loss, nats a character", "quality": cross_entropy, "ordinary": True}
    sized = {"batch_size": batch, "gradients": steps, "evaluation_batch": 64}
    return Task(name, model, [(train, validation)], test, **measure, **sized)


def small_gpt(path: Path | None, quick: bool) -> Task:
    """Two blocks of width 64 on the help topics. It is the demo's, and helped choose defaults."""
    text.refuse(path)
    return _language(text.NAME, text.text().encode(), (64, 2, 12, 600), 1, quick)


def nanogpt(path: Path | None, quick: bool) -> Task:
    """The sizes of nanoGPT's recipe for a CPU, on a text file or else on the help topics."""
    try:
        data = path.expanduser().read_bytes() if path else text.text().encode()
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Give a text file.") from error
    return _language(path.name if path else text.NAME, data, (128, 4, 12, 2000), 1, quick)


def read_once(path: Path | None, quick: bool) -> Task:
    """3.2 million weights read a million bytes of Python's standard library, each byte once."""
    text.refuse(path)
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    source = b"".join(file.read_bytes() for file in files if not file.name.startswith("_"))
    pages = [source[start : start + 4096] for start in range(0, len(source), 4096)]
    order = torch.randperm(len(pages), generator=torch.Generator().manual_seed(0))
    data = b"".join(pages[index] for index in order[:280])
    return _language("Python's standard library", data, (256, 4, 16, 1000), CONTEXT, quick)


def vit(path: Path | None, quick: bool) -> Task:
    """Four blocks of width 64 on MNIST."""
    model = _widened(lambda width: ViT(width, 1 if quick else 4), 8 if quick else 64)
    measure = {"metric": "loss, nats an image", "quality": cross_entropy, "ordinary": True}
    return replace(digits.classify(model, path, quick, 1000), **measure)
