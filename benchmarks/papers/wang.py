"""Wang, Ma and Xue: the proximal methods on sparse PCA and on the background of a video."""

import statistics
from functools import partial
from typing import Any

import torch

import rsto_torch as rsto
from benchmarks.data import DataError
from benchmarks.papers import recipes, tasks, wang_studies
from benchmarks.papers.baselines import manpg
from benchmarks.papers.claims import Claim, Record, ahead, noted, of_kind
from benchmarks.papers.command import Outcome, Paper, Source, main
from benchmarks.papers.methods import Steps, loop, periodic, root_decay, rsrm
from benchmarks.papers.runs import Method, Run, Task
from rsto_torch.optim.schedulers import PowerDecayLR

PROXIMAL = ["R-ProxSGD", "R-ProxSPB"]
OURS = ["RSVRG prox", "RSRM prox"]


def sparse(source: Source) -> list[Task]:
    """Images of nine squares, or a file's samples, at rank 10.

    The features are centred, and scaled together to a mean variance of 1.
    """
    if source.x is None:
        x, mu = recipes.sparse_images(source.size(2000)), 0.2
    else:
        x, mu = source.rows(2000), 0.8
    samples = (recipes.pca_samples(x) * x[0].size ** 0.5).to(source.device)
    budget = {"batch": 100, "period": max(len(x) // 100, 1), "passes": 20_000 / len(x)}
    budget.update(step=1 / samples.shape[1], facts={"shape": x.shape[1:]})
    return [tasks.sparse_pca(source.name, samples, 10, mu, **budget)]


def video(source: Source) -> list[Task]:
    """Half the pixels of a moving square, or of a file's frames thinned to at most 6,000 pixels."""
    frames = recipes.moving_square(source.size(100)) if source.x is None else source.rows(200)
    if frames.ndim != 3:
        raise DataError(f"x has shape {frames.shape}; give grey frames as (frames, height, width).")
    stride = int((frames[0].size / 6000) ** 0.5 - 1e-9) + 1
    frames = frames[:, ::stride, ::stride]
    pixels = recipes.unit_range(frames)
    known = tasks.moved(recipes.observe(pixels, 0.5), source.device)
    budget = {"batch": max(len(frames) // 10, 1), "period": 5, "passes": 4}
    facts = {"frames": pixels.view(frames.shape)}
    return [tasks.robust_completion(source.name, known, 2, 0.05, facts=facts, **budget)]


def _subgradient(run: Run, penalised: torch.Tensor) -> None:
    run.loss = lambda batch: run.model(batch) + run.model.penalty(penalised)


def sparse_subgrad(run: Run, lr: float) -> Steps:
    """RSGD on the whole objective."""
    _subgradient(run, run.model.basis)
    return root_decay(rsto.RSGD, run, lr)


def robust(kind: type, run: Run, lr: float, outlier_step: float) -> Steps:
    """Two groups. At ``outlier_step=1`` a step fits a sampled frame's outliers at once."""
    outliers = {"params": [run.model.outliers], "lr": outlier_step * run.task.batch}
    groups = [{"params": [run.model.basis]}, outliers]
    if kind is rsto.RSGD:
        _subgradient(run, run.model.outliers)
    else:
        outliers["prox"] = run.model.penalty
    if kind is rsto.RProxSPB:
        return loop(run, kind(groups, lr, period=run.task.period, full_closure=run.full()))
    optimizer = kind(groups, lr)
    return loop(run, optimizer, PowerDecayLR(optimizer))


def methods(task: Task) -> list[Method]:
    """The paper's methods, and on sparse PCA the two that it does not have."""
    if task.name.startswith("video"):
        steps = [{"outlier_step": step} for step in (1.0, 0.3, 2.0)]
        kinds = {"R-ProxSGD": rsto.RProxSGD, "R-ProxSPB": rsto.RProxSPB, "R-Subgrad": rsto.RSGD}
        return [Method(name, partial(robust, kind), 1, steps) for name, kind in kinds.items()]

    def proximal(name: str, steps: Any, step: float) -> Method:
        return Method(name, lambda run, **rest: steps(run, prox=run.model.penalty, **rest), step)

    return [
        proximal("R-ProxSGD", partial(root_decay, rsto.RProxSGD), 16),
        proximal("R-ProxSPB", partial(periodic, rsto.RProxSPB), 4),
        Method("R-Subgrad", sparse_subgrad, 8),
        Method("ManPG", manpg, 16),
        proximal("RSVRG prox", partial(periodic, rsto.RSVRG), 4),
        proximal("RSRM prox", rsrm, 4),
    ]


def study(outcome: Outcome) -> dict[str, Any]:
    """The estimators' errors, the loadings, the comparison with scikit-learn, and the video."""
    named = {method.name: method for method in methods(outcome.task)}
    if outcome.task.name.startswith("video"):
        wang_studies.video_split(outcome, named["R-ProxSGD"])
        return {}
    wang_studies.loadings(outcome)
    errors = wang_studies.estimator_errors(outcome, [named[n] for n in (*PROXIMAL, "RSRM prox")])
    ours, theirs = (statistics.median(errors[name]) for name in ("R-ProxSPB", "R-ProxSGD"))
    return {
        "errors": errors,
        "variance": (ours < theirs, f"median {ours:.1e} against {theirs:.1e}"),
        "dictionary": wang_studies.against_scikit_learn(outcome),
    }


def claims(records: list[Record]) -> list[Claim]:
    """Section 4 of the paper, and the same test of the two methods beyond it."""
    pcas, videos = of_kind(records, "sparse"), of_kind(records, "video")
    return [
        ahead("Both proximal methods beat R-Subgrad on sparse PCA", pcas, PROXIMAL, ["R-Subgrad"]),
        ahead("They do so in seconds too", pcas, PROXIMAL, ["R-Subgrad"], "seconds"),
        ahead("R-ProxSPB beats R-ProxSGD", pcas, ["R-ProxSPB"], ["R-ProxSGD"]),
        noted("R-ProxSPB's estimate errs less than R-ProxSGD's (first seed)", pcas, "variance"),
        ahead("Both beat ManPG", pcas, PROXIMAL, ["ManPG"]),
        ahead("Both beat ManPG in seconds", pcas, PROXIMAL, ["ManPG"], "seconds"),
        noted("R-ProxSPB is sparser than dictionary learning (first seed)", pcas, "dictionary"),
        ahead("Both beat R-Subgrad on video", videos, PROXIMAL, ["R-Subgrad"]),
        ahead("Ours: RSVRG with a prox beats both", pcas, OURS[:1], PROXIMAL),
        ahead("Ours: RSRM with a prox beats both", pcas, OURS[1:], PROXIMAL),
    ]


PAPER = Paper("wang", {"sparse": sparse, "video": video}, methods, claims, study)

if __name__ == "__main__":
    main(PAPER)
