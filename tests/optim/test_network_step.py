"""Weights that get no gradient, sizes far from 1, and gradients that are mostly normal."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import rsto_torch as rsto
from tests.marks import slow
from tests.optim.kit import assert_same, build

LEARNT = rsto.Sphere(None, "learn")
ROUTES = {
    "full": dict(precision="full"),
    "kernel": dict(precision="mixed"),
    "general": dict(precision="mixed", fused=False),
}
every_route = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)


def on(manifold, values):
    return rsto.constrain(nn.ParameterDict({"w": values}), "w", manifold, pretrained=False).w


def train(optimizer, steps, loss, decay=True):
    """Under the recipe's linear decay. Returns the last loss."""
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0 if decay else 1, steps)
    for step in range(steps):
        optimizer.zero_grad()
        (value := loss(step)).backward()
        optimizer.step(), schedule.step()
    return value.item()


def degrees(first, second):
    chord = (first / first.norm() - second / second.norm()).norm().item()
    return math.degrees(2 * math.asin(chord / 2))


IDLE = [("RiemannianMuon", route) for route in ROUTES.values()]
IDLE += [("RiemannianMuon", dict(precondition="soap")), ("RSRM", dict(precondition="muon"))]
IDLE += [("RSGD", dict(precondition=rule, betas=(0.9, 0.99))) for rule in ("muon", "soap")]
EXPERTS = [rsto.Sphere((1, 2), "learn"), rsto.Sphere((1, 2), None), rsto.Sphere(-1)]
EXPERTS += [rsto.Stiefel(), rsto.Blocks(rsto.Stiefel(scale=2.0), 2, dim=0)]


@pytest.mark.parametrize(
    ("name", "options", "manifold"),
    [(*method, manifold) for method in IDLE for manifold in EXPERTS]
    + [("RSGD", dict(precondition="orthogonal", momentum=0.99), each) for each in EXPERTS[1:]],
    ids=str,
)
def test_an_expert_that_gets_no_tokens_comes_to_rest(name, options, manifold):
    w, target = on(manifold, torch.randn(2, 8, 6)), torch.randn(2, 8, 6)
    optimizer, seen = build(name, [w], lr=0.03, **options), []
    for step in range(30):
        used = torch.tensor([1.0, step < 10]).view(2, 1, 1)
        optimizer.step(lambda: (used * (w - target).square()).sum().backward())
        seen.append(w.detach().clone())
    assert degrees(seen[9][0], seen[-1][0]) > 1 > degrees(seen[9][1], seen[-1][1])
    assert seen[-1][1].norm().item() == pytest.approx(seen[9][1].norm().item(), 1e-5)


@every_route
@pytest.mark.parametrize("manifold", [LEARNT, rsto.Sphere(None, None), rsto.Stiefel()], ids=str)
def test_it_rests_also_if_the_loss_has_a_decay_of_its_own(manifold, route):
    w = on(manifold, torch.randn(12, 6))
    optimizer = rsto.RiemannianMuon([w], **route)
    train(optimizer, 5, lambda _: (w * torch.randn(12, 6)).sum(), decay=False)
    before = w.detach().clone()
    train(optimizer, 100, lambda _: 0.01 * w.square().sum(), decay=False)
    assert degrees(before, w) < 0.01


@every_route
@pytest.mark.parametrize("share", [slow(0.0), 1e-6])
def test_a_task_whose_loss_is_scaled_away_keeps_what_it_has_learnt(share, route):
    w, target = on(LEARNT, torch.randn(16, 16) / 4), torch.randn(16, 16) / 4
    optimizer, errors = rsto.RiemannianMuon([w], total_steps=1000, **route), []

    def loss(step):
        errors.append((w - target).square().sum().item() / 16)
        return (torch.randn(32, 16) @ (w - target)).square().mean() * (1 if step < 150 else share)

    train(optimizer, 200, loss, decay=False)
    assert max(errors[150:]) < 3 * max(errors[140:150]) < 0.01


@pytest.mark.parametrize("options", [*ROUTES.values(), dict(precondition="soap")], ids=str)
@pytest.mark.parametrize("manifold", [LEARNT, rsto.Stiefel(scale="learn")], ids=str)
def test_a_gradient_that_is_rounding_moves_nothing_and_a_small_one_does(manifold, options):
    start, turns = on(manifold, 0.02 * torch.randn(4, 32)), {}
    for size in (1e-13, 1e-7, 1.0):
        torch.manual_seed(0)
        optimizer = rsto.RiemannianMuon([w := copy.deepcopy(start)], **options)
        train(optimizer, 30, lambda _: (w * torch.randn(4, 32)).sum() * size, decay=False)
        turns[size] = degrees(w, start)
        assert size > 1e-13 or w.norm().item() == pytest.approx(start.norm().item(), 1e-4)
    assert turns[1e-13] < 0.01 and turns[1e-7] == pytest.approx(turns[1.0], 0.2) and turns[1.0] > 5


