"""Han and Gao: RSRM against methods of one gradient a step, on PCA, ICA and the SPD centroid."""

from functools import partial

import rsto_torch as rsto
from benchmarks.papers import recipes, tasks
from benchmarks.papers.claims import Claim, Record, ahead, alike, of_kind
from benchmarks.papers.command import Paper, Source, main
from benchmarks.papers.methods import root_decay, rsrm
from benchmarks.papers.runs import Method, Task

ADAPTIVE = ["cRMSProp", "RAMSGRAD", "RASA-L", "RASA-R", "RASA-LR"]
RIVALS = ["RSGD", "cSGD-M", *ADAPTIVE]
FIRST_BATCHES = {f"RSRM, first batch {size}": size for size in (10, 1000)}
EVALUATIONS = 5000


def pca(source: Source) -> list[Task]:
    """Samples of the size of the paper's SYN1, or a file's, at rank 10."""
    if source.x is None:
        samples = recipes.gaussian_samples(source.size(10_000), 100)
    else:
        samples = recipes.pca_samples(source.rows(10_000))
    samples = samples.to(source.device)
    return [tasks.pca(source.name, samples, 10, passes=EVALUATIONS / len(samples), step=8)]


def ica(source: Source) -> list[Task]:
    """Noisy matrices with common eigenvectors, or the Gabor covariances of a file's images."""
    if source.x is None:
        matrices = recipes.mixed_diagonals(source.size(1000), 10)
    else:
        matrices = recipes.gabor_covariances(source.rows(720))
    passes = 0.6 * EVALUATIONS / len(matrices)
    return [tasks.ica(source.name, matrices.to(source.device), passes=passes, step=2)]


def centroid(source: Source) -> list[Task]:
    """Matrices of condition number 20, or a file's."""
    if source.x is None:
        matrices = recipes.spd_matrices(source.size(500), 10)
    else:
        matrices = recipes.covariances(source.rows(1000))
    passes = 0.6 * EVALUATIONS / len(matrices)
    return [tasks.centroid(source.name, matrices.to(source.device), passes=passes, step=0.5)]


def methods(task: Task) -> list[Method]:
    """The paper's methods, with its momentum and adaptation constants."""
    sgd = partial(root_decay, rsto.RSGD)
    rms = partial(sgd, precondition="adam", betas=(0.0, 0.9), bias_correction=False)
    ams = partial(root_decay, rsto.RiemannianAdam, betas=(0.999, 0.9), amsgrad=True)
    rasa = partial(root_decay, rsto.RASA, beta=0.9)
    found = [
        Method(
            "RSRM", partial(rsrm, first_batch=200 if task.name.startswith("ica") else 100), 0.25
        ),
        Method("RSGD", sgd),
        Method("cSGD-M", partial(sgd, momentum=0.999, dampening=0.999), 0.25),
        Method("cRMSProp", rms, 0.05 / task.step),
        Method("RAMSGRAD", ams, 0.25 / task.step),
        Method("RASA-L", partial(rasa, sides="L"), 0.5 / task.step**0.5),
        Method("RASA-R", partial(rasa, sides="R"), 0.5 / task.step**0.5),
        Method("RASA-LR", rasa, 0.05 / task.step),
    ]
    if task.name == "pca-synthetic":
        for name, size in FIRST_BATCHES.items():
            found.append(Method(name, partial(rsrm, first_batch=size), like="RSRM"))
    return found


def claims(records: list[Record]) -> list[Claim]:
    """Section 5 of the paper."""
    pcas, icas, centroids = (of_kind(records, role) for role in ("pca", "ica", "centroid"))
    easy = of_kind(pcas, "pca-synthetic")
    real = [record for record in centroids if record["name"] != "centroid-synthetic"]
    sizes, weak = ["RSRM", *FIRST_BATCHES], ["cRMSProp", "RASA-L", "RASA-R", "RASA-LR"]
    return [
        ahead("RSRM beats all the others on PCA", pcas, ["RSRM"], RIVALS),
        ahead("It does so in seconds too", pcas, ["RSRM"], RIVALS, "seconds"),
        alike("On easy PCA, adaptive methods are like RSGD", easy, ["RSGD", *ADAPTIVE], 3),
        alike("RSRM is insensitive to its first batch", easy, sizes, 2),
        ahead("RSRM ends lowest on ICA", icas, ["RSRM"], RIVALS),
        ahead("RSRM ends lowest on the centroid", centroids, ["RSRM"], RIVALS),
        ahead("cRMSProp and RASA fall behind on real centroids", real, ["RSRM"], weak),
    ]


PAPER = Paper("han_gao", {"pca": pca, "ica": ica, "centroid": centroid}, methods, claims)

if __name__ == "__main__":
    main(PAPER)
