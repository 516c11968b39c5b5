"""Zhou, Yuan, Yan and Feng: the normalised R-SPIDER against R-SGD, R-SVRG and R-SRG."""

import math
from functools import partial
from typing import Any

import rsto_torch as rsto
from benchmarks.papers import recipes, tasks
from benchmarks.papers.claims import Claim, Record, ahead, alike, final, of_kind
from benchmarks.papers.command import Paper, Source, main
from benchmarks.papers.methods import Steps, periodic
from benchmarks.papers.runs import Method, Run, Task

VANILLA = ["R-SGD", "R-SVRG", "R-SRG", "R-SRG+"]
DECAYING = ["R-SRG-A", "R-SRG+A"]
EXACT = "R-SPIDER-A exact"


def _budget(samples: int) -> dict[str, Any]:
    """Batches of 4 √n as in the paper's theorem, and a period that draws n samples."""
    batch = math.ceil(4 * math.sqrt(samples))
    period = max(math.ceil(samples / batch), 10)
    return {"batch": batch, "period": period, "passes": 12 * (1 + 2 * batch * period / samples)}


def pca(source: Source) -> list[Task]:
    """The twenty leading eigenvectors, on the Stiefel manifold with the QR retraction."""
    if source.x is None:
        samples = recipes.gaussian_samples(source.size(2000), 50, rank=20)
    else:
        samples = recipes.pca_samples(source.rows(3000))
    manifold, budget = rsto.Stiefel(retraction="qr"), _budget(len(samples))
    return [tasks.pca(source.name, samples.to(source.device), 20, manifold, step=8, **budget)]


def _completion(source: Source, known: Any, rank: int) -> list[Task]:
    manifold, known = rsto.Grassmann(retraction="polar"), tasks.moved(known, source.device)
    return [tasks.completion_gap(source.name, known, rank, manifold, **_budget(len(known)))]


def completion(source: Source) -> list[Task]:
    """30% of the entries of Gaussian samples, or of a file's images."""
    if source.x is None:
        samples = recipes.gaussian_samples(source.size(500), 50, rank=5)
    else:
        samples = recipes.unit_range(source.rows(100))
    return _completion(source, recipes.observe(samples, 0.3), 5)


def ratings(source: Source) -> list[Task]:
    """A file's ratings."""
    if source.x is None:
        return []
    return _completion(source, recipes.split_ratings(source.rows(500))[0], 5)


def spider(run: Run, lr: float, length: float) -> Steps:
    """The paper's move min(ε, |v| / 2) / (2 Θ n₀), written as min(length, lr |v|)."""
    return periodic(rsto.RSPIDER, run, length, normalize=True, epsilon=length / (2 * lr))


def methods(task: Task) -> list[Method]:
    """The paper's methods; the -A forms shorten their step after each period."""
    srg, normalised = (
        partial(periodic, rsto.RSPIDER),
        partial(periodic, rsto.RSPIDER, normalize=True),
    )
    decays = [{"decay": decay} for decay in (0.03, 0.3, 0.003)]
    restarts = [{"restart_ratio": ratio} for ratio in (0.2, 0.05, 0.5)]
    both = [
        {**decays[0], **restarts[0]},
        {**decays[1], **restarts[0]},
        {**decays[0], **restarts[1]},
    ]
    found = [
        Method("R-SPIDER", spider, 1, [{"length": length} for length in (0.1, 0.02, 0.5)]),
        Method(
            "R-SPIDER-A", normalised, 0.2 / task.step, [{"shrink": s} for s in (0.7, 0.5, 0.85)]
        ),
        Method("R-SGD", partial(periodic, rsto.RSGD), 1, [{"decay": d} for d in (0.3, 0.03, 3.0)]),
        Method("R-SVRG", partial(periodic, rsto.RSVRG)),
        Method("R-SRG", srg),
        Method("R-SRG+", srg, choices=restarts),
        Method("R-SRG-A", srg, choices=decays),
        Method("R-SRG+A", srg, choices=both),
    ]
    if not task.name.startswith("pca"):
        exact = rsto.Grassmann(retraction="exp", transport="parallel")
        found.append(Method(EXACT, normalised, like="R-SPIDER-A", manifold=exact))
    return found


def claims(records: list[Record]) -> list[Claim]:
    """Sections 4.3 and 4.4 of the paper."""
    pcas, completions = of_kind(records, "pca"), of_kind(records, "completion", "ratings")
    gaps = {record["name"]: final(record, "R-SPIDER") for record in pcas}
    accurate = [(gap <= 1e-8, f"{name}: {gap:.1e}") for name, gap in gaps.items()]
    ours, others = ["R-SPIDER-A"], ["R-SPIDER", *VANILLA]
    return [
        ahead("R-SPIDER-A is the fastest on PCA", pcas, ours, others),
        ahead("R-SPIDER-A is the fastest on completion", completions, ours, others),
        ahead("It is the fastest in seconds too", records, ours, others, "seconds"),
        Claim("R-SPIDER reaches a gap of 1e-8 on PCA", accurate),
        ahead("R-SPIDER overtakes the unnormalised methods", records, ["R-SPIDER"], VANILLA),
        ahead("A decaying step improves R-SRG", records, ["R-SRG-A"], ["R-SRG"]),
        ahead("R-SPIDER-A beats R-SRG-A and R-SRG+A", records, ours, DECAYING),
        alike("Cheap and exact geometry converge alike", completions, [*ours, EXACT], 3),
        ahead("Cheap geometry is faster in seconds", completions, ours, [EXACT], "seconds"),
    ]


PAPER = Paper("zhou", {"pca": pca, "completion": completion, "ratings": ratings}, methods, claims)

if __name__ == "__main__":
    main(PAPER)
