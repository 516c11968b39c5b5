"""What Wang, Ma and Xue show besides the loss curves."""

import dataclasses
import math
import warnings

import numpy as np
import torch
from sklearn.decomposition import MiniBatchSparsePCA
from sklearn.exceptions import ConvergenceWarning

from benchmarks.papers import plots
from benchmarks.papers.claims import Note
from benchmarks.papers.runs import Run
from benchmarks.papers.study import Study

ZERO = 1e-3  # the paper's threshold


def estimator_errors(study: Study, names: list[str]) -> dict[str, list[float]]:
    """The squared distance of each step's estimate from the full gradient."""
    task, errors = dataclasses.replace(study.task, passes=math.inf), {}
    covariance = task.data.T @ task.data / len(task.data)
    for method in (study.methods[name] for name in names if name in study.methods):
        run = Run(task, study.seeds[0])
        steps = method.steps(run, **study.settings[method.name])
        basis, errors[method.name] = run.model.basis, []
        for _ in range(study.source.size(300, quick=4)):
            point = basis.detach().clone()
            # R-ProxSGD keeps no estimate: it is the batch's gradient.
            estimate = next(steps).state[basis].get("estimate", basis.grad)
            error = basis.manifold.proju(point, estimate + 2 * covariance @ point)
            errors[method.name].append(float(f"{error.square().sum():.3g}"))
    return errors


def loadings(study: Study) -> None:
    """Draw each method's basis as images, or as stripes if the samples are not images."""
    shape, rows = study.task.facts["shape"], {}
    for name in study.methods:
        basis = study.model(name).basis.detach().cpu().numpy().T
        size = shape if len(shape) == 2 else (basis.shape[1], 1)
        stack = basis.reshape(-1, *size)
        label = f"{name}\n{(np.abs(basis) > ZERO).sum()} non-zero"
        rows[label] = stack if len(shape) == 2 else stack.repeat(size[0], axis=2)
    plots.images(rows, study.out / f"{study.task.name}-loadings.png", signed=True)


def _measure(basis: np.ndarray, covariance: np.ndarray) -> tuple[int, float]:
    explained = np.trace(np.linalg.pinv(basis) @ covariance @ basis) / np.trace(covariance)
    return int((np.abs(basis) > ZERO).sum()), float(explained)


def sparsity(study: Study) -> tuple[int, float]:
    """How many of R-ProxSPB's entries are not zero, and the share of the variance they explain."""
    samples, basis = study.task.data.cpu().numpy(), study.model("R-ProxSPB").basis
    return _measure(basis.detach().cpu().numpy(), samples.T @ samples)


def against_scikit_learn(study: Study, ours: tuple[int, float]) -> Note:
    """R-ProxSPB's `sparsity` beside scikit-learn's sparsest fit that explains as much variance.

    ``MiniBatchSparsePCA`` is online dictionary learning, and stands in for SPAMS. Its penalty is
    found by bisection.
    """
    samples = study.task.data.cpu().numpy()
    covariance, part = samples.T @ samples, samples[:: len(samples) // 500 + 1]
    rank, fits = study.model("R-ProxSPB").basis.shape[1], []
    high = float(np.linalg.norm(part, axis=0).max())
    low = high / 64
    for _ in range(study.source.size(7, quick=1)):
        alpha = math.sqrt(low * high)
        options = {"batch_size": 100, "max_iter": 5, "method": "cd", "random_state": 0}
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fitted = MiniBatchSparsePCA(rank, alpha=alpha, **options).fit(part)
        fits.append(_measure(fitted.components_.T, covariance))
        low, high = (alpha, high) if fits[-1][1] >= ours[1] else (low, alpha)
    enough = [fit for fit in fits if fit[1] >= ours[1]]
    theirs = min(enough) if enough else max(fits, key=lambda fit: fit[1])
    figures = [f"{count} non-zeros explain {share:.1%}" for count, share in (ours, theirs)]
    return ours[0] < theirs[0], " against ".join(figures)


def video_split(study: Study, method: str) -> None:
    """Draw frames, their backgrounds and what is left."""
    task, model, known = study.task, study.model(method), study.task.facts["known"]
    rows = torch.linspace(0, len(known) - 1, 7).long()[1:-1]
    frames, batch = task.facts["frames"][rows], known[rows]
    background = (model.coefficients(batch) @ model.basis.detach().T).cpu().view(frames.shape)
    owners = torch.arange(len(rows)).repeat_interleave(batch.counts.cpu())
    seen = torch.zeros_like(frames).flatten(1)
    seen[owners, batch.columns.cpu()] = batch.values.cpu()
    pictures = {
        "frame": frames,
        "observed half": seen.view(frames.shape),
        "background": background,
        "foreground": (frames - background).abs(),
    }
    stacks = {name: picture.numpy() for name, picture in pictures.items()}
    plots.images(stacks, study.out / f"{task.name}-split.png")
