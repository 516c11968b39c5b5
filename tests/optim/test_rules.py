"""What every rule that normalises must do, whatever the estimator."""

import pytest
import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.optim.kit import PAIRED, build

ESTIMATORS = [*PAIRED, "one_pass", "RSGD"]


@pytest.mark.parametrize("name", PAIRED)
@pytest.mark.parametrize("rule", ["adam", "rasa"])
@pytest.mark.parametrize("penalised", [False, True])
def test_a_weight_that_the_batch_does_not_touch_makes_a_bounded_move(name, rule, penalised):
    if penalised and rule == "rasa":
        return
    weights = [nn.Parameter(torch.zeros(1, 1)) for _ in range(2)]

    def loss(sample):
        return (weights[sample] - 1).square().sum() + 0 * weights[1 - sample].sum()

    def full():
        ((loss(0) + loss(1)) / 2).backward()

    options = {"precondition": rule, "prox": rsto.L1(1e-3) if penalised else None}
    optimizer = build(name, weights, full, lr=0.01, **options)
    for _ in range(6):
        before = weights[1].item()
        optimizer.step(lambda: loss(0).backward(), full_closure=full)
        # RASA has no correction for its start at zero, so its first moves are ten times as long.
        assert 0 < weights[1].item() - before < (0.0101 if rule == "adam" else 0.101)


def skew(x):
    return (noise := torch.randn_like(x)) - noise.mT


def span(x):
    return x @ ((noise := torch.randn(3, 3, dtype=x.dtype)) + noise.T)


NORMAL = {
    "Stiefel": (rsto.Stiefel(), (2, 9, 3), span),
    "wide": (rsto.Stiefel(), (2, 3, 300), lambda x: 5 * x),
    "Grassmann": (rsto.Grassmann(), (2, 9, 3), lambda x: x @ torch.randn(3, 3, dtype=x.dtype)),
    "canonical": (geoopt.Stiefel(), (2, 9, 3), span),
    "geoopt's sphere": (geoopt.Sphere(), (2, 7), lambda x: 3 * x),
    "Sphere": (rsto.manifolds.Sphere(radius=2.0), (2, 7), lambda x: 3 * x),
    "SPD": (rsto.SPD(), (2, 3, 3), skew),
}
NORMALISING = [
    *((name, {"precondition": rule}) for name in ESTIMATORS for rule in ("adam", "orthogonal")),
    *((name, {}) for name in ("RiemannianAdam", "RiemannianMuon", "RASA")),
    ("RSPIDER", {"normalize": True}),
]


@pytest.mark.parametrize("kind", NORMAL)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_normal_gradient_moves_nothing(kind, dtype):
    manifold, shape, normal = NORMAL[kind]
    for name, options in NORMALISING:
        start = manifold.random(*shape, dtype=dtype).as_subclass(torch.Tensor)
        w = rsto.ManifoldParameter(start.clone(), manifold)
        alone = "normalize" in options or (kind == "Sphere" and "orthogonal" in options.values())

        def closure():
            w.grad = normal(w.detach())
            if not alone:  # the other slice has somewhere to go
                w.grad[0] = torch.ones_like(w[0]).cumsum(-1)

        options = {**options, **({"prox": None} if name == "RProxSPB" else {})}
        optimizer = build(name, [w], closure, weight_decay=0.01 * (kind != "SPD"), **options)
        for _ in range(6):
            optimizer.step(closure)
        assert (w[1] - start[1]).abs().max() < 30 * torch.finfo(dtype).eps, (name, options)
        assert alone or (w[0] - start[0]).abs().max() > 1e-3, (name, options)


@pytest.mark.parametrize("scale", [1e-30, 1e-4, 1e30])
def test_a_small_tangent_part_of_any_size_still_counts(scale):
    w = rsto.StiefelParameter.random(9, 3)
    start = w.detach().clone()
    w.grad = scale * (start + 1e-4 * torch.randn(9, 3))
    rsto.RSGD([w], 0.1, precondition="orthogonal").step()
    assert (w - start).norm() > 0.1
