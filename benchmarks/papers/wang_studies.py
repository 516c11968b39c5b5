"""What Wang, Ma and Xue show besides the loss curves."""

import dataclasses
import math
import warnings

import numpy as np
import torch
from sklearn.decomposition import MiniBatchSparsePCA
from sklearn.exceptions import ConvergenceWarning

from benchmarks.papers import plots
from benchmarks.papers.claims import Case
from benchmarks.papers.command import Outcome
from benchmarks.papers.runs import Method, Run, train

ZERO = 1e-3  # the paper's threshold


def estimator_errors(outcome: Outcome, methods: list[Method]) -> dict[str, list[float]]:
    """Plot and return the squared distance of each step's estimate from the full gradient."""
    task, errors = dataclasses.replace(outcome.task, passes=math.inf), {}
    covariance = task.data.T @ task.data / len(task.data)
    for method in methods:
        run = Run(task, outcome.seeds[0])
        steps = method.steps(run, **outcome.record["settings"][method.name])
        basis, errors[method.name] = run.model.basis, []
        for _ in range(outcome.source.size(200, quick=4)):
            point = basis.detach().clone()
            # R-ProxSGD keeps no estimate: it is the batch's gradient.
            estimate = next(steps).state[basis].get("estimate", basis.grad)
            error = basis.manifold.proju(point, estimate + 2 * covariance @ point)
            errors[method.name].append(error.square().sum().item())
    plots.variances(errors, task.name, outcome.out / f"{task.name}-variance.png")
    return errors


def loadings(outcome: Outcome) -> None:
    """Draw each method's basis as images, or as stripes if the samples are not images."""
    shape, rows = outcome.task.facts["shape"], {}
    for name, model in outcome.models.items():
        basis = model.basis.detach().cpu().numpy().T
        size = shape if len(shape) == 2 else (basis.shape[1], 1)
        stack = basis.reshape(-1, *size)
        label = f"{name}\n{(np.abs(basis) > ZERO).sum()} non-zero"
        rows[label] = stack if len(shape) == 2 else stack.repeat(size[0], axis=2)
    plots.images(rows, outcome.out / f"{outcome.task.name}-loadings.png", signed=True)


def against_scikit_learn(outcome: Outcome) -> Case:
    """R-ProxSPB beside the sparsest fit of scikit-learn that explains as much variance.

    ``MiniBatchSparsePCA`` is online dictionary learning, and stands in for SPAMS. Its penalty is
    found by bisection.
    """
    samples = outcome.task.data.cpu().numpy()
    covariance, part = samples.T @ samples, samples[:: len(samples) // 500 + 1]

    def measure(basis: np.ndarray) -> tuple[int, float]:
        explained = np.trace(np.linalg.pinv(basis) @ covariance @ basis) / np.trace(covariance)
        return int((np.abs(basis) > ZERO).sum()), float(explained)

    basis = outcome.models["R-ProxSPB"].basis.detach().cpu().numpy()
    ours, fits = measure(basis), []
    high = float(np.linalg.norm(part, axis=0).max())
    low = high / 64
    for _ in range(outcome.source.size(7, quick=1)):
        alpha = math.sqrt(low * high)
        options = {"batch_size": 100, "max_iter": 5, "method": "cd", "random_state": 0}
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fitted = MiniBatchSparsePCA(basis.shape[1], alpha=alpha, **options).fit(part)
        fits.append(measure(fitted.components_.T))
        low, high = (alpha, high) if fits[-1][1] >= ours[1] else (low, alpha)
    enough = [fit for fit in fits if fit[1] >= ours[1]]
    theirs = min(enough) if enough else max(fits, key=lambda fit: fit[1])
    figures = [f"{count} non-zeros explain {share:.1%}" for count, share in (ours, theirs)]
    return ours[0] < theirs[0], " against ".join(figures)


def video_split(outcome: Outcome, method: Method) -> None:
    """Draw frames, their backgrounds and what is left, after three times the paper's budget."""
    task = dataclasses.replace(outcome.task, passes=3 * outcome.task.passes)
    _, model = train(task, method, outcome.record["settings"][method.name], outcome.seeds[0], [])
    rows = torch.linspace(0, len(task.data) - 1, 7).long()[1:-1]
    frames, batch = task.facts["frames"][rows], task.data[rows]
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
    plots.images(stacks, outcome.out / f"{task.name}-split.png")