class Summing(rsto.optim.Estimator):
    carried = ("total",)

    def update(self, sample, state, options):
        total = sample.riemannian + 0.9 * state.get("total", 0)
        return total, {"total": total}


class SummingSGD(rsto.RSGD):
    estimator = Summing()


@pytest.mark.parametrize(("kind", "momentum"), [(rsto.RSGD, 0.99), (SummingSGD, 0.0)])
def test_a_sum_of_steady_gradients_is_not_out_of_date(kind, momentum):
    w, slope = on(rsto.Sphere(None, None), torch.randn(12, 6)), torch.randn(12, 6)
    optimizer = kind([w], 0.001, momentum=momentum, precondition="muon")
    train(optimizer, 60, lambda _: (w * slope).sum(), decay=False)
    before = w.detach().clone()
    train(optimizer, 1, lambda _: (w * slope).sum(), decay=False)
    assert math.radians(degrees(before, w)) == pytest.approx(0.001, 0.01)


def test_a_router_to_one_expert_stays():
    """Its weights are normalised to 1, so its gradient is rounding."""
    router, x = on(LEARNT, 0.02 * torch.randn(4, 32)), torch.randn(64, 32)
    start, optimizer = router.detach().clone(), rsto.RiemannianMuon([router], total_steps=100)

    def loss(step):
        best = (x @ router.T).softmax(1).topk(1).values
        return (best / best.sum(1, keepdim=True) * 1e-4 * torch.randn(64, 1)).mean()

    train(optimizer, 100, loss)
    assert 0 < router.grad.norm() < 1e-10
    assert_same(router.detach(), start, 1e-5)


@pytest.mark.parametrize("slope", [slow(0.0), 1e-6, slow(1e-3), 0.003])
@pytest.mark.parametrize("steps", [1000, slow(20_000)])
def test_a_radius_grows_no_faster_than_a_free_matrixs_norm(slope, steps):
    """Noise across the weight, and this share of it that always asks for a larger one."""
    w = on(LEARNT, torch.randn(32, 32) / 10)
    free = nn.Parameter(w.detach().clone())
    ours = rsto.RiemannianMuon([w])
    muon = rsto.RSGD([free], 4 * 0.03, momentum=0.9, precondition="orthogonal")
    for _ in range(steps):
        noise = torch.randn(32, 32)
        for p in (w, free):
            unit = p.detach() / p.detach().norm()
            p.grad = noise - unit * ((unit * noise).sum() + slope * noise.norm())
        ours.step(), muon.step()
    assert w.norm() < 1.2 * free.norm()


@pytest.mark.parametrize("bias", [True, False])
def test_a_radius_before_a_final_norm_stays_moderate(bias):
    layer = rsto.constrain(nn.Linear(8, 8, bias), "weight", LEARNT)
    model, x = nn.Sequential(layer, nn.LayerNorm(8)), torch.randn(64, 8)
    target = nn.functional.layer_norm(x @ torch.randn(8, 8), (8,)) if bias else x.flip(0)
    optimizer = rsto.RiemannianMuon(model.parameters(), total_steps=1000)
    train(optimizer, 1000, lambda _: (model(x) - target).square().mean())
    assert 0.1 < layer.weight.norm() < 20


class Residual(nn.Module):
    def __init__(self, deviation):
        super().__init__()
        block = [(nn.Linear(32, 64), nn.GELU(), nn.Linear(64, 32)) for _ in range(2)]
        self.first, self.head = nn.Linear(16, 32), nn.Linear(32, 4)
        self.blocks = nn.ModuleList(nn.Sequential(*layers) for layers in block)
        for layers in block:
            nn.init.normal_(layers[2].weight, std=deviation)

    def forward(self, x):
        x = self.first(x)
        for block in self.blocks:
            x = x + block(x)
        return self.head(x)


@every_route
def test_a_weight_that_starts_near_zero_learns_like_one_at_zero(route):
    losses = []
    for deviation in (0.0, 1e-5, 1e-8):
        torch.manual_seed(0)
        model, mix = rsto.constrain_hidden(Residual(deviation)), torch.randn(16, 4) / 2
        optimizer = rsto.RiemannianMuon(model.parameters(), total_steps=50, **route)
        batches = torch.randn(50, 256, 16)

        def loss(step):
            return (model(batches[step]) - (batches[step] @ mix).abs()).square().mean()

        losses.append(train(optimizer, 50, loss))
    assert max(losses) < min(2 * losses[0], 0.05)


@pytest.mark.parametrize("target", [-1.0, 0.0])
@pytest.mark.parametrize(
    ("manifold", "shape"),
    [(LEARNT, (1, 1, 1)), (rsto.Sphere(1, "learn"), (3, 1)), (rsto.Stiefel(scale="learn"), (1, 1))],
    ids=str,
)
def test_a_single_entry_goes_through_zero(manifold, shape, target):
    w = on(manifold, torch.full(shape, 0.5))
    train(rsto.RiemannianMuon([w], total_steps=200), 200, lambda _: (w - target).square().sum())
    assert (w - target).abs().max() < 0.01


