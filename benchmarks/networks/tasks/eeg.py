"""An SPD network on covariance matrices."""

from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.data import DataError, load_npz
from benchmarks.networks.task import Frame, Split, Task, hold_out
from rsto_torch.nn import LogEig, ReEig

WIDTHS = (16, 12)


class SPDNetwork(nn.Module):
    """BiMap, ReEig, BiMap, LogEig and a linear head. Each BiMap's weight is a frame."""

    def __init__(self, size: int, classes: int) -> None:
        super().__init__()
        middle, last = (min(size, width) for width in WIDTHS)
        self.first, self.second = Frame(size, middle), Frame(middle, last)
        self.rectify, self.log = ReEig(), LogEig()
        self.head = nn.Linear(last * last, classes)

    def forward(self, covariances: Tensor) -> Tensor:
        first, second = self.first.weight, self.second.weight
        hidden = self.rectify(first.mT @ covariances @ first)
        return self.head(self.log(second.mT @ hidden @ second).flatten(1))


def _generated(count: int, size: int = 22, classes: int = 4) -> list[Split]:
    """Sample covariances of mixed sources, of which the class makes one stronger."""
    generator = torch.Generator().manual_seed(0)
    mixing = torch.randn(size, size, generator=generator) / size**0.5 + 2 * torch.eye(size)
    labels = torch.arange(2 * count) % classes
    sources = torch.randn(2 * count, size, 100, generator=generator)
    signals = mixing @ (sources * (1 + 0.2 * nn.functional.one_hot(labels, size))[..., None])
    return list(zip((signals @ signals.mT / 100).split(count), labels.split(count), strict=True))


def _read(path: Path) -> list[Split]:
    data = load_npz(path, "x", "y", "x_test", "y_test")
    size = data["x"].shape[-1:]
    splits = []
    for x_key, y_key in (("x", "y"), ("x_test", "y_test")):
        x, y = torch.tensor(data[x_key]).double(), torch.tensor(data[y_key]).double()
        if x.shape[1:] != 2 * size or y.shape != x.shape[:1]:
            raise DataError(
                f"Arrays {x_key!r} and {y_key!r} of {path} have shapes {tuple(x.shape)} and "
                f"{tuple(y.shape)}; give (n, d, d) and (n,), with one d for training and test."
            )
        if not torch.allclose(x, x.mT, rtol=1e-4) or torch.linalg.cholesky_ex(x).info.any():
            raise DataError(
                f"Array {x_key!r} of {path} holds a matrix that is not symmetric positive "
                "definite. Give covariance matrices of full rank."
            )
        if not (y == y.long().abs()).all():
            raise DataError(f"Array {y_key!r} of {path} must hold whole numbers from 0 up.")
        splits.append((x, y.long()))
    return splits


def _whitened(x: Tensor) -> Tensor:
    """Map a recording's mean covariance to the identity. It uses no labels."""
    values, vectors = torch.linalg.eigh(x.mean(0))
    root = vectors * values.rsqrt() @ vectors.mT
    return (root @ x @ root).float()


def spd_network(path: Path | None, quick: bool) -> Task:
    """The network on a file's covariances, or on generated ones."""
    (x, y), (x_test, y_test) = _read(path) if path else _generated(48 if quick else 288)
    classes = int(max(y.max(), y_test.max())) + 1
    return Task(
        data=path.name if path else "generated covariances",
        model=lambda: SPDNetwork(x.shape[-1], classes),
        # A few hundred trials: one validation split alone would choose by noise.
        folds=hold_out(_whitened(x), y, parts=4, count=1 if quick else 4),
        test=(_whitened(x_test), y_test),
        metric="error, %",
        batch_size=24,
        gradients=8 if quick else 480,
    )
