"""Steps of narrow orthonormal matrices by the Triton kernel, beside the general step."""

import copy

import pytest
import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch import kernels
from rsto_torch.kernels.reference import auto
from rsto_torch.kernels.triton import Follow, narrow
from tests.kernels.kit import CAPTURED, exact, gap, route, weights
from tests.manifolds.cases import orthonormality
from tests.marks import slow
from tests.monitor.support import read
from tests.optim.kit import assert_same, through_a_file

STIEFEL, GRASSMANN, ROTATION = rsto.Stiefel(), rsto.Grassmann(), rsto.Rotation()
METHODS = {
    "sgd": (rsto.RSGD, {}),
    "momentum": (rsto.RSGD, dict(momentum=0.8, dampening=0.3, weight_decay=0.1, maximize=True)),
    "nesterov": (rsto.RSGD, dict(momentum=0.8, nesterov=True, max_grad_norm=0.5)),
    "adam": (rsto.RiemannianAdam, {}),
    "amsgrad": (rsto.RiemannianAdam, dict(amsgrad=True, betas=(0.5, 0.3), max_grad_norm=0.5)),
    "muon": (rsto.RiemannianMuon, dict(orthogonalize=True, max_grad_norm=0.5)),
    "one-pass": (rsto.RSRM, dict(one_pass=True, correction=0.3)),
    "rsrm": (rsto.RSRM, dict(correction=0.7, rho=0.5, weight_decay=0.1, maximize=True)),
    "rsrm-auto": (rsto.RSRM, dict(lr="auto")),
    "rsrm-muon": (rsto.RSRM, dict(precondition="muon", betas=(0.0, 0.9))),
    "rsvrg": (rsto.RSVRG, dict(period=3, correction=0.7)),
    "rsvrg-auto": (rsto.RSVRG, dict(period=3, lr="auto", max_grad_norm=0.5)),
    "rspider": (rsto.RSPIDER, dict(period=3, correction=0.7)),
    "rproxsgd": (rsto.RProxSGD, dict(prox=rsto.L1(0.5), gamma=0.1, max_grad_norm=2.0)),
    "rproxspb": (rsto.RProxSPB, dict(period=3, lr="auto", prox=rsto.L1(0.3))),
}


class Run:
    """A noisy quadratic loss, whose gradients have large normal parts."""

    def __init__(self, method, start, **more):
        kind, options = METHODS[method]
        self.params, self.scale = copy.deepcopy(start), 1.0
        full = {"full_closure": self.closure} if "period" in options else {}
        self.optimizer = kind(self.params, **{"lr": 0.05, **options, **full, **more})

    def closure(self):
        dice = torch.Generator(self.params[0].device).manual_seed(self.optimizer.steps)
        for p in self.params:
            a, b = torch.randn(2, *p.shape, generator=dice)
            p.grad = (self.scale * ((3 + a) * p.detach() + 0.3 * b)).to(p)

    def train(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.closure)
        return self.optimizer


def state(optimizer):
    return [dict(optimizer.state.get(p, {})) for p in optimizer.param_groups[0]["params"]]


def assert_agrees(method, start, steps=3, tolerance=2e-4, **options):
    with route("triton") as chosen:
        found = Run(method, start, **options).train(steps)
    expected = Run(method, start, fused=False, **options).train(steps)
    assert sum(isinstance(kernel, narrow.Narrow) for kernel in chosen) >= 2
    assert gap(found, expected, start) < tolerance and found.steps == steps
    torch.testing.assert_close(state(found), state(expected), rtol=1e-3, atol=tolerance)
    assert max(orthonormality(x) for x in exact(found) if x.ndim > 1) < 3e-6
    return chosen


@pytest.mark.parametrize("options", [{}, CAPTURED], ids=["eager", "captured"])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_takes_the_general_step(method, options):
    assert_agrees(
        method, weights(STIEFEL, (20, 5)), 5 if "period" in METHODS[method][1] else 3, **options
    )


@pytest.mark.parametrize("method", ["amsgrad", "muon", "rsrm-auto"])
@pytest.mark.parametrize(
    ("manifold", "shape"),
    [
        (GRASSMANN, (4, 37)),
        (ROTATION, (2, 3, 3)),
        (STIEFEL, (70, 17)),
        slow(ROTATION, (31, 31)),
        slow(GRASSMANN, (2, 16, 48)),
        slow(STIEFEL, (300, 2)),
    ],
    ids=str,
)
def test_each_geometry_does(method, manifold, shape):
    assert_agrees(method, weights(manifold, shape, count=1))


