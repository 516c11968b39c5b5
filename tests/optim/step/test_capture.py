"""What a recorded step would get wrong is refused, and a compiled one is as exact as the eager."""

import copy

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.devices import matmul_backend
from tests.marks import since
from tests.optim.kit import REFRESHING, Network, Run, assert_same, drift
from tests.optim.test_declarations import Shampoo

CAPTURED = dict(capturable=True, on_nonfinite="skip")


@pytest.fixture
def capture(monkeypatch):
    return lambda: monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)


@pytest.mark.parametrize(
    ("name", "options", "steps", "cause"),
    [
        *((name, CAPTURED, 2, "full gradient.*torch.compile") for name in REFRESHING),
        ("RSRM", CAPTURED, 0, "one step before"),
        ("RSGD", {"capturable": True}, 2, 'on_nonfinite="skip"'),
    ],
)
def test_a_step_that_cannot_be_replayed_is_refused_during_a_capture(
    name, options, steps, cause, capture
):
    run = Run(name, **options).train(steps)
    before = run.state()
    capture()
    with pytest.raises(RuntimeError, match=f"cannot be captured.*{cause}"):
        run.train(1)
    assert_same(run.state()["model"], before["model"])
    assert_same(run.state()["optimizer"]["state"], before["optimizer"]["state"])


@pytest.mark.parametrize("name", ["RSRM", "RiemannianMuon"])
def test_others_are_taken(name, capture):
    run = Run(name, **CAPTURED).train(1)
    capture()
    assert run.train(1).optimizer.steps == 2


@pytest.mark.parametrize("steps", [{}, {"lr": torch.tensor(0.01)}, {"adam_lr": torch.tensor(0.01)}])
def test_every_group_of_a_capturable_network_has_its_own_tensor_as_lr(steps):
    optimizer = rsto.RiemannianMuon.for_model(Network(), **steps, **CAPTURED)
    tensors = [group["lr"] for group in optimizer.param_groups]
    before = [float(lr) for lr in tensors]
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    optimizer.step(), scheduler.step()
    assert len(tensors) == 2 and [2 * float(lr) for lr in tensors] == before


@pytest.mark.parametrize("name", ["RSGD", "RSRM"])
def test_a_state_that_is_cleared_after_the_first_step_is_made_again(name):
    run, new = Run(name, **CAPTURED).train(1), Run(name, **CAPTURED)
    new.model.load_state_dict(run.model.state_dict())
    run.optimizer.state.clear()
    assert_same(run.train(2).state(), new.train(2).state())


WAITING = [
    *(rsto.Stiefel("polar"), rsto.Rotation("exp"), rsto.Grassmann(transport="parallel")),
    *(rsto.SPD("exp"), rsto.SPD(transport="parallel"), geoopt.SymmetricPositiveDefinite()),
]


@pytest.mark.parametrize("manifold", WAITING, ids=str)
@pytest.mark.parametrize("cls", [rsto.RiemannianAdam, rsto.RSRM])
def test_a_geometry_that_waits_says_so_and_skips_a_nan(manifold, cls, capture):
    start = torch.eye(4, 2 if isinstance(manifold, rsto.Grassmann) else 4)
    optimizer = cls([w := rsto.ManifoldParameter(start, manifold)], 0.01, **CAPTURED)

    def step(scale):
        optimizer.step(lambda: (scale * w.flip(0).cumsum(1)).square().sum().backward())

    with pytest.warns(UserWarning, match="cannot be captured.*wait for the device"):
        step(1)
    before = copy.deepcopy([w.detach(), optimizer.state_dict()["state"]])
    step(torch.nan)
    assert_same([w.detach(), optimizer.state_dict()["state"]], before)
    assert optimizer.skipped_steps == 1
    capture()
    with pytest.raises(RuntimeError, match="wait for the device"):
        step(1)


@since("2.13", "a compiled step")
def test_a_compiled_step_skips_a_nan_that_eigh_or_svd_would_refuse():
    torch.compiler.reset()
    params = [rsto.SPDParameter(torch.eye(3), retraction="exp"), nn.Parameter(torch.ones(3, 2))]
    groups = [{"params": params[:1]}, {"params": params[1:], "precondition": Shampoo()}]
    optimizer = rsto.RSGD(groups, 0.01, 0.5, **CAPTURED)
    step = torch.compile(optimizer.step, fullgraph=True, backend="aot_eager")
    with pytest.warns(UserWarning, match="cannot be captured"):
        for value in (1.0, torch.nan, 1.0):
            for p in params:
                p.grad = torch.full_like(p, value)
            step()
    assert (optimizer.steps, optimizer.skipped_steps) == (2, 1)


class TF32(TorchDispatchMode):
    """Rounds the factors of float32 products to ten bits, unless torch's switch is off."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        if name == "exact_product":  # look inside it too
            keys = torch._C.DispatchKeySet(
                getattr(torch._C.DispatchKey, args[0].device.type.upper())
            )
            with self:
                return function.redispatch(keys, *args)
        if name.strip("_") in ("mm", "bmm", "baddbmm", "matmul"):
            self.products += 1
            if matmul_backend(args[-1].device).fp32_precision == "tf32":
                args = (*args[:-2], *(t.half().float() for t in args[-2:]))
        return function(*args, **(kwargs or {}))

    products = 0


@pytest.fixture
def tf32(device):
    backend = matmul_backend(device)
    before, backend.fp32_precision = backend.fp32_precision, "tf32"
    yield backend
    backend.fp32_precision = before


@since("2.13", "a compiled step")
def test_a_compiled_step_switches_tf32_off(tf32):
    def backend(graph, inputs):
        def run(*arguments):
            with emulated:
                return compiled(*arguments)

        compiled = torch._dynamo.lookup_backend("aot_eager")(graph, inputs)
        return run

    torch.compiler.reset()
    models, emulated = [rsto.nn.OrthogonalLinear(64, 16, bias=False)], TF32()
    models.append(copy.deepcopy(models[0]))
    steps = [rsto.RiemannianMuon(model.parameters(), **CAPTURED).step for model in models]
    steps[0] = torch.compile(steps[0], fullgraph=True, backend=backend)
    for _ in range(3):
        models[0].weight.grad = models[1].weight.grad = torch.randn(16, 64)
        steps[0](), steps[1]()
    assert emulated.products > 30 and drift(models[0]) < 1e-6
    assert_same(models[0].weight, models[1].weight, 1e-6)
    assert tf32.fp32_precision == "tf32"


@pytest.mark.parametrize(("mu", "lr"), [(0.3, 0.02), (0.03, 0.2), (1.0, 0.02), (1.0, 0.2)])
def test_a_captured_proximal_step_is_the_eager_one(mu, lr):
    for rows, columns in [(12, 3), (50, 5), (8, 8)]:
        torch.manual_seed(0)
        data = torch.randn(rows, rows, dtype=torch.float64) / rows**0.5
        w = rsto.StiefelParameter.random(rows, columns, dtype=torch.float64)
        optimizer = rsto.RProxSGD([w], lr, prox=rsto.L1(mu), capturable=True)
        for _ in range(10):
            start, eager = w.detach().clone(), copy.deepcopy(w)
            w.grad = eager.grad = 0.1 * torch.randn_like(w) - data @ data.T @ start
            optimizer.step(), rsto.RProxSGD([eager], lr, prox=rsto.L1(mu)).step()
            assert (w - eager).norm() <= 1e-9 * (eager - start).norm() + 1e-12
