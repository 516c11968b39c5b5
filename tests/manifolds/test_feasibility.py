"""Points stay on their manifold: on long steps, in long runs, and at reduced precision."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.devices import matmul_backend
from tests.manifolds.cases import GRASSMANN, SPD, STIEFEL, close, is_spd, label, orthonormality
from tests.manifolds.optimizers import NAMES, build, closure_of
from tests.marks import since

MODES = ["raise", "skip", "ignore"]


def hard_gradients(rows, columns):
    turn = torch.linalg.qr(torch.randn(columns, columns)).Q
    for gradient in (
        torch.ones(rows, columns),
        torch.randn(rows, 1) @ torch.randn(1, columns),
        torch.randn(rows, columns) * torch.logspace(0, -6, columns) @ turn,
        torch.randn(rows, columns),
    ):
        yield gradient / gradient.norm()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("manifold", [*STIEFEL, *GRASSMANN[::2], geoopt.Stiefel()], ids=repr)
def test_long_and_rank_deficient_steps(manifold, mode):
    """A step is feasible, or else refused: exp and Cayley have no accuracy left beyond 1e5."""
    may_refuse = getattr(manifold, "retraction", "cayley") in ("exp", "cayley") and mode != "ignore"
    for shape in [(200, 12), (8, 8)]:
        start = rsto.StiefelParameter.random(4, *shape).detach()
        gradients = torch.stack(list(hard_gradients(*shape)))
        for lr in (3.0, 10.0, 1e2, 1e4, 1e6, 1e12, 1e30):
            for chosen in (slice(0, 1), slice(1, 2), slice(2, 4)):
                p = rsto.ManifoldParameter(start[chosen].clone(), manifold)
                p.grad = gradients[chosen]
                optimizer = rsto.RSGD([p], lr, on_nonfinite=mode)
                try:
                    optimizer.step()
                except FloatingPointError:
                    assert mode == "raise"
                assert orthonormality(p) < 1e-5, (shape, lr)
                assert optimizer.steps == 1 or (may_refuse and lr > 1e5)
                assert torch.equal(p, start[chosen]) == (optimizer.steps == 0)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("lr", [0.0, 1.0, 30.0, 1e3])
def test_a_long_step_is_the_same_in_every_mode(mode, lr):
    p = rsto.StiefelParameter.random(50, 6, dtype=torch.float64)
    p.grad = next(hard_gradients(50, 6)).double()
    q, r = torch.linalg.qr(p.detach() - lr * p.manifold.proju(p.detach(), p.grad))
    rsto.RSGD([p], lr, on_nonfinite=mode).step()
    close(p.detach(), q * r.diag().sign())


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("lr", [1.0, 1e3, 1e8])
def test_spd_goes_downhill_on_any_step(mode, lr):
    for gradient in (3 * torch.eye(4), torch.ones(4, 4), -3 * torch.eye(4)):
        p = rsto.SPDParameter(torch.eye(4))
        p.grad = gradient
        rsto.RSGD([p], lr, on_nonfinite=mode).step()
        assert is_spd(p) and ((p - torch.eye(4)) * gradient).sum() < 0
        values = torch.linalg.eigvalsh(p)
        assert values.min() > 0.2499 and values.max() < 6.2501


@pytest.mark.parametrize("manifold", SPD, ids=label)
@pytest.mark.parametrize("lr", [1e2, 1e30])
def test_spd_never_commits_an_invalid_point(manifold, lr):
    p = rsto.ManifoldParameter(torch.eye(4), manifold)
    optimizer = rsto.RSGD([p], lr, momentum=0.5, on_nonfinite="skip")
    for _ in range(5):
        p.grad = torch.randn(4, 4)
        optimizer.step()
        assert torch.equal(p, p.mT) and torch.linalg.cholesky_ex(p).info == 0
        assert p.isfinite().all()
    assert optimizer.steps + optimizer.skipped_steps == 5


def test_ten_thousand_float32_steps():
    w, s = rsto.StiefelParameter.random(784, 10), rsto.SPDParameter.random(6, 6)
    optimizer = rsto.RSGD([w, s], 0.01, momentum=0.9)
    noise, factors = torch.randn(101, 784, 10) / 30, torch.randn(97, 6, 3)
    covariances = factors @ factors.mT / 3
    for step in range(10_000):
        w.grad, s.grad = noise[step % 101], covariances[step % 97] - s.detach().inverse()
        optimizer.step()
        if step % 500 == 499:
            assert orthonormality(w) <= 1e-5 and is_spd(s)


def test_adam_does_not_drift():
    w = rsto.StiefelParameter.random(64, 16)
    optimizer = rsto.RiemannianAdam([w], 0.01)
    for _ in range(2000):
        w.grad = torch.randn(64, 16)
        optimizer.step()
    assert orthonormality(w) < 2e-6


@pytest.mark.parametrize("mode", ["raise", "ignore"])
@pytest.mark.parametrize("manifold", [*STIEFEL, *GRASSMANN, geoopt.Stiefel()], ids=repr)
def test_one_step_removes_drift(manifold, mode):
    p = rsto.ManifoldParameter(torch.randn(64, 16), manifold, project=True)
    p.data += 1e-3 * torch.randn(64, 16)
    p.grad = torch.randn(64, 16)
    rsto.RSGD([p], 1e-3, on_nonfinite=mode).step()
    assert orthonormality(p) < 2e-6


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, torch.Tensor):
                self.size = max(self.size, tensor.numel())
        return result


@pytest.mark.parametrize("manifold", [*STIEFEL, GRASSMANN[-1], geoopt.Stiefel()], ids=repr)
def test_no_large_square_matrix_is_formed(manifold):
    shapes = [(3000, 5)] if isinstance(manifold, geoopt.Stiefel) else [(3000, 5), (5, 3000)]
    with LargestTensor() as largest:
        for shape in shapes:
            p = rsto.ManifoldParameter(torch.randn(shape), manifold, project=True)
            closure = closure_of(lambda: p[:3, :3].square().sum())
            for name in ("RiemannianAdam", "RSVRG"):
                optimizer = build(name, [p], 0.1, closure)
                optimizer.step(closure), optimizer.step(closure)
    assert largest.size <= 2 * p.numel()


@pytest.mark.parametrize(
    "layer", [lambda: torch.nn.Linear(64, 16), lambda: torch.nn.Conv2d(16, 32, 3)]
)
@pytest.mark.parametrize("name", NAMES)
def test_wide_and_convolution_weights_keep_orthonormal_rows(layer, name):
    w = rsto.constrain(layer(), "weight", rsto.Stiefel()).weight
    target = torch.randn_like(w)
    closure = closure_of(lambda: (w - target).square().sum())
    optimizer = build(name, [w], 0.01, closure)
    losses = [optimizer.step(closure) for _ in range(3)]
    close(w.flatten(1) @ w.flatten(1).T, torch.eye(len(w)), 2e-6)
    assert losses[2] < losses[0]


@pytest.mark.parametrize("manifold", [rsto.Stiefel(), rsto.Grassmann(), rsto.SPD()], ids=label)
def test_the_first_momentum_step_is_lr_times_the_gradient(manifold):
    start = manifold.random(*((4, 4) if manifold.name == "SPD" else (6, 2)), dtype=torch.float64)
    p = rsto.ManifoldParameter(start.clone(), manifold)
    p.grad = torch.randn_like(p)
    rsto.RSGD([p], 0.1, momentum=0.9).step()
    close(p.detach(), manifold.retr(start, -0.1 * manifold.egrad2rgrad(start, p.grad)))


class ProductSettings(TorchDispatchMode):
    """The precision asked of each matrix product, since few CPUs really lower it."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__.rstrip("_").endswith("mm"):
            self.seen.add(matmul_backend(args[0].device).fp32_precision)
        return function(*args, **(kwargs or {}))


