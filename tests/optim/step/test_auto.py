"""lr="auto": it converges untuned, has no scale, and survives what it cannot measure."""

import copy
import functools
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import rsto_torch as rsto
from tests.optim.kit import Run, assert_same

REFRESHING = [rsto.RSVRG, rsto.RSPIDER]
ALL = [*REFRESHING, rsto.RSRM]
# From about 0.6. RSRM takes no full gradient, so with any step it stalls at the noise of a batch.
GAPS = {**dict.fromkeys(REFRESHING, 1e-8), rsto.RSRM: 0.03}
pytestmark = pytest.mark.filterwarnings("error", "ignore:.* found no constrained")


def data(dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(400, 12, generator=generator, dtype=torch.float64)
    return (x / torch.arange(1, 13).sqrt()).to(dtype)


def pca(w):
    return lambda batch: -(batch @ w).square().sum(1).mean()


def gap(w, x):
    x, w = x.double(), w.detach().double()
    best = torch.linalg.eigvalsh(x.T @ x / len(x))[-w.shape[1] :].sum()
    return abs(1 + pca(w)(x) / best).item()


def start(dtype=torch.float64):
    return rsto.StiefelParameter.random(
        12, 3, dtype=dtype, generator=torch.Generator().manual_seed(1)
    )


def build(method, params, loss_fn, batches, **options):
    if method is not rsto.RSRM:
        options["full_closure"] = rsto.full_pass(loss_fn, batches)
    return method(params, **options)


def train(optimizer, loss_fn, batches, epochs):
    """Returns the step that the first group took each time."""
    steps = []
    for batch in list(batches) * epochs:
        optimizer.step(lambda: loss_fn(batch).backward())
        steps.append(optimizer._tuning[0]["step"].item())
    return torch.tensor(steps)


@pytest.mark.parametrize("precondition", [None, "adam", "rasa", "orthogonal"])
@pytest.mark.parametrize("method", ALL)
def test_pca_converges_with_no_step_given(method, precondition):
    x, w = data(), start()
    optimizer = build(method, [w], pca(w), x.split(40), precondition=precondition)
    assert optimizer.param_groups[0]["lr"] == 1.0
    train(optimizer, pca(w), x.split(40), 20)
    assert gap(w, x) < GAPS[method]


@pytest.mark.parametrize("method", ALL)
def test_costs_no_gradient(method):
    calls = []
    for lr in ("auto", 0.1):
        x, w = data(), start()
        optimizer = build(method, [w], pca(w), x.split(40), lr=lr)
        for batch in x.split(40) * 2:
            optimizer.step(lambda: pca(w)(batch).backward())
        calls.append((optimizer.closure_calls, optimizer.full_closure_calls))
    assert calls[0] == calls[1]


@pytest.mark.parametrize("method", REFRESHING)
def test_period_of_one_measures_on_full_gradients(method):
    x, w = data(), start()
    optimizer = build(method, [w], pca(w), [x])
    train(optimizer, pca(w), [x], 100)
    assert gap(w, x) < 1e-10
    assert optimizer.closure_calls == 100


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("mu", [None, 0.02])
@pytest.mark.parametrize("method", [*ALL, rsto.RProxSPB])
def test_iterates_do_not_depend_on_the_scale_of_the_loss(method, mu, dtype):
    ends = []
    for scale in (1.0, 1e-6, 1e6):
        x, w = data(dtype), start(dtype)

        def loss_fn(batch):
            return scale * pca(w)(batch)

        prox = mu and rsto.L1(scale * mu)
        train(build(method, [w], loss_fn, x.split(40), prox=prox), loss_fn, x.split(40), 3)
        ends.append(w.detach())
    assert (ends[0] - start(dtype)).norm() > 1
    for end in ends[1:]:
        assert (end - ends[0]).abs().max() < (1e-10 if dtype == torch.float64 else 1e-3)


@pytest.mark.parametrize("method", ALL)
def test_each_group_finds_its_own_step(method):
    x, a, b = data(), start(), start()

    def loss_fn(batch):
        return pca(a)(batch) + 1e4 * pca(b)(batch)

    groups = [{"params": [a]}, {"params": [b]}]
    train(build(method, groups, loss_fn, x.split(40)), loss_fn, x.split(40), 5)
    assert gap(a, x) < gap(start(), x) / 2
    torch.testing.assert_close(a, b, atol=1e-9, rtol=0)


def test_explicit_and_automatic_groups_mix():
    x, a, b, alone = data(), start(), start(), start()

    def loss_fn(batch):
        return pca(a)(batch) + pca(b)(batch)

    groups = [{"params": [a]}, {"params": [b], "lr": 0.05}]
    train(build(rsto.RSVRG, groups, loss_fn, x.split(40)), loss_fn, x.split(40), 2)
    optimizer = build(rsto.RSVRG, [alone], pca(alone), x.split(40), lr=0.05)
    for batch in x.split(40) * 2:
        optimizer.step(lambda: pca(alone)(batch).backward())
    torch.testing.assert_close(b, alone, atol=1e-12, rtol=0)


@pytest.mark.parametrize("method", ALL)
def test_a_scheduler_multiplies_the_step(method):
    x = data()
    w = nn.Parameter(torch.ones(12, dtype=torch.float64))

    def loss_fn(batch):
        return (batch @ w).square().mean()

    optimizer = build(method, [w], loss_fn, x.split(40))
    train(optimizer, loss_fn, x.split(40)[:5], 1)
    before, saved, moves = w.detach().clone(), copy.deepcopy(optimizer.state_dict()), []
    for factor in (1.0, 0.25):
        w.data.copy_(before)
        optimizer.load_state_dict(saved)
        torch.optim.lr_scheduler.ConstantLR(optimizer, factor)
        train(optimizer, loss_fn, [x[-40:]], 1)
        moves.append(w.detach() - before)
    assert moves[0].norm() > 1e-3
    torch.testing.assert_close(moves[1], 0.25 * moves[0])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("size", [40, 400])
@pytest.mark.parametrize("method", [rsto.RSVRG, rsto.RSPIDER])
def test_stays_at_the_optimum(method, size, dtype):
    x = data()
    w = rsto.StiefelParameter(torch.linalg.eigh(x.T @ x).eigenvectors[:, -3:].to(dtype))
    batches = x.to(dtype).split(size)
    optimizer = build(method, [w], pca(w), batches)
    for _ in range(150 // len(batches)):
        train(optimizer, pca(w), batches, 1)
        assert gap(w, x) < 100 * torch.finfo(dtype).eps


@pytest.mark.parametrize("method", ALL)
def test_leaves_a_saddle(method):
    x = data()
    w = rsto.StiefelParameter(torch.linalg.eigh(x.T @ x).eigenvectors[:, 3:6].clone())
    train(build(method, [w], pca(w), x.split(40)), pca(w), x.split(40), 30)
    assert gap(w, x) < GAPS[method]


@pytest.mark.parametrize("method", ALL)
def test_linear_loss_on_the_manifold_reaches_the_polar_factor(method):
    w, target = start(), torch.randn(12, 3, dtype=torch.float64)

    def loss_fn(batch):
        return -(w * target).sum()

    train(build(method, [w], loss_fn, data().split(40)), loss_fn, data().split(40), 30)
    left, _, right = torch.linalg.svd(target, full_matrices=False)
    assert (w - left @ right).norm() < (1e-2 if method is rsto.RSRM else 1e-8)


@pytest.mark.parametrize("method", ALL)
def test_unbounded_linear_loss_falls_without_overflow(method):
    w = nn.Parameter(torch.zeros(5))
    batches = data().split(40)
    train(build(method, [w], lambda _: w.sum(), batches), lambda _: w.sum(), batches, 40)
    assert (w < -1).all()
    assert (w > -(400.0**3)).all()


@pytest.mark.parametrize("method", ALL)
def test_waits_out_gradients_of_zero(method):
    x, w, weight = data(), start(), 0.0

    def loss_fn(batch):
        return weight * pca(w)(batch)

    optimizer = build(method, [w], loss_fn, x.split(40))
    train(optimizer, loss_fn, x.split(40), 1)
    torch.testing.assert_close(w, start(), atol=1e-14, rtol=0)
    weight = 1.0
    train(optimizer, loss_fn, x.split(40), 30)  # RSRM's estimate is slow to forget the zeros
    assert gap(w, x) < GAPS[method]


@pytest.mark.parametrize("method", [rsto.RSVRG, rsto.RProxSPB])
def test_lasso_from_zero_matches_its_closed_form(method):
    x = data() + torch.linspace(-100, 100, 12, dtype=torch.float64)
    w = nn.Parameter(torch.zeros(12, dtype=torch.float64))

    def loss_fn(batch):
        return (batch - w).square().sum(1).mean() / 2

    train(build(method, [w], loss_fn, x.split(40), prox=rsto.L1(30.0)), loss_fn, x.split(40), 8)
    torch.testing.assert_close(w.detach(), nn.functional.softshrink(x.mean(0), 30.0))


@pytest.mark.parametrize("method", REFRESHING)
def test_centroid_of_commuting_matrices_is_their_geometric_mean(method):
    logs = 2 * torch.randn(40, 4, dtype=torch.float64) + 5
    problem = rsto.problems.SPDCentroid(4, dtype=torch.float64)
    batches = logs.exp().diag_embed().split(5)
    train(build(method, problem.parameters(), problem, batches), problem, batches, 8)
    torch.testing.assert_close(problem.centroid.detach(), logs.mean(0).exp().diag())


@functools.cache
def relu_network(method, precision, **options):
    """The loss at the end of a run, from log 2 = 0.69, and its steps."""
    torch.manual_seed(0)
    x = data(torch.float32)
    y = (x[:, 0] * x[:, 1] > 0).long()
    model = nn.Sequential(rsto.nn.OrthogonalLinear(12, 32), nn.ReLU(), nn.Linear(32, 2))
    if precision == "bfloat16":
        model, x = model.bfloat16(), x.bfloat16()

    def loss_fn(batch):
        with torch.autocast(x.device.type, torch.bfloat16, enabled=precision == "autocast"):
            return nn.functional.cross_entropy(model(batch[0]).float(), batch[1])

    batches = list(zip(x.split(40), y.split(40), strict=True))
    optimizer, steps = build(method, model.parameters(), loss_fn, batches, **options), None
    if options:
        for batch in 30 * batches:
            optimizer.step(lambda: loss_fn(batch).backward())
    else:
        steps = train(optimizer, loss_fn, batches, 30)
    return loss_fn((x, y)).item(), steps


@pytest.mark.parametrize("precision", ["float32", "autocast", "bfloat16"])
@pytest.mark.parametrize("method", ALL)
def test_does_not_collapse_on_a_relu_network(method, precision):
    """A collapse cuts the step about fifteenfold, from 0.7, and the control is given that step.

    Rounding differs between CPUs, and moves a loss by about 0.03. A collapse moves it by over 0.2.
    """
    warnings.filterwarnings("ignore", "lr=.auto. cannot measure")  # true at kinks
    collapsed = 0.05
    loss, steps = relu_network(method, precision)
    assert steps[150:].median() > 2.5 * collapsed
    assert loss < 0.8 * relu_network(method, "float32", lr=collapsed)[0]


@pytest.mark.parametrize("method", ALL)
def test_names_the_cause_when_it_cannot_measure(method):
    x, w, hidden = data(), start(), np.random.default_rng(0)

    def loss_fn(batch):
        return pca(w)(batch * torch.tensor(hidden.random(batch.shape) < 0.5))

    optimizer = build(method, [w], loss_fn, x.split(40))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        steps = train(optimizer, loss_fn, x.split(40), 30)
    assert [("not replayed" in str(warning.message)) for warning in caught] == [True]
    assert steps[-1] > 0.1 * steps[0]


@pytest.mark.parametrize("method", ALL)
def test_a_smooth_network_raises_no_warning(method):
    x = data(torch.float32)
    model = nn.Sequential(rsto.nn.OrthogonalLinear(12, 32), nn.Tanh(), nn.Linear(32, 1))

    def loss_fn(batch):
        return (model(batch)[:, 0] - batch[:, 0].sin()).square().mean()

    before = loss_fn(x)
    train(build(method, model.parameters(), loss_fn, x.split(10)), loss_fn, x.split(10), 4)
    assert loss_fn(x) < before / 4


def test_refuses_what_it_cannot_mean():
    for method, options in [
        (rsto.RSPIDER, {"normalize": True}),
        (rsto.RSVRG, {"sgd_first_period": True}),
        (rsto.RSGD, {"lr": "auto"}),
    ]:
        with pytest.raises(ValueError, match="number"):
            method([start()], **options)


@pytest.mark.parametrize("method", [*REFRESHING, rsto.RProxSPB])
def test_a_period_that_ends_higher_than_it_began_cuts_the_step(method):
    """The gradients are the same in both runs; only the reported loss of one refresh differs."""
    steps = []
    for setback in (0.0, 1.0):
        x, w = data(), start()
        optimizer = build(method, [w], pca(w), x.split(40))
        full = optimizer.full_closure
        optimizer.full_closure = lambda: full() + setback * (optimizer.steps == 20)
        steps.append(train(optimizer, pca(w), x.split(40), 4))
    assert torch.equal(steps[0][:21], steps[1][:21])
    assert steps[1][21:].mean() < 0.7 * steps[0][21:].mean()


def test_rsvrg_does_not_collapse_again_and_again_on_a_relu_network():
    warnings.filterwarnings("ignore", "lr=.auto. cannot measure")  # true at kinks
    x = torch.randn(512, 20)
    y = (torch.tanh(x @ torch.randn(20, 8)) @ torch.randn(8, 4)).argmax(1)
    model = nn.Sequential(rsto.nn.OrthogonalLinear(20, 32), nn.ReLU(), nn.Linear(32, 4))

    def loss_fn(batch):
        return nn.functional.cross_entropy(model(batch[0]), batch[1])

    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), 32, shuffle=True)
    full = rsto.full_pass(loss_fn, [(x, y)])
    optimizer, accuracies = rsto.RSVRG(model.parameters(), full_closure=full, period=16), []
    for _ in range(12):
        train(optimizer, loss_fn, loader, 1)
        accuracies.append((model(x).argmax(1) == y).float().mean())
    assert (torch.stack(accuracies).diff() < -0.05).sum() <= 1 and accuracies[-1] > 0.9


