"""Sato, Kasai and Mishra: R-SVRG against R-SGD, steepest descent and Grouse."""

import statistics
from functools import partial
from typing import Any

import rsto_torch as rsto
from benchmarks.papers import checks, recipes, tasks
from benchmarks.papers.baselines import grouse, steepest_descent
from benchmarks.papers.claims import Claim, Record, ahead, case, noted, of_kind
from benchmarks.papers.command import main
from benchmarks.papers.methods import periodic
from benchmarks.papers.runs import Method, Task
from benchmarks.papers.study import Paper, Source, Study

SCHEDULES = ("fixed", "decay", "hybrid")
FORMS = ("R-SVRG", "R-SVRG+")


def _budget(samples: int, batch: int, periods: int) -> dict[str, Any]:
    """A period draws 5 n samples, as in the paper, and so costs 11 passes."""
    return {"passes": 11 * periods, "batch": batch, "period": max(1, 5 * samples // batch)}


def pca(source: Source) -> list[Task]:
    """The paper's 10,000 samples of 20 features, or a file's, at rank 5."""
    if source.x is None:
        samples = recipes.gaussian_samples(source.size(10_000), 20, rank=5)
        more = {"original": "10000 × 20, rank 5; batch 10, 16 periods", "counts": True}
    else:
        samples, more = recipes.pca_samples(source.rows()), {}
    more.update(_budget(len(samples), 10, 16), step=0.05, facts={"norms": True, "hold": 5})
    return [tasks.pca(source.name, samples.to(source.device), 5, **more)]


def centroid(source: Source) -> list[Task]:
    """The paper's 1,000 matrices of size 3, or a file's, under its retraction and transport."""
    if source.x is None:
        matrices = recipes.spd_matrices(source.size(1000), 3)
        more = {"original": "1000 matrices, 3 × 3; batch 1, 10 periods", "counts": True}
    else:
        matrices, more = recipes.covariances(source.rows()), {}
    manifold = rsto.SPD(retraction="second_order", transport="cholesky")
    more.update(_budget(len(matrices), 1, 10), step=0.002, facts={"norms": True, "hold": 3})
    return [tasks.centroid(source.name, matrices.to(source.device), manifold, **more)]


def ratings(source: Source) -> list[Task]:
    """A matrix of condition number 5 and oversampling 5, also with noise, or a file's ratings."""

    def task(name: str, parts: Any, floor: float, periods: int, **paper: Any) -> Task:
        train, test = (tasks.moved(part, source.device) for part in parts)
        budget = _budget(len(train), max(len(train) // 100, 1), periods)
        return tasks.completion(name, train, test, 5, floor, **budget, **paper)

    if source.x is not None:
        paper = {"original": "Jester, 24983 × 100, and MovieLens, 6040 × 3952; rank 5"}
        paper.update(counts=source.x.shape in ((24_983, 100), (6040, 3952)))
        return [task(source.name, recipes.split_ratings(source.rows()), 0, 5, **paper)]
    entries = partial(recipes.low_rank_entries, source.size(5000, 100), source.size(500), 5)
    paper = {"original": "5000 × 500, rank 5, 137375 known", "counts": True}
    return [
        task("completion-synthetic", entries(), 1e-20, 10, **paper),
        task("completion-noisy", entries(noise=0.1), 0, 10),
    ]


def methods(task: Task) -> list[Method]:
    """Each schedule with and without a first period of R-SGD, and the baselines."""
    completes = task.label == "test MSE"
    found = [
        Method("R-SGD", partial(periodic, rsto.RSGD), 0.5, {"decay": 4.0}),
        Method("R-SD", steepest_descent, 8 if completes else 500),
    ]
    for form, after in zip(FORMS, (None, "R-SVRG fixed"), strict=True):
        svrg = partial(periodic, rsto.RSVRG, sgd_first_period=form == "R-SVRG+")
        hybrid = partial(svrg, hold_after=task.facts.get("hold", 3))
        found += [
            Method(f"{form} fixed", svrg, 0.25 if completes else 1, after=after),
            Method(f"{form} decay", svrg, 1, {"decay": 0.05}, f"{form} fixed"),
            Method(f"{form} hybrid", hybrid, 1, {"decay": 0.05}, f"{form} decay"),
        ]
    if completes:
        found.append(Method("Grouse", grouse, 8000))
    if task.name.startswith("pca"):
        svrg, like = partial(periodic, rsto.RSVRG), "R-SVRG fixed"
        found += [
            Method("R-SVRG exact", svrg, like=like, manifold=rsto.Grassmann("exp", "parallel")),
            Method("R-SVRG centroid", partial(svrg, snapshot="centroid"), like=like),
            Method("R-SVRG random", partial(svrg, snapshot="random"), like=like),
        ]
    return found


def notes(study: Study) -> dict[str, Any]:
    """The checks against outside solutions."""
    name, source = study.task.name, study.source
    if name.startswith("centroid"):
        return {"pyriemann": checks.centroid(source)}
    if name == "completion-synthetic":
        return {"recovery": checks.recovery(source)}
    return {"ratings": checks.ratings(source)} if name.startswith("ratings") else {}


def _with_best_schedules(record: Record) -> Record:
    """Each form under its own name too, with the schedule that did best in the search."""
    best = {
        form: min((f"{form} {s}" for s in SCHEDULES), key=record["scores"].get) for form in FORMS
    }
    return record | {"curves": record["curves"] | {k: record["curves"][v] for k, v in best.items()}}


def _norms(records: list[Record]) -> Claim:
    cases = []
    for record in records:
        curves = record["curves"].items()
        norms = {name: statistics.median(run["norm"][-1] for run in runs) for name, runs in curves}
        ours = max(norms[f"{form} {schedule}"] for form in FORMS for schedule in SCHEDULES)
        figure = f"{norms['R-SGD']:.1e} against at most {ours:.1e}"
        cases.append(case(record, 1 if ours < norms["R-SGD"] else -1, figure))
    return Claim("R-SGD's gradient norm stays higher on PCA", cases)


def claims(records: list[Record]) -> list[Claim]:
    """Section 6 of the paper."""
    records = [_with_best_schedules(record) for record in records]
    centroids, pcas = of_kind(records, "centroid"), of_kind(records, "pca")
    made, rated = of_kind(records, "completion"), of_kind(records, "ratings")
    found, rivals = [], ["R-SGD", "R-SD", "Grouse"]
    for form in FORMS:
        found += [
            ahead(f"{form} beats R-SGD on the centroid", centroids, form, ["R-SGD"]),
            ahead(f"{form} is much faster than R-SD there", centroids, form, ["R-SD"]),
            ahead(f"{form} has the least test error on a made matrix", made, form, rivals),
            ahead(f"{form} has the least test error on ratings", rated, form, rivals),
        ]
    for name in SCHEDULES:
        text = f"R-SVRG+ beats R-SVRG on PCA, with the {name} step"
        found.append(ahead(text, pcas, f"R-SVRG+ {name}", [f"R-SVRG {name}"]))
    return [*found, _norms(pcas)]


def outside_checks(records: list[Record]) -> list[Claim]:
    """R-SVRG run to convergence, beside solutions from elsewhere."""
    return [
        noted("The centroid is pyriemann's to 1e-6", records, "pyriemann"),
        noted("Held-out entries are recovered to 1e-6", records, "recovery"),
        noted("The error on ratings is within 1% of ALS", records, "ratings"),
    ]


ROLES = {"pca": pca, "centroid": centroid, "ratings": ratings}
PAPER = Paper("sato", ROLES, methods, claims, notes, outside_checks)

if __name__ == "__main__":
    main(PAPER)