def three_steps(name):
    """Its gradients need no matrix product, so only the optimizer's could lose precision."""
    torch.manual_seed(0)
    params = [rsto.StiefelParameter.random(128, 32), rsto.SPDParameter.random(32, 32)]
    params.append(
        rsto.GrassmannParameter.random(2, 128, 32, retraction="exp", transport="parallel")
    )
    weights = [torch.rand_like(p) for p in params]
    closure = closure_of(
        lambda: sum((w * p * p).sum() for w, p in zip(weights, params, strict=True))
    )
    groups = [dict(params=params[:1]), dict(params=params[1:])]
    if "Prox" in name:
        groups[0]["prox"] = rsto.L1(0.01)
    optimizer = build(name, groups, 0.01, closure)
    for _ in range(3):
        optimizer.step(closure)
    return [*params, params[1].manifold.dist(params[1], torch.eye(32))]


@pytest.mark.parametrize("name", NAMES)
def test_autocast_changes_nothing(name, device):
    expected = three_steps(name)
    assert orthonormality(expected[0]) < 1e-5
    with torch.autocast(device.type, dtype=torch.bfloat16):
        close(three_steps(name), expected, 0)
        assert torch.is_autocast_enabled(device.type)


@since("2.9", "a precision switch for each backend")
@pytest.mark.parametrize("name", NAMES)
def test_reduced_matmul_precision_changes_nothing(name):
    expected = three_steps(name)
    backends = torch.backends.mkldnn.matmul, torch.backends.cuda.matmul
    before = [backend.fp32_precision for backend in backends]
    torch.set_float32_matmul_precision("medium")
    try:
        with ProductSettings() as settings:
            close(three_steps(name), expected, 0)
        assert settings.seen == {"ieee"}
        assert torch.get_float32_matmul_precision() == "medium"
        assert torch.backends.mkldnn.matmul.fp32_precision == "bf16"
    finally:
        torch.set_float32_matmul_precision("highest")
        for backend, setting in zip(backends, before, strict=True):
            backend.fp32_precision = setting
