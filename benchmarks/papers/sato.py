"""Sato, Kasai and Mishra: R-SVRG against R-SGD, steepest descent and Grouse."""

from functools import partial
from typing import Any

import rsto_torch as rsto
from benchmarks.papers import checks, recipes, tasks
from benchmarks.papers.baselines import grouse, steepest_descent
from benchmarks.papers.claims import Claim, Record, ahead, noted, of_kind
from benchmarks.papers.command import Outcome, Paper, Source, main
from benchmarks.papers.methods import periodic
from benchmarks.papers.runs import Method, Task, gradient_norm

SCHEDULES = ("fixed", "decay", "hybrid")
PLAIN = [f"R-SVRG {schedule}" for schedule in SCHEDULES]
PLUS = [f"R-SVRG+ {schedule}" for schedule in SCHEDULES]


def _budget(samples: int, period: int = 100, periods: int = 3) -> dict[str, Any]:
    """A period draws 5 n samples, as in the paper, and so costs 11 passes."""
    batch = max(1, 5 * samples // period)
    return {"passes": 11 * periods, "batch": batch, "period": period}


def pca(source: Source) -> list[Task]:
    """The paper's 10,000 samples of 20 features, or a file's, at rank 5."""
    if source.x is None:
        samples = recipes.gaussian_samples(source.size(10_000), 20, rank=5)
    else:
        samples = recipes.pca_samples(source.rows(5000))
    return [tasks.pca(source.name, samples.to(source.device), 5, step=4, **_budget(len(samples)))]


def centroid(source: Source) -> list[Task]:
    """The paper's 1,000 matrices of size 3, or a file's, under its retraction and transport."""
    if source.x is None:
        matrices = recipes.spd_matrices(source.size(1000), 3)
    else:
        matrices = recipes.covariances(source.rows(100))
    manifold = rsto.SPD(retraction="second_order", transport="cholesky")
    budget = _budget(len(matrices), period=50)
    return [tasks.centroid(source.name, matrices.to(source.device), manifold, step=0.1, **budget)]


def ratings(source: Source) -> list[Task]:
    """A noiseless matrix of condition number 5 and oversampling 5, or a file's ratings; rank 5."""
    if source.x is None:
        parts, floor = recipes.low_rank_entries(source.size(500), 100, 5), 1e-20
    else:
        parts, floor = recipes.split_ratings(source.rows(500)), 0.0
    train, test = (tasks.moved(part, source.device) for part in parts)
    name = source.name if source.x is not None else "completion-synthetic"
    return [tasks.completion(name, train, test, 5, floor, **_budget(len(train)))]


def methods(task: Task) -> list[Method]:
    """Each schedule with and without a first period of R-SGD, and the baselines."""
    decays = [{"decay": decay} for decay in (0.3, 0.03, 3.0)]
    found = [
        Method("R-SGD", partial(periodic, rsto.RSGD), 0.5, [{"decay": d} for d in (3.0, 0.3, 30)]),
        Method("R-SD", steepest_descent, 8),
    ]
    for names, plus in ((PLAIN, False), (PLUS, True)):
        svrg = partial(periodic, rsto.RSVRG, sgd_first_period=plus)
        found += [
            Method(names[0], svrg),
            Method(names[1], svrg, choices=decays),
            Method(names[2], partial(svrg, hold_after=1), choices=decays),
        ]
    if task.label == "test MSE":
        return [*found, Method("Grouse", grouse, 1000)]
    svrg = partial(periodic, rsto.RSVRG)
    exact = rsto.SPD if task.name.startswith("centroid") else rsto.Grassmann
    return found + [
        Method("R-SVRG exact", svrg, like=PLAIN[0], manifold=exact("exp", "parallel")),
        Method("R-SVRG centroid", partial(svrg, snapshot="centroid"), like=PLAIN[0]),
        Method("R-SVRG random", partial(svrg, snapshot="random"), like=PLAIN[0]),
    ]


def study(outcome: Outcome) -> dict[str, Any]:
    """The gradient norms, and the checks against outside solutions."""
    task, source = outcome.task, outcome.source
    if task.name.startswith("centroid"):
        return {"pyriemann": checks.centroid(source)}
    if task.name.startswith("pca"):
        norms = {name: gradient_norm(model, task.data) for name, model in outcome.models.items()}
        ours, theirs = max(norms[name] for name in PLAIN + PLUS), norms["R-SGD"]
        return {"norm": (ours < theirs, f"at most {ours:.1e} against {theirs:.1e}")}
    if source.x is None:
        return {"recovery": checks.recovery(source)}
    return {"ratings": checks.ratings(source)}


def claims(records: list[Record]) -> list[Claim]:
    """Section 6 of the paper, and the outside checks."""
    centroids, pcas = of_kind(records, "centroid"), of_kind(records, "pca")
    completions, both = of_kind(records, "completion", "ratings"), PLAIN + PLUS
    pairs = [
        ahead("", pcas, [plus], [plain]).cases for plain, plus in zip(PLAIN, PLUS, strict=True)
    ]
    plus = [
        (met, figure.replace(":", f", {schedule}:", 1))
        for schedule, cases in zip(SCHEDULES, pairs, strict=True)
        for met, figure in cases
    ]
    rivals = ["R-SGD", "R-SD", "Grouse"]
    return [
        ahead("R-SVRG(+) beats R-SGD on the centroid", centroids, both, ["R-SGD"]),
        ahead("It is much faster than R-SD there", centroids, both, ["R-SD"], among=any),
        ahead("R-SVRG(+) beats R-SGD and R-SD on PCA", pcas, both, rivals),
        Claim("R-SVRG+ beats R-SVRG on PCA under each schedule", plus),
        noted("The gradient norm of R-SGD stays higher (first seed)", pcas, "norm"),
        ahead("R-SVRG(+) has the least test error", completions, both, rivals, among=any),
        noted("Check: the centroid is pyriemann's to 1e-6", centroids, "pyriemann"),
        noted("Check: held-out entries are recovered to 1e-6", completions, "recovery"),
        noted("Check: the error on ratings is within 1% of ALS", completions, "ratings"),
    ]


PAPER = Paper(
    "sato", {"pca": pca, "centroid": centroid, "ratings": ratings}, methods, claims, study
)

if __name__ == "__main__":
    main(PAPER)
