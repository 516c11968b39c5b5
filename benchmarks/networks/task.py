"""What a task gives the harness: a model, its data and a measure of quality."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from benchmarks.data import DataError

Split = tuple[Tensor, Tensor]


class Frame(nn.Module):
    """A matrix with orthonormal columns, kept so by whichever method trains it.

    It is stored tall, as geoopt requires, so that every method runs the same forward pass.
    """

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(nn.init.orthogonal_(torch.empty(rows, columns)))


class UnitRows(nn.Module):
    """A linear layer whose weight has rows of norm 1, kept so in the same way."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(nn.functional.normalize(torch.randn(outputs, inputs)))

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x, self.weight)


class Hidden(nn.Linear):
    """A layer that one would give to Muon. ``constrain_hidden`` does not know this class."""


def holders(model: nn.Module) -> list[Frame | UnitRows | Hidden]:
    """Return the modules whose weight is constrained."""
    return [module for module in model.modules() if isinstance(module, Frame | UnitRows | Hidden)]


def cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """The mean over samples, or over tokens."""
    return nn.functional.cross_entropy(logits.flatten(0, -2), labels.flatten())


def error(logits: Tensor, labels: Tensor) -> Tensor:
    """The share of wrong classes in percent; NaN if the model has diverged."""
    return 100 * (logits.argmax(-1) != labels).float().mean() + 0 * logits.sum()


@dataclass(frozen=True)
class Task:
    """A training problem. ``loss`` and ``quality`` take outputs and targets; lower is better."""

    data: str
    model: Callable[..., nn.Module]
    #: Pairs of training and validation data. Tuning uses all, the final runs the first.
    folds: list[tuple[Split, Split]]
    test: Split
    metric: str
    batch_size: int
    #: Batch gradients in a full-length run.
    gradients: int
    loss: Callable[[Tensor, Tensor], Tensor] = cross_entropy
    quality: Callable[[Tensor, Tensor], Tensor] = error
    evaluation_batch: int = 500
    #: Whether the model needs no constraint. It then takes a factor for its width.
    ordinary: bool = False


def hold_out(x: Tensor, y: Tensor, parts: int, count: int = 1) -> list[tuple[Split, Split]]:
    """Cut the data at random into ``parts``; each of the first ``count`` validates one fold."""
    if len(x) < parts:
        raise DataError(f"There are {len(x)} training samples; give at least {parts}.")
    part = torch.randperm(len(x), generator=torch.Generator().manual_seed(0)) % parts
    return [((x[part != k], y[part != k]), (x[part == k], y[part == k])) for k in range(count)]