@pytest.mark.parametrize("method", ["amsgrad", "muon", "rsvrg-auto", "rproxsgd"])
def test_a_long_matrix_is_cut_into_pieces(method, monkeypatch):
    monkeypatch.setattr(narrow, "_LEAST_ROWS", 32)
    assert {kernel.pieces for kernel in assert_agrees(method, weights(STIEFEL, (5, 100)))} == {3}


@pytest.mark.parametrize("method", ["momentum", "rsrm"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_weights_in_half_precision_keep_their_masters(method, dtype):
    start = weights(STIEFEL, (24, 4), dtype)
    with route("triton"):
        found = Run(method, start).train(3)
    assert gap(found, Run(method, start, fused=False).train(3), start) < 0.01
    for p, master in zip(found.param_groups[0]["params"], exact(found), strict=True):
        assert torch.equal(p, master.float().to(dtype)) and orthonormality(master) < 3e-6


def test_an_automatic_step_is_shared_with_other_stacks():
    start = [*weights(STIEFEL, (20, 5)), *weights(ROTATION, (3, 3)), *weights(None, (7,))]
    assert_agrees("rsvrg-auto", start, 5)


@pytest.mark.parametrize("pieces", [False, True])
def test_a_long_move_is_householders(pieces, monkeypatch):
    """A gradient of rank one makes the worst Gram matrix."""
    monkeypatch.setattr(narrow, "_LEAST_ROWS", 32 if pieces else 1024)
    (w,) = weights(STIEFEL, (64, 6), count=1)
    for length in (3.0, 100.0):
        x, g = w.detach().double(), torch.randn(64, 1) * torch.randn(6)
        w.grad = g * length / g.norm()
        with route("triton"):
            rsto.RSGD([w], 1.0).step()
        q, r = torch.linalg.qr(x - STIEFEL.proju(x, w.grad.double()))
        assert (w - q * r.diagonal().sign()).norm() < 1e-6 * length and orthonormality(w) < 2e-6


@pytest.mark.parametrize("options", [{}, CAPTURED], ids=["eager", "captured"])
def test_a_rotation_stays_one_whatever_the_gradient(options):
    (w,) = weights(ROTATION, (12, 3, 3), count=1)
    w.grad = 1e11 * w.detach() * torch.rand(12, 1, 3)
    with route("triton"):
        (optimizer := rsto.RSGD([w], 1.0, **options)).step()
    assert optimizer.steps == 1 and (w.det() - 1).abs().max() < 1e-4


@pytest.mark.parametrize("method", ["adam", "muon"])
def test_a_normal_gradient_moves_nothing(method):
    run = Run(method, start := weights(STIEFEL, (20, 5), count=1))
    run.params[0].grad = 100 * start[0].detach()
    with route("triton"):
        run.optimizer.step()
    assert (run.params[0] - start[0]).abs().max() < 1e-6


@pytest.mark.parametrize("options", [{}, CAPTURED], ids=["eager", "captured"])
@pytest.mark.parametrize(
    ("method", "entries"),
    [
        ("amsgrad", ["exp_avg", "exp_avg_sq", "max_exp_avg_sq"]),
        ("rproxspb", ["estimate", "multiplier"]),
    ],
)
def test_a_bad_step_writes_nothing(method, entries, options):
    run = Run(method, weights(STIEFEL, (8, 3)), **{**options, "on_nonfinite": "skip"})
    with route("triton"):
        good = copy.deepcopy((optimizer := run.train(1)).state_dict())
        for entry in [None, *entries]:
            optimizer.load_state_dict(good)
            run.scale = 1.0 if entry else torch.inf
            if entry:
                optimizer.state[run.params[1]][entry].view(-1)[-1] = torch.nan
            before = copy.deepcopy((exact(optimizer), state(optimizer)))
            run.train(1)
            after = exact(optimizer), state(optimizer)
            torch.testing.assert_close(after, before, rtol=0, atol=0, equal_nan=True)
            assert (optimizer.steps, optimizer.skipped_steps) == (1, 1)


@pytest.mark.parametrize("method", ["momentum", "rsrm-auto"])
def test_a_first_step_that_is_dropped_leaves_no_trace(method):
    start = weights(STIEFEL, (8, 3))
    (late := Run(method, start, **CAPTURED)).scale = torch.nan
    with route("triton"):
        late.train(1)
        late.scale = 1.0
        assert gap(late.train(3), Run(method, start, fused=False).train(3), start) < 2e-4


@pytest.mark.parametrize("options", [{}, CAPTURED], ids=["eager", "captured"])
def test_a_weight_that_was_edited_is_brought_back(options, recwarn):
    run = Run("momentum", weights(STIEFEL, (12, 5)), **options)
    with route("triton"):
        run.train(1)
        run.params[1].data.copy_(torch.randn(12, 5))
        assert run.train(1).steps == 2 and orthonormality(run.params[1]) < 3e-6
    assert len([w for w in recwarn if "is not on the Stiefel" in str(w.message)]) == (not options)


@pytest.mark.parametrize("method", ["adam", "rproxspb"])
def test_a_resumed_run_and_a_watched_one_take_the_same_steps(method, tmp_path):
    start, logs = weights(STIEFEL, (12, 3)), {}
    with route("triton"):
        whole, half = Run(method, start), Run(method, start)
        resumed = Run(method, half.train(2).param_groups[0]["params"])
        resumed.optimizer.load_state_dict(through_a_file(half.optimizer.state_dict()))
        assert_same(exact(resumed.train(2)), exact(whole.train(4)))
        for fused in (None, False):
            run = Run(method, start, fused=fused)
            with rsto.TensorBoardMonitor(run.optimizer, tmp_path / str(fused), every=1):
                run.train(4)
            logs[fused] = read(tmp_path / str(fused))
            assert fused is False or torch.equal(run.params[0], whole.params[0])
    assert logs[None].keys() == logs[False].keys()
    for tag in (tag for tag in logs[None] if "newton" not in tag):
        assert logs[None][tag] == pytest.approx(logs[False][tag], 1e-3, 1e-5), tag


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("rspider", dict(restart_ratio=0.9)),
        ("rsvrg", dict(snapshot="random")),
        ("rsvrg", dict(snapshot="centroid")),
    ],
)
def test_what_needs_more_than_the_kernel_gives_takes_the_general_step(method, options):
    start = weights(STIEFEL, (12, 3), count=1)
    found, expected = (Run(method, start, fused=f, **options).train(7) for f in (None, False))
    assert gap(found, expected, start) < 2e-4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
