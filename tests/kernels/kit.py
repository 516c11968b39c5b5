"""Parameters, and steps of them by a chosen route."""

import contextlib
import copy
from unittest import mock

import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch import kernels
from rsto_torch.kernels.reference import reference_of
from rsto_torch.kernels.triton.launch import Twin

CAPTURED = dict(capturable=True, on_nonfinite="skip")
LEARNT = rsto.Sphere(None, "learn")


def weights(manifold, shape, dtype=torch.float32, count=2):
    holder = nn.ParameterDict({f"w{i}": 0.3 * torch.randn(shape) for i in range(count)})
    if manifold is not None:
        rsto.constrain(holder, "*", manifold, pretrained=False)
    return list(holder.to(dtype).values())


def exact(optimizer):
    """The weights with all their digits."""
    params = [p for group in optimizer.param_groups for p in group["params"]]
    return [optimizer.state.get(p, {}).get("master", p).detach().double() for p in params]


@contextlib.contextmanager
def route(name):
    """Each job goes to its "triton" kernel, with no first comparison, or to its "reference"."""
    chosen, choose = [], kernels.choose

    def spy(job, triton, strict=False):
        chosen.append(choose(job, triton) if name == "triton" else reference_of(job, twin=True))
        assert isinstance(chosen[-1], Twin) is (name == "triton")
        return chosen[-1]

    with (
        mock.patch.object(kernels, "choose", spy),
        mock.patch.object(kernels, "attempted", lambda *_: None),
        mock.patch.dict(kernels._FAULTS, clear=True),
    ):
        yield chosen
    assert chosen


def stepped(kind, start, gradients, double=False, **options):
    """An optimizer on a copy of the parameters, after a step on each list of gradients."""
    params = copy.deepcopy(start)
    params = list(nn.ParameterList(params).double()) if double else params
    optimizer = kind(params, **{"lr": 0.03, "precision": "mixed", **options})
    for each in gradients:
        for p, gradient in zip(params, each, strict=True):
            p.grad = torch.empty_like(p).copy_(gradient)
        optimizer.step()
    return optimizer


def draws(start, steps):
    """Gradients that have a normal part too, and that the parameters' dtype can hold."""
    return [[torch.randn_like(p) + 2 * p.detach() for p in start] for _ in range(steps)]


def gap(found, expected, start):
    """The largest difference of two optimizers' weights, as a share of the move."""
    triples = zip(exact(found), exact(expected), start, strict=True)
    return max(((a - b).norm() / (b - x.detach()).norm()).item() for a, b, x in triples)
