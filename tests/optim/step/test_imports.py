"""A run switches from geoopt's or torch's optimizer to ours, and goes on with the same iterates."""

import copy

import pytest
import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch import optim
from rsto_torch._geoopt import geoopt
from tests.optim.kit import assert_same, through_a_file


def points():
    manifolds = [
        (geoopt.Stiefel(), (5, 2)),
        (geoopt.EuclideanStiefel(), (2, 5, 2)),
        (geoopt.Sphere(), (3, 4)),
        (geoopt.PoincareBall().double(), (3, 2)),
        (geoopt.Lorentz().double(), (3, 3)),
        (geoopt.SymmetricPositiveDefinite(), (3, 3)),
        (rsto.Stiefel(), (2, 5)),
        (rsto.SPD(), (2, 3, 3)),
        (rsto.Sphere(0), (3, 4)),
        (geoopt.Euclidean(), (3,)),
    ]
    return [
        geoopt.ManifoldParameter(
            m.projx(
                0.1 * torch.randn(shape).double() + 0.3 * torch.eye(shape[-1])[0] + square(shape)
            ),
            manifold=m,
        )
        for m, shape in manifolds
    ]


def square(shape):
    return torch.eye(3) if shape[-2:] == (3, 3) else 0


def switch(params, theirs_type, ours_type, sparse=False, **options):
    def train(optimizer):
        torch.manual_seed(1)
        for _ in range(3):
            for p in optimizer.param_groups[0]["params"]:
                gradient = torch.randn_like(p)
                p.grad = gradient.to_sparse(1) if sparse else gradient
            optimizer.step()

    train(theirs := theirs_type(params, 0.02, **options))
    ours = ours_type(copies := copy.deepcopy(params), 1.0)
    ours.load_state_dict(through_a_file(theirs.state_dict()))
    train(ours), train(theirs)
    assert_same([p.detach() for p in copies], [p.detach() for p in params], 1e-9)
    ours.load_state_dict(through_a_file(ours.state_dict()))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("RiemannianAdam", dict(betas=(0.8, 0.5), amsgrad=True, weight_decay=0.1)),
        ("RiemannianAdam", {}),
        ("RiemannianSGD", dict(momentum=0.9, dampening=0.2)),
        ("RiemannianSGD", {}),
    ],
)
def test_from_geoopt(name, options):
    switch(points(), getattr(geoopt.optim, name), getattr(optim, name), **options)


@pytest.mark.parametrize(
    ("name", "options"), [("SparseRiemannianAdam", {}), ("SparseRiemannianSGD", dict(momentum=0.9))]
)
def test_from_geoopts_sparse_optimizers(name, options):
    switch(points()[2:5], getattr(geoopt.optim, name), getattr(optim, name), True, **options)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    ("theirs", "ours", "options"),
    [
        (torch.optim.Adam, rsto.RiemannianAdam, dict(amsgrad=True, maximize=True)),
        (torch.optim.AdamW, rsto.RiemannianAdam, dict(weight_decay=0.5, foreach=True)),
        (torch.optim.SGD, rsto.RSGD, dict(momentum=0.9, nesterov=True, weight_decay=0.1)),
    ],
)
def test_from_torch(theirs, ours, options, dtype):
    params = [nn.Parameter(torch.randn(shape, dtype=dtype)) for shape in [(), (3,), (3,), (2, 3)]]
    switch(params, theirs, ours, **options)


@pytest.mark.parametrize(
    ("theirs", "constrained", "message"),
    [
        (torch.optim.RAdam, False, "no format_version"),
        (torch.optim.SGD, False, "no format_version"),
        (torch.optim.Adam, True, "parameter 0 is constrained"),
    ],
)
def test_a_state_that_means_something_else_is_refused(theirs, constrained, message):
    plain = nn.Parameter(torch.eye(3, 2))
    plain.sum().backward()
    (source := theirs([plain], 0.1)).step()
    ours = rsto.RiemannianAdam([rsto.StiefelParameter(torch.eye(3, 2)) if constrained else plain])
    with pytest.raises(ValueError, match=message):
        ours.load_state_dict(source.state_dict())
    assert not ours.state and ours.param_groups[0]["lr"] == 1e-3


def test_another_shape_is_refused():
    plain = nn.Parameter(torch.ones(3))
    plain.sum().backward()
    (source := torch.optim.Adam([plain])).step()
    with pytest.raises(ValueError, match="does not fit"):
        rsto.RiemannianAdam([nn.Parameter(torch.ones(4))]).load_state_dict(source.state_dict())