def test_the_kernel_passes_its_first_comparison(method, monkeypatch):
    monkeypatch.setattr(kernels, "_FAULTS", {})
    odd = list(METHODS).index(method) % 2
    start = weights(STIEFEL, (5, 20) if odd else (20, 5), [torch.float32, torch.bfloat16][odd], 1)
    Run(method, start, fused=True, **CAPTURED if odd else {}).train(2)
    assert set(kernels._FAULTS.values()) == {None}


def test_one_that_fails_it_gives_way(monkeypatch):
    monkeypatch.setattr(kernels, "_FAULTS", {})
    monkeypatch.setattr(narrow, "logarithm", lambda decay: -1.0)
    start = weights(STIEFEL, (20, 5))
    with pytest.warns(UserWarning, match="Narrow for 20 × 5 .* disagrees") as caught:
        found = Run("adam", start).train(2)
    assert len(caught) == 1 and gap(found, Run("adam", start, fused=False).train(2), start) < 1e-4


@pytest.mark.parametrize("method", [rsto.RSVRG, slow(rsto.RSPIDER)])
def test_it_converges_to_the_eigenvectors(method):
    data = torch.randn(200, 12) * torch.tensor([3.0, 2.5] + [1.0] * 10)
    w, batches = nn.Parameter(torch.eye(12)[:, 3:5].contiguous()), data.split(50)

    def loss(batch):
        return -(batch @ w).square().sum(1).mean()

    group = {"params": [w], "manifold": GRASSMANN}
    optimizer = method([group], full_closure=rsto.full_pass(loss, batches))
    with route("triton"):
        for batch in batches * 12:
            optimizer.step(lambda batch=batch: loss(batch).backward())
    best = torch.linalg.eigh(data.double().T @ data.double())[1][:, -2:]
    assert (w.double() - best @ best.T @ w.double()).norm() < 1e-4


def test_the_arithmetic_of_an_automatic_step_follows_its_reference(device):
    """On numbers of many sizes, some of them zero, so that each bound binds."""
    for draw in range(150):
        numbers = (3 * torch.randn(16)).exp() * (torch.rand(16) > 0.08)
        extent, pair = auto.Extent(*numbers[:3]), auto.Pair(*numbers[3:8])
        keys = "weight", "smoothness", "curvature", "step", "slopes", "doubt", "gain", "first_size"
        state = auto.start(extent, True) | dict(zip(keys, numbers[8:], strict=True))
        count = torch.tensor(draw + 2.0) if draw % 2 else draw % 3 + 1
        given = (
            state,
            pair._replace(bend=pair.bend * (-1) ** draw),
            extent,
            count,
            1e-4,
            draw % 5 / 8,
        )
        found, expected = Follow(device)(*given), auto.follow(*given)
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6, equal_nan=True)
