"""What a GPU needs of a step, counted on the route that it takes by default."""

import collections
import contextlib

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import rsto_torch as rsto
from rsto_torch.kernels import BACKENDS
from tests.devices import matmul_backend
from tests.manifolds.cases import orthonormality
from tests.manifolds.optimizers import NAMES, PAIRED, build, closure_of
from tests.marks import since

METHODS = [
    *((name, 0.01, {}) for name in NAMES),
    *((name, "auto", {}) for name in PAIRED),
    *(("RSVRG", 0.01, dict(precondition=rule)) for rule in ("adam", "rasa", "orthogonal")),
    ("RSVRG", "auto", dict(precondition="adam")),
    ("RSPIDER", 0.01, dict(normalize=True, epsilon=0.1)),
    ("RSRM", 0.01, dict(one_pass=True, correction=0.1)),
    ("RSRM", 0.01, dict(max_grad_norm=1.0, weight_decay=0.1)),
    ("RiemannianAdam", 0.01, dict(amsgrad=True)),
]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: "-".join(map(str, m)))
# Operations after which the host waits for the device.
READS = {"_local_scalar_dense", "_linalg_check_errors", "nonzero", "equal", "masked_select"}
# Those that fill a table of addresses, whenever the allocator has moved a gradient.
TABLES = ("zeros", "_foreach_add_")
FACTORISATIONS = ("_qr", "svd", "eig", "geqrf")


@pytest.fixture
def like_a_gpu(monkeypatch):
    """No accelerator has the C++ kernels, nor the free reads that come with them."""
    monkeypatch.delitem(BACKENDS, "cpu", raising=False)


class Operations(TorchDispatchMode):
    """Counts what the optimizer does, apart from views and from its closures."""

    def __init__(self):
        super().__init__()
        self.counts, self.devices, self.paused = collections.Counter(), set(), False

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if not self.paused and function.namespace == "aten":
            if not function.is_view:
                self.counts[function.overloadpacket.__name__] += 1
            # A Python number becomes a 0-dimensional host tensor, which costs no transfer.
            tensors = [t for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
            self.devices |= {t.device.type for t in tensors if t.ndim}
        return result

    @property
    def reads(self):
        return sum(self.counts[name] for name in READS)


def network(device, copies):
    shapes = {
        rsto.StiefelParameter: (12, 3),
        rsto.GrassmannParameter: (3, 9),
        rsto.SPDParameter: (4, 4),
    }
    params = [cls.random(*shape) for cls, shape in shapes.items() for _ in range(copies)]
    params += [torch.nn.Parameter(torch.randn(5)) for _ in range(copies)]
    return list(torch.nn.ParameterList(params).to(device))


def record(method, params, **extra):
    """The optimizer, and the operations of steps 1 to 5, of which 1 and 4 are refreshes."""
    name, lr, options = method
    weights, records = [torch.rand_like(p) for p in params], []

    def closure():
        records[-1].paused = True
        for p, w in zip(params, weights, strict=True):
            p.grad = w * p.detach()
        records[-1].paused = False

    optimizer = build(name, params, lr, closure, period=3, **options, **extra)
    for _ in range(5):
        records.append(Operations())
        with records[-1]:
            optimizer.step(closure)
    return optimizer, records


@every_method
def test_a_step_needs_no_value_and_stays_on_its_device(method, monkeypatch):
    """Meta tensors have no values, so any read, and any mixing with the host, would raise."""
    monkeypatch.setattr(torch, "_fused_sgd_", lambda *_, **__: None)  # it has no meta kernel
    optimizer, records = record(method, network("meta", 1), on_nonfinite="ignore")
    assert optimizer.steps == 5
    for step in records:
        assert step.devices == {"meta"} and step.reads == 0


@every_method
def test_operations_reads_and_state(method, device, like_a_gpu):
    if device.type != "cpu":
        record(method, network(device, 2))  # a kernel's first comparison with its reference reads
    _, few = record(method, network(device, 2))
    optimizer, many = record(method, params := network(device, 5))
    for small, large in zip(few, many, strict=True):
        for name in TABLES if device.type != "cpu" else ():
            del small.counts[name], large.counts[name]
        assert small.counts == large.counts
        assert large.reads == 1 and large.devices == {device.type}
        assert not [name for name in large.counts if any(word in name for word in FACTORISATIONS)]
    moments = ("step", "exp_avg", "exp_avg_sq", "max_exp_avg_sq")
    # Besides the parameters' state, lr="auto" keeps a few numbers for each group.
    tuning = optimizer.state_dict()["tuning"].values()
    assert sum(torch.as_tensor(v).numel() for s in tuning for v in s.values()) < 50
    states = optimizer.state.values()
    tensors = [v for s in states for k, v in s.items() if k not in moments and torch.is_tensor(v)]
    storages = {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}
    assert {t.device.type for t in tensors} <= {device.type}
    if method[2].get("precondition") != "rasa":  # whose moments of a vector are as long as it is
        assert sum(storages.values()) <= 3 * sum(p.nbytes for p in params)


@pytest.mark.parametrize("method", [("RProxSGD", 0.05, {}), ("RProxSPB", "auto", {})], ids=str)
def test_a_proximal_step_reads_once_for_each_newton_step(method, device, like_a_gpu):
    params = [rsto.StiefelParameter.random(30, 3, device=device) for _ in range(4)]
    _, records = record(method, params, prox=rsto.L1(0.1), fused=False)
    for step in records:
        # Each Newton step factors its Hessian, and the retraction its Gram matrix.
        newton_steps = step.counts["linalg_cholesky_ex"] + step.counts["linalg_lu_factor_ex"] - 1
        assert 1 <= step.reads - 1 <= newton_steps
        assert step.devices == {device.type}


@contextlib.contextmanager
def allowing_tf32(backend):
    before, backend.fp32_precision = backend.fp32_precision, "tf32"
    try:
        yield
        assert backend.fp32_precision == "tf32"
    finally:
        backend.fp32_precision = before


class Switches(TorchDispatchMode):
    """Collects a backend's precision during each product."""

    def __init__(self, backend):
        super().__init__()
        self.backend, self.seen = backend, set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if "mm" in function.__name__:
            self.seen.add(self.backend.fp32_precision)
        return function(*args, **(kwargs or {}))


@since("2.9", "a precision switch for each backend")
@pytest.mark.parametrize("cls", [rsto.RSGD, rsto.RiemannianMuon])
def test_tf32_is_off_during_every_product(cls, device):
    w, backend = rsto.StiefelParameter.random(1024, 128), matmul_backend(device)
    closure, optimizer = closure_of(lambda: (w * torch.randn_like(w)).sum()), cls([w], 1e-3)
    with allowing_tf32(backend), Switches(backend) as switches:
        for _ in range(3):
            optimizer.step(closure)
    assert switches.seen == {"ieee"} and orthonormality(w) < 1e-5


@since("2.9", "a precision switch for each backend")
@pytest.mark.cpu_only
def test_tf32_is_off_on_a_fake_gpu():
    from tests.optim.step.test_capturable import Unguarded

    with allowing_tf32(backend := torch.backends.cuda.matmul), FakeTensorMode(), Unguarded():
        w = torch.empty(12, 3, device="cuda")
        w.grad, group = torch.empty_like(w), {"params": [w], "manifold": rsto.Stiefel()}
        with Switches(backend) as switches:
            rsto.RSGD([group], 0.1, on_nonfinite="ignore").step()
    assert switches.seen == {"ieee"}
