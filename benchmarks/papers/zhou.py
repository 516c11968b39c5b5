"""Zhou, Yuan, Yan and Feng: the normalised R-SPIDER against R-SGD, R-SVRG and R-SRG."""

import math
from functools import partial
from typing import Any

import rsto_torch as rsto
from benchmarks.papers import recipes, tasks
from benchmarks.papers.claims import Claim, Record, ahead, alike, case, final, of_kind
from benchmarks.papers.command import main
from benchmarks.papers.methods import Steps, periodic
from benchmarks.papers.runs import Method, Run, Task
from benchmarks.papers.study import Paper, Source

VANILLA = ["R-SGD", "R-SVRG", "R-SRG", "R-SRG+"]
EXACT = "R-SPIDER-A exact"
#: The shapes of a9a, satimage, covtype, epsilon, ijcnn1 and protein.
LIBSVM = ((32561, 123), (4435, 36), (581012, 54), (40000, 2000), (49990, 22), (14895, 357))


def _budget(samples: int, periods: int) -> dict[str, Any]:
    """Batches of 4 √n and periods of √n steps, as in the paper's theorem: nine passes a period."""
    root = math.ceil(math.sqrt(samples))
    return {"batch": 4 * root, "period": root, "passes": 9 * periods}


def pca(source: Source) -> list[Task]:
    """The twenty leading eigenvectors, on the Stiefel manifold with the QR retraction."""
    if source.x is None:
        samples, more = recipes.gaussian_samples(source.size(2000), 50, rank=20), {}
    else:
        samples = recipes.pca_samples(source.rows())
        more = {"original": "a9a, 32561 × 123, and five others; rank 20"}
        more.update(counts=samples.shape in LIBSVM)
    more.update(_budget(len(samples), 18), step=8, facts={"refinements": 1})
    manifold = rsto.Stiefel(retraction="qr")
    return [tasks.pca(source.name, samples.to(source.device), 20, manifold, **more)]


def _completion(source: Source, known: Any, rank: int, **paper: Any) -> list[Task]:
    manifold, known = rsto.Grassmann(retraction="polar"), tasks.moved(known, source.device)
    paper.update(_budget(len(known), 12))
    return [tasks.completion_gap(source.name, known, rank, manifold, **paper)]


def completion(source: Source) -> list[Task]:
    """30% of the entries of Gaussian samples, or of a file's images.

    The paper's rank of 30 needs about as many images as it has. Fewer are fitted at rank 5.
    """
    if source.x is None:
        samples = recipes.gaussian_samples(source.size(500), 50, rank=5)
        return _completion(source, recipes.observe(samples, 0.3), 5)
    known = recipes.observe(recipes.unit_range(source.rows()), 0.3)
    paper = {"original": "YaleB, AR and PIE: 2414 to 11554 faces, rank 30"}
    counts = len(known) >= 2414 and known.shape[1] >= 1024
    return _completion(source, known, 30 if counts else 5, counts=counts, **paper)


def ratings(source: Source) -> list[Task]:
    """A file's ratings."""
    if source.x is None:
        return []
    known = recipes.split_ratings(source.rows())[0]
    counts, original = (
        len(known) >= 6040 and known.shape[1] >= 3706,
        "MovieLens, 6040 × 3706, rank 100",
    )
    return _completion(source, known, 100 if counts else 5, counts=counts, original=original)


def spider(run: Run, lr: float, length: float) -> Steps:
    """The paper's move min(ε, |v| / 2) / (2 Θ n₀), written as min(length, lr |v|)."""
    return periodic(rsto.RSPIDER, run, length, normalize=True, epsilon=length / (2 * lr))


def spider_a(run: Run, lr: float, fade: float) -> Steps:
    """Moves of length lr α^s in period s. With α = exp(-fade), the search cannot leave (0, 1)."""
    return periodic(rsto.RSPIDER, run, lr, shrink=math.exp(-fade), normalize=True)


def srg_plus(run: Run, lr: float, restart: float, decay: float = 0.0) -> Steps:
    """A period ends when the estimate falls to restart / (1 + restart) of its first length."""
    return periodic(rsto.RSPIDER, run, lr, decay, restart_ratio=restart / (1 + restart))


def methods(task: Task) -> list[Method]:
    """The paper's methods; the -A forms shorten their step after each period."""
    srg, step = partial(periodic, rsto.RSPIDER), 2 if task.name.startswith("pca") else 1
    found = [
        Method("R-SGD", partial(periodic, rsto.RSGD), step, {"decay": 4.0}),
        Method("R-SVRG", partial(periodic, rsto.RSVRG), step),
        Method("R-SRG", srg, after="R-SVRG"),
        Method("R-SRG+", srg_plus, 1, {"restart": 0.1}, "R-SRG"),
        Method("R-SRG-A", srg, 1, {"decay": 0.03}, "R-SRG"),
        Method("R-SRG+A", srg_plus, 1, {"restart": 0.1, "decay": 0.03}, "R-SRG+"),
        Method("R-SPIDER", spider, 1, {"length": 0.1}, "R-SRG"),
        Method("R-SPIDER-A", spider_a, 0.1 / task.step, {"fade": 0.8}),
    ]
    if not task.name.startswith("pca"):
        exact = rsto.Grassmann(retraction="exp", transport="parallel")
        found.append(Method(EXACT, spider_a, like="R-SPIDER-A", manifold=exact))
    return found


def claims(records: list[Record]) -> list[Claim]:
    """Sections 4.3 and 4.4 of the paper."""
    pcas, completions = of_kind(records, "pca"), of_kind(records, "completion", "ratings")
    gaps = [(record, final(record, "R-SPIDER")) for record in pcas]
    accurate = [case(record, 1 if gap <= 1e-8 else -1, f"{gap:.1e}") for record, gap in gaps]
    ours, decaying = "R-SPIDER-A", ["R-SRG-A", "R-SRG+A"]
    return [
        ahead("R-SPIDER-A is the fastest on PCA", pcas, ours, ["R-SPIDER", *VANILLA]),
        ahead("R-SPIDER-A is so in seconds too", pcas, ours, ["R-SPIDER", *VANILLA], "seconds"),
        Claim("R-SPIDER reaches a gap of 1e-8 on PCA", accurate),
        ahead("R-SPIDER overtakes the unnormalised methods on PCA", pcas, "R-SPIDER", VANILLA),
        ahead("R-SRG-A usually beats R-SRG on PCA", pcas, "R-SRG-A", ["R-SRG"], usually=True),
        ahead("R-SRG+A usually beats R-SRG+ on PCA", pcas, "R-SRG+A", ["R-SRG+"], usually=True),
        ahead("R-SPIDER-A consistently beats both of these on PCA", pcas, ours, decaying),
        ahead("R-SPIDER-A is the fastest on completion", completions, ours, VANILLA + decaying),
        ahead("R-SPIDER overtakes the others there", completions, "R-SPIDER", VANILLA),
        alike("Cheap and exact geometry converge alike", completions, [ours, EXACT], 3),
        ahead("Cheap geometry is faster in seconds", completions, ours, [EXACT], "seconds"),
    ]


PAPER = Paper("zhou", {"pca": pca, "completion": completion, "ratings": ratings}, methods, claims)

if __name__ == "__main__":
    main(PAPER)