def one_pass_gap(w, loss_fn, x, best, **options):
    """The share of the first gap that 300 steps leave."""
    optimizer, first = rsto.RSRM([w], one_pass=True, **options), loss_fn(x).item()
    for _ in range(300):
        optimizer.zero_grad()
        loss_fn(x[torch.randint(len(x), (40,))]).backward()
        optimizer.step()
    return (loss_fn(x).item() - best) / (first - best)


@pytest.mark.parametrize(("scale", "options"), [(1e-3, {}), (1e3, {}), (1, {"lr": 0.5})])
def test_one_pass_finds_a_subspace_by_default(scale, options):
    x, w = scale * torch.randn(400, 20) / torch.arange(1, 21), rsto.StiefelParameter.random(20, 3)
    best = -torch.linalg.eigvalsh(x.T @ x / len(x))[-3:].sum()
    assert one_pass_gap(w, lambda b: -(b @ w).square().sum(1).mean(), x, best, **options) < 3e-3


@pytest.mark.parametrize("distance", [1e-3, 1e3])
def test_one_pass_finds_a_minimum_at_any_distance(distance):
    w, target = nn.Parameter(torch.zeros(10)), distance * torch.randn(10)
    x = torch.randn(400, 10)
    assert one_pass_gap(w, lambda batch: (batch @ (w - target)).square().mean(), x, 0) < 1e-6


