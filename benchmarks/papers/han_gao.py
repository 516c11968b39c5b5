"""Han and Gao: RSRM against methods of one gradient a step, on PCA, ICA and the SPD centroid."""

import statistics
from functools import partial
from typing import Any

import rsto_torch as rsto
from benchmarks.papers import recipes, tasks
from benchmarks.papers.claims import Claim, Record, ahead, alike, case, final, of_kind
from benchmarks.papers.command import main
from benchmarks.papers.methods import root_decay, rsrm
from benchmarks.papers.runs import Method, Task, train
from benchmarks.papers.study import Paper, Source, Study

ADAPTIVE = ["cRMSProp", "RAMSGRAD", "RASA-L", "RASA-R", "RASA-LR"]
RIVALS = ["RSGD", "cSGD-M", *ADAPTIVE]
FIRST_BATCHES = {f"RSRM, first batch {size}": size for size in (10, 1000)}
#: The features and rank of SYN1, SYN2 and SYN3.
SYNTHETIC = {"": (100, 10), "-wide": (500, 10), "-rank20": (100, 20)}
#: Twenty passes over SYN1. The paper's text gives no budget.
EVALUATIONS = 200_000
SCALES = [5 ** (power / 2) for power in range(-3, 4)]


def pca(source: Source) -> list[Task]:
    """The sizes of SYN1 to SYN3, or a file's samples at rank 10."""

    def task(name: str, samples: Any, rank: int, **paper: Any) -> Task:
        budget = {"passes": EVALUATIONS / len(samples), "step": 8}
        return tasks.pca(source.name + name, samples.to(source.device), rank, **budget, **paper)

    if source.x is not None:
        samples = recipes.pca_samples(source.rows())
        original = "MNIST, 60000 × 784, and COVTYPE, 581012 × 54; rank 10"
        counts = samples.shape in ((60_000, 784), (581_012, 54))
        return [task("", samples, 10, original=original, counts=counts)]
    return [
        task(
            name,
            recipes.gaussian_samples(source.size(10_000), features),
            rank,
            original=f"SYN{number}: 10000 × {features}, rank {rank}",
            counts=True,
        )
        for number, (name, (features, rank)) in enumerate(SYNTHETIC.items(), 1)
    ]


def ica(source: Source) -> list[Task]:
    """Noisy matrices with common eigenvectors, or the Gabor covariances of a file's images."""
    if source.x is None:
        matrices, paper = recipes.mixed_diagonals(source.size(1000), 10), {}
    else:
        matrices = recipes.gabor_covariances(source.rows())
        original = "YaleB, COIL-100 and CIFAR-100: 2414 to 60000 matrices, 43 × 43"
        paper = {"original": original, "counts": len(matrices) >= 2414}
    passes = EVALUATIONS / 4 / len(matrices)
    return [tasks.ica(source.name, matrices.to(source.device), passes=passes, step=2, **paper)]


def centroid(source: Source) -> list[Task]:
    """The paper's matrices of condition number 20, or a file's."""
    if source.x is None:
        matrices, share = recipes.spd_matrices(source.size(5000), 10), 1 / 2
        paper = {"original": "5000 matrices, 10 × 10", "counts": True}
    else:
        matrices, share = recipes.covariances(source.rows()), 1 / 8
        original = "YaleB and Kylberg: 2414 and 4480 matrices, 5 × 5"
        paper = {"original": original, "counts": len(matrices) >= 2414}
    budget = {"passes": share * EVALUATIONS / len(matrices), "step": 0.125}
    return [tasks.centroid(source.name, matrices.to(source.device), **budget, **paper)]


def methods(task: Task) -> list[Method]:
    """The paper's methods, with its momentum and adaptation constants."""
    sgd = partial(root_decay, rsto.RSGD)
    rms = partial(sgd, precondition="adam", betas=(0.0, 0.9), bias_correction=False)
    ams = partial(root_decay, rsto.RiemannianAdam, betas=(0.999, 0.9), amsgrad=True)
    rasa = partial(root_decay, rsto.RASA, beta=0.9)
    first_batch = 200 if task.name.startswith("ica") else 100
    found = [
        Method("RSRM", partial(rsrm, first_batch=first_batch), 0.125),
        Method("RSGD", sgd, 0.5),
        Method("cSGD-M", partial(sgd, momentum=0.999, dampening=0.999), 0.125),
        Method("cRMSProp", rms, 0.025 / task.step),
        Method("RAMSGRAD", ams, 0.25 / task.step),
        Method("RASA-L", partial(rasa, sides="L"), 0.25 / task.step**0.5),
        Method("RASA-R", partial(rasa, sides="R"), after="RASA-L"),
        Method("RASA-LR", rasa, 0.05 / task.step),
    ]
    if task.name == "pca-synthetic":
        for name, size in FIRST_BATCHES.items():
            found.append(Method(name, partial(rsrm, first_batch=size), like="RSRM"))
    return found


def notes(study: Study) -> dict[str, Any]:
    """On SYN1, the median last gap of RSRM at other steps than its best."""
    if study.task.name != "pca-synthetic":
        return {}

    def gap(lr: float) -> float:
        given = study.task, study.methods["RSRM"], {"lr": lr}
        return statistics.median(train(*given, seed, [])[0]["figure"][-1] for seed in study.seeds)

    steps = [scale * study.settings["RSRM"]["lr"] for scale in SCALES]
    return {"steps": steps, "gaps": [gap(lr) for lr in steps]}


def _two_steps(records: list[Record]) -> Claim:
    cases = []
    for record in records:
        gaps, rival = record["notes"]["gaps"], final(record, "RSGD")
        worse = min(map(max, zip(gaps, gaps[2:], strict=False)))
        figure = f"at most {worse:.1e} against {rival:.1e}"
        cases.append(case(record, 1 if worse < rival else -1, figure))
    return Claim("RSRM beats tuned RSGD at two steps that differ fivefold", cases)


def claims(records: list[Record]) -> list[Claim]:
    """Section 5 of the paper."""
    pcas, icas, centroids = (of_kind(records, role) for role in ("pca", "ica", "centroid"))
    syn1 = [record for record in pcas if record["name"] == "pca-synthetic"]
    easy = syn1 + of_kind(pcas, "pca-synthetic-wide")
    real = [record for record in centroids if record["name"] != "centroid-synthetic"]
    lower = ahead("RSRM sometimes ends lowest on the centroid", centroids, "RSRM", RIVALS)
    return [
        ahead("RSRM consistently beats the others on PCA", pcas, "RSRM", RIVALS),
        ahead("RSRM does so in seconds too", pcas, "RSRM", RIVALS, "seconds"),
        alike("On SYN1 and SYN2, adaptive methods are like RSGD", easy, ["RSGD", *ADAPTIVE], 3),
        _two_steps(syn1),
        alike("RSRM is insensitive to its first batch", syn1, ["RSRM", *FIRST_BATCHES], 2),
        ahead("RSRM ends lowest on ICA", icas, "RSRM", RIVALS),
        Claim(lower.text, lower.cases, among=max),
        ahead("cRMSProp falls behind RSRM on real centroids", real, "RSRM", ["cRMSProp"]),
        ahead("RASA falls behind RSRM there", real, "RSRM", ADAPTIVE[2:]),
    ]


PAPER = Paper("han_gao", {"pca": pca, "ica": ica, "centroid": centroid}, methods, claims, notes)

if __name__ == "__main__":
    main(PAPER)
