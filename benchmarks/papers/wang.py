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
from benchmarks.papers.command import main
from benchmarks.papers.methods import Steps, loop, periodic, root_decay, rsrm
from benchmarks.papers.runs import Method, Run, Task
from benchmarks.papers.study import Paper, Source, Study
from rsto_torch.optim.schedulers import PowerDecayLR

PROXIMAL = ["R-ProxSGD", "R-ProxSPB"]
#: The paper's ranks and weights of the penalty.
SWEEP = ((10, 0.2), (10, 0.4), (15, 0.2), (15, 0.4), (15, 0.8))
#: Ten passes over MNIST. The paper's text gives no budget.
EVALUATIONS = 600_000


def sparse(source: Source) -> list[Task]:
    """Images of nine squares, or a file's samples at each of the paper's ranks and weights.

    The features are centred, and scaled together to a mean variance of 1.
    """
    x = recipes.sparse_images(source.size(2000)) if source.x is None else source.rows()
    samples = (recipes.pca_samples(x) * x[0].size ** 0.5).to(source.device)
    more = {"batch": 100, "period": 100, "passes": min(EVALUATIONS / len(x), 100)}
    more.update(step=1 / samples.shape[1])
    if source.x is None:
        more.update(facts={"shape": x.shape[1:]})
        return [tasks.sparse_pca(source.name, samples, 10, 0.2, **more)]
    more.update(original="MNIST, given as 80000 × 784, and COIL-100, 7200 × 1024")
    more.update(counts=len(x) >= 7200 and x[0].size >= 784)
    return [
        tasks.sparse_pca(
            f"{source.name}-{rank}-{mu}",
            *(samples, rank, mu),
            facts={"shape": x.shape[1:]} if (rank, mu) == (10, 0.4) else {},
            **more,
        )
        for rank, mu in SWEEP
        if rank == 10 or rank < min(samples.shape)
    ]


def video(source: Source) -> list[Task]:
    """Half the pixels of a moving square or of a file's frames, for 4 passes and for 40."""
    frames = recipes.moving_square(source.size(100)) if source.x is None else source.rows()
    if frames.ndim != 3:
        raise DataError(f"x has shape {frames.shape}; give grey frames as (frames, height, width).")
    pixels = recipes.unit_range(frames)
    known = tasks.moved(recipes.with_outliers(recipes.observe(pixels, 0.5), 0.05), source.device)
    facts = {"frames": pixels.view(frames.shape), "known": known, "refinements": 1}
    budget = {"batch": max(len(known.values) // 10, 1), "period": 5, "facts": facts}
    task = partial(tasks.robust_completion, train=known, rank=2, mu=0.05, **budget)
    paper = {"original": "two I2R videos, of sizes not given; 4 passes", "counts": True}
    return [
        task(source.name, passes=4, **({} if source.x is None else paper)),
        task(f"{source.name}-long", passes=40),
    ]


def _subgradient(run: Run, penalised: torch.Tensor) -> None:
    run.extra = partial(run.model.penalty, penalised)


def sparse_subgrad(run: Run, lr: float) -> Steps:
    """RSGD on the whole objective."""
    _subgradient(run, run.model.basis)
    return root_decay(rsto.RSGD, run, lr)


def robust(kind: type, run: Run, lr: float, outlier_step: float) -> Steps:
    """Two groups. At ``outlier_step=1`` a step fits the sampled entries' outliers at once."""
    frames = len(run.task.facts["known"]) * run.task.batch / run.samples
    outliers = {"params": [run.model.outliers], "lr": outlier_step * frames}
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
    """The paper's methods, and on one sparse PCA of each file the two that it does not have."""
    if task.name.startswith("video"):
        steps = {"outlier_step": 1.0}
        kinds = {"R-ProxSGD": rsto.RProxSGD, "R-ProxSPB": rsto.RProxSPB, "R-Subgrad": rsto.RSGD}
        return [Method(name, partial(robust, kind), 1, steps) for name, kind in kinds.items()]

    def proximal(name: str, steps: Any, step: float) -> Method:
        return Method(name, lambda run, **rest: steps(run, prox=run.model.penalty, **rest), step)

    found = [
        proximal("R-ProxSGD", partial(root_decay, rsto.RProxSGD), 16),
        proximal("R-ProxSPB", partial(periodic, rsto.RProxSPB), 4),
        Method("R-Subgrad", sparse_subgrad, after="R-ProxSGD"),
        Method("ManPG", manpg, 16),
    ]
    if "shape" in task.facts:
        found.append(proximal("RSVRG prox", partial(periodic, rsto.RSVRG), 4))
        found.append(proximal("RSRM prox", rsrm, 2))
    return found


def notes(study: Study) -> dict[str, Any]:
    """The estimators' errors, the sparsity, the comparison with scikit-learn, and pictures."""
    if study.task.name.startswith("video"):
        if study.task.name.endswith("-long"):
            wang_studies.video_split(study, "R-ProxSPB")
        return {}
    errors = wang_studies.estimator_errors(study, [*PROXIMAL, "RSRM prox"])
    ours, theirs = (statistics.median(errors[name]) for name in ("R-ProxSPB", "R-ProxSGD"))
    sparsity = wang_studies.sparsity(study)
    found = {
        "variance": (ours < theirs, f"median {ours:.1e} against {theirs:.1e}"),
        "sparsity": sparsity,
    }
    if "shape" in study.task.facts:
        wang_studies.loadings(study)
        found.update(errors=errors, dictionary=wang_studies.against_scikit_learn(study, sparsity))
    return found


def claims(records: list[Record]) -> list[Claim]:
    """Section 4 of the paper."""
    pcas, videos, found = of_kind(records, "sparse"), of_kind(records, "video"), []
    for name in PROXIMAL:
        for rival in ("R-Subgrad", "ManPG"):
            found.append(ahead(f"{name} beats {rival} on sparse PCA", pcas, name, [rival]))
            found.append(ahead(f"{name} does so in seconds too", pcas, name, [rival], "seconds"))
        found.append(ahead(f"{name} beats R-Subgrad on video", videos, name, ["R-Subgrad"]))
    return found + [
        ahead("R-ProxSPB usually beats R-ProxSGD", pcas, "R-ProxSPB", ["R-ProxSGD"], usually=True),
        noted("R-ProxSPB's estimate errs less than R-ProxSGD's (first seed)", pcas, "variance"),
        noted("R-ProxSPB is sparser than SPAMS (here, scikit-learn)", pcas, "dictionary", False),
    ]


PAPER = Paper("wang", {"sparse": sparse, "video": video}, methods, claims, notes)

if __name__ == "__main__":
    main(PAPER)
