"""The eight problems, each with a measure of accuracy that is 0 at a solution."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import rsto_torch as rsto
from benchmarks.data import load_npz, mnist
from benchmarks.papers import recipes
from rsto_torch import problems

#: The constants of the rule were settled on the first four only.
SETTLED = ("pca-mnist", "diagonalization", "completion", "network")
HELD_OUT = ("pca-a9a", "centroid-eeg", "completion-jester", "sparse-pca")


@dataclass
class Problem:
    """``optimum`` is the least loss; where it is unknown, accuracy is measured by the gradient."""

    model: Callable[[], nn.Module]
    samples: Any
    optimum: float | None = None
    penalty: rsto.Penalty | None = None

    def error(self, model: nn.Module) -> float:
        """The gap to the optimum, or else the squared norm of the (proximal) gradient."""
        with torch.set_grad_enabled(self.optimum is None):
            loss = model(self.samples[:])
        if self.optimum is not None:
            return loss.item() - self.optimum
        (point,) = model.parameters()
        (gradient,) = torch.autograd.grad(loss, point)
        x, manifold = point.detach(), point.manifold
        if self.penalty is None:
            return manifold.inner(x, manifold.egrad2rgrad(x, gradient)).item()
        return rsto.tangent_prox(x, gradient, 0.1, self.penalty).direction.square().sum().item()


class Network(nn.Module):
    """Two orthogonal ReLU layers and a linear classifier. The label is a batch's last column."""

    def __init__(self) -> None:
        super().__init__()
        hidden = [rsto.nn.OrthogonalLinear(49, 32), nn.ReLU(), rsto.nn.OrthogonalLinear(32, 32)]
        self.layers = nn.Sequential(*hidden, nn.ReLU(), nn.Linear(32, 10))

    def forward(self, batch: Tensor) -> Tensor:
        """The mean cross-entropy."""
        return nn.functional.cross_entropy(self.layers(batch[:, :-1]), batch[:, -1].long())


def load(name: str, files: Mapping[str, Path], count: int) -> Problem:
    """A problem on at most ``count`` samples; generated ones stand in for a missing file."""

    def rows(key: str) -> np.ndarray | None:
        return load_npz(files[key], "x")["x"][:count] if key in files else None

    double = torch.float64
    if name in ("pca-mnist", "sparse-pca", "network"):
        digits = mnist(files.get("mnist"))
        pixels = torch.from_numpy(digits["x"][:count])[:, None] / 255
        images = nn.functional.avg_pool2d(pixels, 2).numpy()
    if name in ("pca-mnist", "pca-a9a"):
        array = images if name == "pca-mnist" else rows("a9a")
        x = recipes.gaussian_samples(count, 123) if array is None else recipes.pca_samples(array)
        optimum = recipes.pca_optimum(x, 10)
        return Problem(lambda: problems.PCA(x.shape[1], 10, center=False, dtype=double), x, optimum)
    if name == "diagonalization":
        x = recipes.mixed_diagonals(count, 12)
        return Problem(lambda: problems.JointDiagonalization(12, dtype=double), x)
    if name == "centroid-eeg":
        array = rows("eeg_covariances")
        x = (
            recipes.spd_matrices(min(count, 288), 8)
            if array is None
            else recipes.covariances(array)
        )
        return Problem(lambda: problems.SPDCentroid(x.shape[1], dtype=double), x)
    if name in ("completion", "completion-jester"):
        array = rows("jester") if name == "completion-jester" else None
        observed = (
            recipes.low_rank_entries(count, 100, 5)[0]
            if array is None
            else recipes.split_ratings(array)[0]
        )
        width, least = observed.shape[1], 0.0 if array is None else None
        return Problem(lambda: problems.LowRankCompletion(width, 5, dtype=double), observed, least)
    if name == "sparse-pca":
        x = recipes.centered(images).float()
        return Problem(
            lambda: problems.SparsePCA(196, 5, 0.05, center=False), x, None, rsto.L1(0.05)
        )
    x = nn.functional.avg_pool2d(pixels, 4).flatten(1)
    labels = torch.from_numpy(digits["y"][:count]).float()
    return Problem(Network, torch.cat([(x - x.mean(0)) / x.std(), labels[:, None]], 1), 0.0)
