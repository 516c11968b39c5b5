"""Notice a loss on the Stiefel manifold that depends on the span alone, as PCA's does.

Its minima form a curved valley, which slows Newton's method and hides small curvatures. On the
Grassmann manifold each valley is one point.
"""

import math

import torch

from rsto_torch.solving._charts import Chart, blocks_of
from rsto_torch.solving._objective import Evaluation, Objective


def twist(objective: Objective, here: Evaluation) -> float:
    """The size of the gradient's part that turns the basis within its span."""
    (block,) = blocks_of(objective.params)
    inside = block.layout.pack(here.values[0]).mH @ block.layout.pack(here.gradients[0])
    return float((inside - inside.mH).norm())


def negligible_twist(objective: Objective, here: Evaluation) -> float | None:
    """The twist that rounding explains, if there is no more at a random point. It costs a pass."""
    block, *others = blocks_of(objective.params)
    if others or block.geometry.space.kind != "stiefel" or min(block.layout[1:3]) == 1:
        return None
    chart, generator = Chart([block], here.values), torch.Generator().manual_seed(1)
    noise = torch.randn(block.part.stop, generator=generator, dtype=torch.float64, device="cpu")
    values = chart.retract(chart.project(noise.to(chart.sizes) / (2 * math.sqrt(len(noise)))))
    while True:
        try:
            there = objective.evaluate(values)
        except torch.linalg.LinAlgError:
            return None
        rounding = 100 * objective.eps * float(there.gradients[0].norm())
        if not twist(objective, there) < rounding:
            return None
        if not objective.widen():  # float32 may hide a small term that does twist
            return None if objective.is_single else rounding
