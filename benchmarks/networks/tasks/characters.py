"""A character-level transformer, trained from scratch, whose hidden weights have unit rows."""

from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.networks.task import Task, UnitRows, cross_entropy
from benchmarks.networks.tasks import text

LENGTH, WIDTH, HEADS, DEPTH = 32, 48, 3, 2


class Block(nn.Module):
    """Causal attention and a feed-forward layer, each after a norm."""

    def __init__(self) -> None:
        super().__init__()
        self.first_norm, self.second_norm = nn.LayerNorm(WIDTH), nn.LayerNorm(WIDTH)
        self.heads, self.mix = UnitRows(WIDTH, 3 * WIDTH), UnitRows(WIDTH, WIDTH)
        self.up, self.down = UnitRows(WIDTH, 4 * WIDTH), UnitRows(4 * WIDTH, WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        heads = self.heads(self.first_norm(x)).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        attended = nn.functional.scaled_dot_product_attention(*heads, is_causal=True)
        x = x + self.mix(attended.transpose(1, 2).flatten(2))
        return x + self.down(self.up(self.second_norm(x)).relu())


class Transformer(nn.Module):
    """Plain embeddings and a plain head around the blocks."""

    def __init__(self, symbols: int) -> None:
        super().__init__()
        self.symbols, self.places = nn.Embedding(symbols, WIDTH), nn.Embedding(LENGTH, WIDTH)
        blocks = [Block() for _ in range(DEPTH)]
        self.layers = nn.Sequential(*blocks, nn.LayerNorm(WIDTH), nn.Linear(WIDTH, symbols))

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(self.symbols(x) + self.places.weight)


def transformer(path: Path | None, quick: bool) -> Task:
    """Next-character prediction. A twentieth of the windows validates, and as many test."""
    text.refuse(path)
    symbols, codes = torch.tensor(list(text.text().encode())).unique(return_inverse=True)
    windows = codes.unfold(0, LENGTH + 1, LENGTH + 1)
    order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))
    windows = windows[order[: 80 if quick else None]]
    held = len(windows) // 20
    parts = windows.split([len(windows) - 2 * held, held, held])
    train, validation, test = ((part[:, :-1], part[:, 1:]) for part in parts)
    return Task(
        data=text.NAME,
        model=lambda: Transformer(len(symbols)),
        folds=[(train, validation)],
        test=test,
        metric="loss, nats a character",
        quality=cross_entropy,
        batch_size=16,
        gradients=8 if quick else 2000,
    )
