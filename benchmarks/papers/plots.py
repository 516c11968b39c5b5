"""The pictures of the experiments."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.papers.claims import Record, final

AXES = {"passes": "gradient evaluations / samples", "seconds": "seconds"}


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which is a third of the size."""
    figure.savefig(path, dpi=80)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    small.save(path, optimize=True)


def curves(records: Sequence[Record], axis: str, path: Path, series: str = "figure") -> None:
    """One panel a task: each method's median seed, with its other seeds drawn faintly."""
    columns = min(3, len(records))
    rows = math.ceil(len(records) / columns)
    width, height = max(3.7 * columns, 7.4), 2.8 * rows + 0.9
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(0.8 / width, 1.4 / height, 0.98, 1 - 0.3 / height, 0.33, 0.42)
    names = list(dict.fromkeys(name for record in records for name in record["curves"]))
    lines = {}
    for index, record in enumerate(records):
        panel = figure.add_subplot(rows, columns, index + 1)
        every = [min(run["figure"]) for runs in record["curves"].values() for run in runs]
        known = record["floor"] or series == "norm"
        lowest = 0 if known else min(every) * (1 - 1e-5)
        for name, runs in record["curves"].items():
            turn, colour = divmod(names.index(name), 10)
            style = {"color": colormaps["tab10"](colour), "linestyle": "--" if turn else "-"}
            median = sorted(runs, key=lambda run: run["figure"][-1])[len(runs) // 2]
            for run in runs:
                weight = {"linewidth": 1.5} if run is median else {"linewidth": 0.6, "alpha": 0.3}
                (line,) = panel.plot(run[axis], np.array(run[series]) - lowest, **style, **weight)
                if run is median:
                    lines[name] = line
        label = "gradient norm" if series == "norm" else record["label"]
        label += "" if known else " − lowest found"
        panel.set(title=record["name"], xlabel=AXES[axis], ylabel=label, yscale="log")
        panel.minorticks_off()
    figure.legend(lines.values(), lines, loc="lower center", ncols=5, frameon=False, fontsize=9)
    save(figure, path)


def variances(errors: dict[str, list[float]], title: str, path: Path) -> None:
    """Each estimator's squared error, step by step."""
    figure = Figure(figsize=(6, 3.2))
    figure.subplots_adjust(0.13, 0.15, 0.7, 0.9)
    panel = figure.add_subplot(title=title, xlabel="step", ylabel="|estimate − gradient|²")
    for name, values in errors.items():
        # A refresh has no error, which a log scale cannot show.
        shown = [value if value > 1e-20 else math.nan for value in values]
        panel.semilogy(range(1, len(values) + 1), shown, label=name, linewidth=1)
    figure.legend(loc="center right", frameon=False)
    save(figure, path)


def sensitivity(notes: dict[str, list[float]], rival: float, path: Path) -> None:
    """RSRM's last gap at each first step, beside that of RSGD at its best."""
    figure = Figure(figsize=(6, 3))
    figure.subplots_adjust(0.13, 0.17, 0.97, 0.95)
    panel = figure.add_subplot(xlabel="first step", ylabel="last optimality gap")
    panel.loglog(notes["steps"], notes["gaps"], marker="o", label="RSRM")
    panel.axhline(rival, color="tab:orange", label="RSGD, tuned")
    panel.legend(frameon=False)
    save(figure, path)


def studies(records: Sequence[Record], folder: Path) -> None:
    """The pictures that only some tasks have."""
    if normed := [r for r in records if "norm" in next(iter(r["curves"].values()))[0]]:
        curves(normed, "passes", folder / "norms.png", "norm")
    for record in records:
        name, notes = record["name"], record["notes"]
        if "gaps" in notes:
            sensitivity(notes, final(record, "RSGD"), folder / "sensitivity.png")
        if "errors" in notes:
            variances(notes["errors"], name, folder / f"{name}-variance.png")


def images(rows: dict[str, np.ndarray], path: Path, signed: bool = False) -> None:
    """One labelled row for each stack of images: grey in [0, 1], or red and blue around zero."""
    count, height, width = next(iter(rows.values())).shape
    figure = Figure(figsize=(9, 7.4 * len(rows) * height / (count * width) + 0.1 * len(rows)))
    figure.subplots_adjust(0.18, 0.01, 0.99, 0.99, hspace=0.05)
    for index, (name, stack) in enumerate(rows.items()):
        panel = figure.add_subplot(len(rows), 1, index + 1, xticks=[], yticks=[])
        if signed:
            stack = stack / np.abs(stack).max((1, 2), keepdims=True).clip(1e-12)
        style = {"cmap": "RdBu_r", "vmin": -1} if signed else {"cmap": "gray", "vmin": 0}
        panel.imshow(np.hstack(stack), vmax=1, interpolation="nearest", **style)
        panel.set_ylabel(name, rotation=0, ha="right", va="center")
    save(figure, path)
