"""Constrained weights that other code has written to, and manifolds that change."""

import pytest
import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.devices import placed
from tests.optim.kit import ALL, PAIRED, Run, assert_same, build, drift

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.* found no constrained")

EDITS = {
    "load": lambda layer: layer.load_state_dict(nn.Linear(4, 4).state_dict()),
    "init": lambda layer: nn.init.normal_(layer.weight),
    "new data": lambda layer: setattr(layer.weight, "data", torch.randn(4, 4)),
    "through data": lambda layer: layer.weight.data.normal_(0, 0.02),
    "large, through data": lambda layer: layer.weight.data.normal_(0, 3),
}


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("steps", [0, 2])
def test_a_step_starts_from_the_nearest_point_and_says_so(name, edit, steps):
    run = Run(name).train(steps)
    EDITS[edit](run.model.second)
    left, _, right = torch.linalg.svd(run.model.second.weight.detach())
    run.optimizer.param_groups[0]["lr"] = 0.0
    message = r"second.weight is not on the Stiefel.*distance.* is \d.*reproject"
    with pytest.warns(UserWarning, match=message) as caught:
        run.train(2)
    assert len(caught) == 1
    assert_same(run.model.second.weight.detach(), left @ right, 1e-5)


@pytest.mark.parametrize("name", ALL)
def test_the_closure_sees_the_nearest_point_and_a_failed_step_puts_the_edit_back(name):
    run = Run(name).train(2)
    EDITS["init"](run.model.second)
    before = run.state()

    def closure():
        assert drift(run.model) < 1e-5
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="nearest point"), pytest.raises(KeyboardInterrupt):
        run.optimizer.step(closure)
    assert_same(run.state(), before)
    assert drift(run.train(1).model) < 1e-6


@pytest.mark.parametrize("name", ["RSGD", "RSVRG"])
def test_nothing_is_checked_while_nobody_edits(name, monkeypatch):
    run, checked = Run(name), []
    monkeypatch.setattr("rsto_torch.optim._engine.reproject.fault", lambda p, *_: checked.append(p))
    run.train(6)
    assert not checked
    with torch.no_grad():
        run.model.head.weight.neg_()
    run.train(2)
    assert [id(p) for p in checked] == [id(run.model.head.weight)]


@pytest.mark.parametrize("cls", [rsto.RSGD, rsto.RiemannianAdam])
@pytest.mark.parametrize(
    "manifold",
    [geoopt.Stiefel(), geoopt.Sphere(), geoopt.PoincareBall(), geoopt.Lorentz()],
    ids=str,
)
def test_a_geoopt_program_that_starts_off_the_manifold_runs(cls, manifold):
    p = geoopt.ManifoldParameter(3 * torch.randn(4, 3), manifold=manifold)
    expected = manifold.projx(p.detach().clone())
    optimizer = cls([p], 1.0, stabilize=1)
    with pytest.warns(UserWarning, match="group0.param0 is not on"):
        optimizer.step()
    assert_same(p.detach(), expected, 1e-5)
    p.data.mul_(1.5)
    expected = manifold.projx(p.detach().clone())
    optimizer.stabilize()
    assert_same(p.detach(), expected)


def test_stabilize_projects_on_geoopts_manifolds_every_so_many_steps():
    class Counted(geoopt.SymmetricPositiveDefinite):
        calls = 0

        def projx(self, x):
            Counted.calls += 1
            return super().projx(x)

    counts = []
    for stabilize in (None, 3):
        p = geoopt.ManifoldParameter(torch.eye(2), manifold=Counted())
        optimizer, Counted.calls = rsto.RSGD([p], 0.1, stabilize=stabilize), 0
        for _ in range(6):
            optimizer.step(lambda: p.sum().backward())
        counts.append(Counted.calls)
    assert counts[1] - counts[0] == 2


@pytest.mark.parametrize("name", PAIRED)
@pytest.mark.parametrize("way", ["max_norm", "clamp", "clamp data"])
def test_what_a_forward_pass_does_to_a_weight_is_kept_as_in_torch(name, way):
    """With one batch, every estimator is the gradient, and the method is SGD."""
    ends = []
    for ours in (True, False):
        torch.manual_seed(0)
        table = nn.Embedding(3, 2, max_norm=1.0 if way == "max_norm" else None).double()

        def closure():
            table.zero_grad()
            if way != "max_norm":
                with torch.no_grad():
                    (table.weight if way == "clamp" else table.weight.data).clamp_(-1, 1)
            (-table(torch.arange(3)).sum()).backward()

        options = {"lr_power": 0} if name == "RSRM" else {"prox": None}
        optimizer = torch.optim.SGD(table.parameters(), 0.5)
        if ours:
            optimizer = build(name, table.parameters(), closure, lr=0.5, **options)
        for _ in range(10):
            optimizer.step(closure)
        ends.append(table.weight.detach())
    assert_same(*ends, 1e-6)


def curved(kind):
    if kind == "Lorentz":
        manifold = placed(geoopt.Lorentz(learnable=True))
        return manifold, manifold.projx(torch.randn(2, 4, 3)).detach()
    manifold = geoopt.PoincareBall(learnable=True)
    return manifold, 0.995 * nn.functional.normalize(torch.randn(2, 4, 3), dim=-1)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("kind", ["Lorentz", "PoincareBall"])
@pytest.mark.parametrize("together", [True, False])
def test_points_stay_valid_as_the_curvature_moves(name, kind, together):
    manifold, points = curved(kind)
    used, unused = (geoopt.ManifoldParameter(x, manifold=manifold) for x in points)
    (curvature,) = manifold.parameters()
    start = curvature.item()

    def valid(*params):
        return all(manifold.check_point_on_manifold(p, atol=1e-3) for p in params)

    def closure():
        assert valid(used)
        (1e-3 * used.sum() - curvature).backward()

    options = {"prox": None} if "Prox" in name else {}
    optimizer = build(name, [used, unused, *[curvature] * together], closure, lr=0.1, **options)
    other = torch.optim.SGD([curvature], 0.1)
    for _ in range(3):
        if not together and name in PAIRED:  # a reference point belongs to the curvature of its day
            optimizer.state.clear()
        optimizer.step(closure)
        assert valid(used, unused)
        if not together:
            other.step(), other.zero_grad()
    assert curvature > start + 0.05


def test_a_curvature_on_which_the_points_cannot_lie_fails_the_step():
    manifold = placed(geoopt.Lorentz(learnable=True))
    point = geoopt.ManifoldParameter(torch.tensor([1.0, 0.0]), manifold=manifold)
    manifold.k.grad = torch.tensor(2.0)
    with pytest.raises(FloatingPointError):
        rsto.RSGD([point, manifold.k], 1.0).step()
    assert manifold.k == 1 and point.tolist() == [1, 0]