@pytest.mark.parametrize(("scale", "gap"), [(1e-2, 1e-3), (1e2, 2e-2)])  # the second starts steeply
def test_one_pass_finds_a_distant_covariance(scale, gap):
    w, target = rsto.SPDParameter(torch.eye(3)), scale * torch.tensor([0.5, 1, 2]).diag()

    def loss_fn(batch):  # the divergence between two Gaussians
        ratio = torch.linalg.solve(w, target)
        return ratio.trace() - ratio.logdet() - 3

    assert one_pass_gap(w, loss_fn, torch.zeros(1), 0) < gap


@pytest.mark.parametrize("options", [{}, {"fused": False}, {"capturable": True}], ids=str)
def test_one_pass_resumes_and_forgets_a_dropped_first_step(options):
    def run():
        return Run("one_pass", lr="auto", correction=None, on_nonfinite="skip", **options)

    dropped = run()
    dropped.optimizer.step(lambda: (dropped.loss(dropped.batch) * torch.nan).backward())
    resumed = run().load(dropped.train(3).state()).train(3)
    expected = Run("one_pass", lr="auto", correction=None).train(6)
    assert_same(resumed.state()["model"], expected.state()["model"], 1e-6)


@pytest.mark.parametrize(
    "options", [dict(rho=1.0), dict(precondition="muon", precision="mixed")], ids=str
)
def test_no_kernel_takes_the_multiplier_of_an_automatic_step_for_the_step(options):
    ends = []
    for fused in (None, False):
        torch.manual_seed(0)
        params = [rsto.SphereParameter.random(6, 4, dim=None), torch.nn.Parameter(torch.ones(3))]
        optimizer = rsto.RSRM(params, one_pass=True, fused=fused, **options)
        for p in params:
            p.grad = 5 * torch.randn_like(p)
        optimizer.step()
        ends.append([p.detach() for p in params])
    torch.testing.assert_close(*ends)
    assert (ends[0][1] - 1).norm() < 0.05
