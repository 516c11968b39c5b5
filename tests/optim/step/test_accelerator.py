"""What a GPU needs of a step, counted on the eager path. With CUDA they also run there."""

import collections

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import rsto_torch as rsto
from tests.manifolds.cases import orthonormality
from tests.manifolds.optimizers import NAMES, PAIRED, build, closure_of
from tests.marks import since

DEVICES = ["cpu", *["cuda"] * torch.cuda.is_available()]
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
every_device = pytest.mark.parametrize("device", DEVICES)
# Operations after which the host waits for the device.
READS = {"_local_scalar_dense", "_linalg_check_errors", "nonzero", "equal", "masked_select"}
FACTORISATIONS = ("_qr", "svd", "eig", "geqrf")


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

    optimizer = build(name, params, lr, closure, period=3, fused=False, **options, **extra)
    for _ in range(5):
        records.append(Operations())
        with records[-1]:
            optimizer.step(closure)
    return optimizer, records


@every_method
def test_a_step_needs_no_value_and_stays_on_its_device(method):
    """Meta tensors have no values, so any read, and any mixing with the host, would raise."""
    optimizer, records = record(method, network("meta", 1), on_nonfinite="ignore")
    assert optimizer.steps == 5
    for step in records:
        assert step.devices == {"meta"} and step.reads == 0


@every_method
@every_device
def test_operations_reads_and_state(method, device):
    _, few = record(method, network(device, 2))
    optimizer, many = record(method, params := network(device, 5))
    for small, large in zip(few, many, strict=True):
        assert small.counts == large.counts
        assert large.reads == 1 and large.devices == {device}
        assert not [name for name in large.counts if any(word in name for word in FACTORISATIONS)]
    moments = ("step", "exp_avg", "exp_avg_sq", "max_exp_avg_sq")
    # Besides the parameters' state, lr="auto" keeps a few numbers for each group.
    tuning = optimizer.state_dict()["tuning"].values()
    assert sum(torch.as_tensor(v).numel() for s in tuning for v in s.values()) < 50
    states = optimizer.state.values()
    tensors = [v for s in states for k, v in s.items() if k not in moments and torch.is_tensor(v)]
    storages = {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}
    assert {t.device.type for t in tensors} <= {device}
    if method[2].get("precondition") != "rasa":  # whose moments of a vector are as long as it is
        assert sum(storages.values()) <= 3 * sum(p.nbytes for p in params)


@every_device
@pytest.mark.parametrize("method", [("RProxSGD", 0.05, {}), ("RProxSPB", "auto", {})], ids=str)
def test_a_proximal_step_reads_once_for_each_newton_step(method, device):
    params = [rsto.StiefelParameter.random(30, 3, device=device) for _ in range(4)]
    _, records = record(method, params, prox=rsto.L1(0.1))
    for step in records:
        # Each Newton step factors its Hessian, and the retraction its Gram matrix.
        newton_steps = step.counts["linalg_cholesky_ex"] + step.counts["linalg_lu_factor_ex"] - 1
        assert 1 <= step.reads - 1 <= newton_steps
        assert step.devices == {device}


@since("2.9", "a precision switch for each backend")
@every_device
def test_tf32_does_not_spoil_feasibility(device):
    w, backend = rsto.StiefelParameter.random(1024, 64, device=device), torch.backends.cuda.matmul
    closure = closure_of(lambda: (w * torch.randn_like(w)).sum())
    optimizer, before = rsto.RSGD([w], 1e-3, momentum=0.9), backend.fp32_precision
    backend.fp32_precision = "tf32"
    try:
        for _ in range(3):
            optimizer.step(closure)
        assert backend.fp32_precision == "tf32"
    finally:
        backend.fp32_precision = before
    assert orthonormality(w) < 1e-5
