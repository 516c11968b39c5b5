"""The demo's picture: convergence on the left, the components as images on the right."""

from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.digits.task import Task
from benchmarks.harness.runner import Point

_ZERO = 1e-3
_COLOURS = {
    "RSGD": "#8c8c8c",
    "RSRM": "#e69f00",
    "RSVRG": "#0072b2",
    "RSPIDER": "#009e73",
    "RProxSGD": "#8c8c8c",
    "RProxSPB": "#d55e00",
}


class Result(NamedTuple):
    """A finished run."""

    method: str
    curve: list[Point]
    basis: Tensor

    @property
    def zeros(self) -> float:
        """The share of entries that count as zero."""
        return (self.basis.abs() <= _ZERO).double().mean().item()

    @property
    def distance(self) -> float:
        """How far the basis is from orthonormal."""
        return (self.basis.T @ self.basis - torch.eye(self.basis.shape[1])).norm().item()


def draw(task: Task, smooth: list[Result], sparse: list[Result], path: Path) -> None:
    """Save the picture. It shows no time, so it is the same on any machine."""
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    top, bottom = figure.subplots(2, 2, width_ratios=(1, 1.25))
    best, best_sparse = (min(each, key=lambda r: r.curve[-1].figure) for each in (smooth, sparse))

    _curves(top[0], smooth, f"PCA of {len(task.samples):,} images")
    top[0].set(yscale="log", ylabel="relative gap to eigh")
    # A subspace has no preferred basis, so turn it to its principal axes.
    axes = torch.linalg.eigh(best.basis.T @ task.covariance @ best.basis).eigenvectors
    _components(top[1], task, best.basis @ axes, f"Components from {best.method}")

    _curves(bottom[0], sparse, "Sparse PCA")
    low = best_sparse.curve[-1].figure
    high = max(result.curve[len(result.curve) // 8].figure for result in sparse)
    bottom[0].set(ylabel="error + L1 penalty", xlabel="passes (every per-sample gradient counts)")
    if high > low:  # the random start is far above the part worth seeing
        bottom[0].set_ylim(low - (high - low) / 10, high + (high - low) / 2)
    title = f"Components from {best_sparse.method}: orthonormal, {best_sparse.zeros:.0%} zeros"
    _components(bottom[1], task, best_sparse.basis, title)
    figure.savefig(path, dpi=110)


def _curves(axes: Axes, results: list[Result], title: str) -> None:
    for method, curve, _ in results:
        passes, scores = [p.passes for p in curve], [max(p.figure, 1e-15) for p in curve]
        axes.plot(passes, scores, label=method, color=_COLOURS[method], linewidth=2)
    axes.set_title(title, loc="left", fontweight="bold", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.margins(x=0)
    axes.legend(frameon=False, fontsize=9)


def _components(axes: Axes, task: Task, basis: Tensor, title: str) -> None:
    variances = (basis * (task.covariance @ basis)).sum(0)
    columns = basis.T[variances.argsort(descending=True)]
    columns = columns / columns.gather(1, columns.abs().argmax(1, keepdim=True))
    tiles = torch.nn.functional.pad(columns.view(2, -1, 28, 28), (1, 1, 1, 1), value=torch.nan)
    sheet = tiles.permute(0, 2, 1, 3).reshape(60, -1)
    axes.imshow(sheet.numpy(), cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    axes.set_title(title, loc="left", fontsize=11)
    axes.set_axis_off()
