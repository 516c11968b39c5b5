"""Zhang, Zhang and Sra: R-SPIDER with an adaptive batch, and its gradient-dominated forms.

The paper has no experiments. This tests its theorems and its remark that their settings are slow,
on the SPD centroid, where the constants can be bounded.
"""

import dataclasses
import math
import statistics
from functools import partial
from typing import Any

import rsto_torch as rsto
from benchmarks.papers import recipes, tasks
from benchmarks.papers.claims import Claim, Record, ahead, noted
from benchmarks.papers.command import main
from benchmarks.papers.methods import Steps, periodic, staged
from benchmarks.papers.runs import Method, Run, Task, gradient_norm
from benchmarks.papers.study import Paper, Source, Study
from rsto_torch.optim import theory

DOMINANCE = 0.5  # Half a squared distance is 1-strongly convex.
THEORY = ["R-SPIDER theory", "GD1", "GD2", "R-GD-SPIDER"]


def centroid(source: Source) -> list[Task]:
    """Matrices of condition number 20, or a file's; batch and period are ⌈√n⌉."""
    if source.x is None:
        matrices = recipes.spd_matrices(source.size(400), 5)
    else:
        matrices = recipes.covariances(source.rows())
    root, exact = math.ceil(math.sqrt(len(matrices))), rsto.SPD("exp", "parallel")
    budget = {"passes": 24, "batch": root, "period": root, "step": 0.25}
    budget.update(original="theorems, for any size", counts=True, facts={"refinements": 1})
    return [tasks.centroid(source.name, matrices.to(source.device), exact, **budget)]


def constants(run: Run) -> dict[str, float]:
    """The starting gap, and L for the points that are no farther from the centroid than the start.

    The curvature is at least -1/2, so at distance d a term's Hessian is at most r coth r, with
    r = d / √2.
    """
    point, manifold = run.model.centroid.detach(), run.model.centroid.manifold
    solution = run.task.facts["solution"].to(point)
    reach = (manifold.dist(solution, run.task.data).max() + manifold.dist(solution, point)).item()
    radius = reach / math.sqrt(2)
    return {"smoothness": radius / math.tanh(radius), "gap": run.task.figure(run.model)}


def plan(name: str, run: Run, stages: int = 40) -> list[theory.Stage]:
    """A theorem's settings for this run. Theorem 2's ε is the least that 100 steps allow."""
    known = constants(run)
    if name == "R-SPIDER theory":
        epsilon = math.sqrt(4 * known["gap"] * known["smoothness"] / 100)
        return [theory.zhang_spider(run.samples, epsilon=epsilon, **known)]
    if name == "R-GD-SPIDER":
        solution = run.task.facts["solution"].to(run.task.data)
        known["sigma"] = rsto.SPD().dist2(solution, run.task.data).mean().sqrt().item()
    maker = {"GD1": theory.zhang_gd1, "GD2": theory.zhang_gd2, "R-GD-SPIDER": theory.zhou_gd_spider}
    return maker[name](run.samples, dominance=DOMINANCE, stages=stages, **known)


def adaptive(run: Run, lr: float, scale: float) -> Steps:
    """The paper's batch rule with a tuned step and constant."""
    stage = theory.Stage(lr, run.task.period, 10**9, run.samples, batch_scale=scale)
    return staged(run, [stage])


def methods(task: Task) -> list[Method]:
    """The theorems' settings, beside tuned ones."""
    return [
        Method("R-SPIDER tuned", partial(periodic, rsto.RSPIDER)),
        Method("adaptive batch tuned", adaptive, 1, {"scale": 100.0}),
        Method("R-SVRG tuned", partial(periodic, rsto.RSVRG)),
        *(
            Method(name, lambda run, name=name: staged(run, plan(name, run)), None)
            for name in THEORY
        ),
    ]


def notes(study: Study) -> dict[str, Any]:
    """Run each theorem's settings to their end, and compare the mean over seeds with its bound."""
    task, found = dataclasses.replace(study.task, passes=math.inf), {}
    for name, stages in (("R-SPIDER theory", 1), ("GD1", 2), ("GD2", 8)):
        shares, costs = [], []
        for seed in study.seeds:
            run = Run(task, seed)
            known, settings = constants(run), plan(name, run, stages)
            if study.source.quick:
                settings = [dataclasses.replace(stage, steps=2) for stage in settings]
            steps = sum(1 for _ in staged(run, settings))
            if name == "R-SPIDER theory":
                epsilon_squared = 4 * known["gap"] * known["smoothness"] / steps
                shares.append(gradient_norm(run.model, task.data) ** 2 / (10 * epsilon_squared))
                costs.append(run.evaluations / (run.samples + 2 * steps * (3 + run.samples**0.5)))
            else:
                shares.append(max(task.figure(run.model), 0) * 2**stages / known["gap"])
        for key, values in ((name, shares), ("cost", costs)):
            if values:
                share = statistics.mean(values)
                found[key] = share <= 1, f"{share:.2g} of the bound"
    return found


def claims(records: list[Record]) -> list[Claim]:
    """Theorems 2 to 4 and Section 4 of the paper."""
    return [
        noted("Theorem 2: the output's squared gradient is under 10 ε²", records, THEORY[0]),
        noted("Theorem 2: it costs under n + 8ML(3 + √n)/ε² evaluations", records, "cost"),
        noted("Theorem 3: two stages of GD1 divide the gap by 4", records, "GD1"),
        noted("Theorem 4: eight periods of GD2 divide the gap by 256", records, "GD2"),
        ahead("R-SPIDER is slower on Theorem 2's settings", records, "R-SPIDER tuned", THEORY[:1]),
    ]


PAPER = Paper("zhang", {"centroid": centroid}, methods, claims, notes)

if __name__ == "__main__":
    main(PAPER)
