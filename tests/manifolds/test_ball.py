"""The spectral ball: its projection against the SVD, and its optimizers against closed forms."""

import copy
import json

import pytest
import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch.manifolds import _clipping
from rsto_torch.manifolds._space import Route
from tests.optim.kit import assert_same, through_a_file

CAPTURED = dict(capturable=True, on_nonfinite="skip")


def largest(x):
    return torch.linalg.matrix_norm(x.detach().double(), 2).max().item()


def nearest(x, radius):
    left, values, right = torch.linalg.svd(x.double(), full_matrices=False)
    return left * values.clamp_max(radius).unsqueeze(-2) @ right


def with_values(values, rows):
    left, right = (
        rsto.Stiefel().random(n, len(values), dtype=torch.float64) for n in (rows, len(values))
    )
    return (left * values.double() @ right.T).detach()


SPECTRA = {
    "spread": lambda: torch.linspace(0, 3, 130),
    "at the edge": lambda: 1 + torch.logspace(-9, -1, 130) * (-1) ** torch.arange(130),
    "all equal": lambda: torch.ones(130),
    "rank one": lambda: 2.0 * (torch.arange(130) == 0),
    "far outside": lambda: torch.logspace(-2, 2, 130),
}


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-5), (torch.float64, 1e-13)])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(("rows", "wide"), [(130, False), (300, True)])
def test_products_alone_find_the_nearest_point(spectrum, rows, wide, dtype, tol, monkeypatch):
    x = (0.5 * with_values(values := SPECTRA[spectrum](), rows)).to(dtype)
    expected = nearest(x := x.T if wide else x, 0.5)
    with monkeypatch.context() as patch:
        for name in "svd", "svdvals", "eigh", "eigvalsh":
            patch.setattr(torch.linalg, name, None)
        found = rsto.ManifoldParameter(x, rsto.SpectralBall(0.5), project=True)
    assert largest(found - expected) < tol * max(1, values.max() / 10)
    assert largest(found) < 0.5 * (1 + tol)


@pytest.mark.parametrize("side", [5, 130])
def test_a_point_inside_keeps_its_bits_and_any_size_is_brought_in(side):
    ball, x = rsto.SpectralBall(), torch.randn(3, side, side + 9)
    x *= torch.tensor([0.01 / side, 0.0, 1e12]).view(3, 1, 1)
    found = ball.projx(x)
    assert torch.equal(found[:2], x[:2]) and ball.check_point_on_manifold(found)
    assert largest(found[2] - nearest(x[2], 1)) < 1e-3 and not ball.check_point_on_manifold(x)


def test_without_a_second_try_a_long_move_still_ends_inside():
    y = torch.randn(3, 20, 6) * torch.tensor([0.3, 1e3, 1e25]).view(3, 1, 1)
    found = _clipping.clipped(y, 1.0, Route.NO_READ).point
    assert largest(found[0] - nearest(y[0], 1)) < 1e-5 and 0.99 < largest(found) < 1 + 1e-5


METHODS = {
    "RSGD": (rsto.RSGD, dict(lr=0.1, momentum=0.5)),
    "entrywise": (rsto.RSGD, dict(lr=0.1, precondition="adam")),
    "Adam": (rsto.RiemannianAdam, dict(lr=0.3)),
    "RASA": (rsto.RASA, dict(lr=0.1)),
    "one-pass": (rsto.RSRM, dict(one_pass=True)),
    "Muon": (rsto.RiemannianMuon, dict(total_steps=300)),
    "angular": (rsto.RiemannianMuon, dict(total_steps=300, orthogonalize=False)),
    "captured": (rsto.RiemannianMuon, dict(total_steps=300, **CAPTURED)),
}


@pytest.mark.parametrize("method", METHODS)
def test_each_method_finds_the_nearest_point_to_a_target(method):
    """The rows differ in size, so a step that scaled them apart would rest elsewhere."""
    target = 3 * torch.randn(6, 4) * torch.logspace(-1.5, 0, 6)[:, None]
    w = rsto.ManifoldParameter(torch.zeros(6, 4), rsto.SpectralBall(2.0))
    optimizer = METHODS[method][0]([w], **METHODS[method][1])
    for _ in range(300):
        w.grad = w.detach() - target
        optimizer.step()
        assert largest(w) < 2 * (1 + 1e-5)
    assert largest(target) > 4 and largest(w - nearest(target, 2)) < 0.02


@pytest.mark.parametrize("side", [4, 130])
def test_a_long_step_is_projected_and_a_bad_one_changes_nothing(side):
    w = rsto.ManifoldParameter(rsto.SpectralBall().random(side, side), rsto.SpectralBall())
    optimizer, w.grad = rsto.RSGD([w], 1.0), 10 * torch.randn(side, side)
    expected = nearest(w.detach() - w.grad, 1)
    optimizer.step()
    assert largest(w - expected) < 1e-3
    before, w.grad[0, 0] = w.detach().clone(), torch.nan
    with pytest.raises(FloatingPointError, match="gradient is not finite"):
        optimizer.step()
    assert torch.equal(w, before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_travels_with_a_model_and_holds_under_adamw(dtype):
    def model():
        return nn.Sequential(nn.Conv2d(2, 3, 2), nn.Flatten(), nn.Linear(3, 5)).to(dtype)

    def train(network, optimizer):
        for _ in range(5):
            optimizer.zero_grad()
            (-network(torch.ones(1, 2, 2, 2, dtype=dtype)).square().sum()).backward()
            optimizer.step()
        assert all(largest(network[i].weight.flatten(1)) < 0.3 * 1.01 for i in (0, 2))

    first = rsto.constrain(model(), "*.weight", rsto.SpectralBall(0.3))
    train(first, optimizer := rsto.RiemannianMuon(first, 0.1))
    second = rsto.constrain(
        model(), json.loads(json.dumps(rsto.constraints(first))), pretrained=False
    )
    second.load_state_dict(first.state_dict())
    (twin := rsto.RiemannianMuon(second, 0.1)).load_state_dict(
        through_a_file(optimizer.state_dict())
    )
    train(first, optimizer), train(second, twin)
    assert_same(first.state_dict(), second.state_dict())
    train(third := copy.deepcopy(first), torch.optim.AdamW(third.parameters(), 0.1))


def test_what_it_does_not_suit_is_refused():
    w = rsto.ManifoldParameter(torch.zeros(4, 3), rsto.SpectralBall())
    for call, message in [
        (lambda: rsto.RSVRG([w]), "two gradients.*SpectralBall"),
        (lambda: rsto.RiemannianMuon([w], precondition="soap"), "soap.*SpectralBall"),
        (lambda: rsto.RProxSGD([w], 0.1, prox=rsto.L1(1)), "not on .*SpectralBall"),
        (lambda: rsto.minimize(w.sum, [w]), "SpectralBall has an edge"),
        (
            lambda: rsto.ManifoldParameter(3 * torch.eye(2), w.manifold),
            "above 1, is 2.*project=True",
        ),
        (lambda: rsto.SpectralBall(0), "positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="must be a number"):
        rsto.SpectralBall("learn")