@every_route
def test_a_size_that_should_vanish_stays_valid_and_comes_back(route):
    w, target = on(LEARNT, torch.randn(6, 4)), torch.randn(6, 4)
    optimizer = rsto.RiemannianMuon([w], 0.06, **route)
    train(optimizer, 250, lambda _: w.norm(), decay=False)
    assert 0 < w.norm() < 1e-6
    assert train(optimizer, 250, lambda _: (w - target).square().sum()) < 1e-3


@pytest.mark.parametrize("radius", [None, "learn"])
@pytest.mark.parametrize(
    "options", [*ROUTES.values(), *(dict(precondition=r) for r in ("soap", "angular"))], ids=str
)
def test_a_short_filter_turns_like_the_others(options, radius):
    start = torch.randn(8, 3, 3, 3)
    start[0] /= 200
    w = on(rsto.Sphere((1, 2, 3), radius), start.clone())
    w.grad = torch.randn_like(w)
    rsto.RiemannianMuon([w], 0.01, **options).step()
    usual = 4 if "angular" in options.values() else 1  # Adam's first step is its longest
    for before, after in zip(start, w, strict=True):
        assert math.radians(degrees(before, after)) == pytest.approx(0.01 * usual, 0.35)


def test_a_short_filter_turns_like_the_others_under_a_penalty():
    start = torch.randn(4, 20)
    start[0] /= 200
    w = on(rsto.Sphere(1, None), start.clone())
    w.grad = torch.randn_like(w)
    rsto.RProxSGD([w], 0.01, prox=rsto.L1(1e-3), precondition="angular").step()
    angles = [degrees(before, after) for before, after in zip(start, w, strict=True)]
    assert max(angles) < 2 * min(angles)


@pytest.mark.parametrize(
    "options",
    [
        *(ROUTES["kernel"], ROUTES["general"]),
        dict(precision="mixed", capturable=True, on_nonfinite="skip"),
    ],
    ids=str,
)
@pytest.mark.parametrize("shift", [slow(10), 100])
@pytest.mark.parametrize("manifold", [rsto.Stiefel(), rsto.Grassmann()], ids=str)
def test_mixed_precision_does_not_stall_on_a_shifted_covariance(manifold, shift, options):
    basis = torch.linalg.qr(torch.randn(32, 32)).Q
    values = torch.cat([torch.linspace(2, 1, 16), torch.linspace(0.5, 0, 16)]) + shift
    covariance, w = basis * values @ basis.T, on(manifold, torch.randn(32, 16))
    optimizer = rsto.RiemannianMuon([w], total_steps=200, **options)
    train(optimizer, 200, lambda _: -(w * (covariance @ w)).sum())
    assert torch.linalg.matrix_norm(basis[:, 16:].T @ w, 2) < 1e-3


class Exhausted(TorchDispatchMode):
    """Counts the operations that allocate, and fails in the one with this number."""

    def __init__(self, fails=None):
        super().__init__()
        self.fails, self.count = fails, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not (function.is_view or function._schema.is_mutable):
            self.count += 1
            if self.count == self.fails:
                raise torch.OutOfMemoryError("no room")
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("manifold", [LEARNT, rsto.Stiefel()], ids=str)
def test_a_small_model_moves_whole_or_not_at_all(manifold):
    model = rsto.constrain_hidden(Residual(0.1), manifold)
    optimizer = rsto.RiemannianMuon(model.parameters(), total_steps=50, precision="mixed")
    model(torch.randn(9, 16)).square().sum().backward()
    optimizer.step(), optimizer.step()
    with Exhausted() as whole:
        optimizer.step()
    before = copy.deepcopy(model.state_dict()), optimizer.state_dict()
    for number in [*range(1, whole.count, 23), *range(whole.count - 12, whole.count + 1)]:
        with pytest.raises(torch.OutOfMemoryError), Exhausted(number):
            optimizer.step()
        assert_same((model.state_dict(), optimizer.state_dict()), before)


@every_route
@pytest.mark.parametrize(
    ("key", "value"),
    [(key, torch.nan) for key in ("size_avg", "size_avg_sq", "residual", "exp_avg")]
    + [("size_avg", torch.inf), ("size_avg_sq", -1e6), ("exp_avg_sq", -1e6)],
)
def test_a_loaded_state_that_is_not_valid_is_refused(key, value, route):
    params = [on(LEARNT, torch.randn(12, 8)), nn.Parameter(torch.randn(5))]
    optimizer = rsto.RiemannianMuon(params, **route)
    train(optimizer, 2, lambda _: sum(p.sin().sum() for p in params), decay=False)
    state, before = optimizer.state_dict(), [p.detach().clone() for p in params]
    state["state"][key.startswith("exp")][key].view(-1)[0] = value
    optimizer.load_state_dict(state)
    with pytest.raises(FloatingPointError, match="Step 3 failed"):
        optimizer.step()
    assert_same([p.detach() for p in params], before)
