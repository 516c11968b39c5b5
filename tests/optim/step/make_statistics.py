"""Write the states whose entries changed shape in format version 3, as version 2 saved them.

Run it on that release: python -m tests.optim.step.make_statistics.
"""

from pathlib import Path

import geoopt
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

import rsto_torch as rsto

FILE = Path(__file__).parent / "statistics_version2.pt"
WEIGHTS = [
    *((rsto.Sphere(0), (3, 5)), (rsto.Sphere(), (3, 5)), (rsto.Sphere(-1), (2, 2, 3))),
    *((rsto.Stiefel(), (2, 2, 4)), (rsto.Stiefel(), (4, 2)), (geoopt.Sphere(), (2, 3))),
    (None, (3, 2, 2, 2)),
]
CASES = {
    "RiemannianAdam": dict(amsgrad=True),
    "RASA": {},
    "RProxSGD": dict(prox=rsto.L1(0.1), precondition="adam"),
}


def start(name):
    torch.manual_seed(0)
    model = nn.ParameterList(nn.Parameter(torch.randn(shape).double()) for _, shape in WEIGHTS)
    for index, (manifold, _) in enumerate(WEIGHTS[:-1]):
        model[index] = rsto.ManifoldParameter(model[index].detach(), manifold, project=True)
    return model, getattr(rsto, name)(model.parameters(), lr=0.05, **CASES[name])


def train(model, optimizer, steps):
    for _ in range(steps):
        for p in model:
            p.grad = (5 * p.detach() + 1).sin()
        optimizer.step()
    model.zero_grad()
    return [p.detach().clone() for p in model]


if __name__ == "__main__":
    saved = {}
    for name in CASES:
        model, optimizer = start(name)
        weights, plain = train(model, optimizer, 2), optimizer.state_dict()
        portable = get_optimizer_state_dict(model, optimizer)
        saved[name] = weights, plain, portable, train(model, optimizer, 2)
    torch.save(saved, FILE)
