"""``precision=``: which products run in half precision, and that nothing else loses a digit."""

import copy
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.utils._python_dispatch import TorchDispatchMode

import rsto_torch as rsto
from rsto_torch.optim._engine import kernel_moves, plan, stacking
from rsto_torch.optim.rules import Orthogonal
from rsto_torch.optim.rules.orthogonal import orthogonalize
from tests.marks import since, slow
from tests.monitor.support import read
from tests.optim.kit import ALL, Run, assert_same, build, drift, through_a_file

FROBENIUS = rsto.Sphere(None, None)
MANIFOLDS = [rsto.Stiefel(), rsto.Grassmann(), FROBENIUS, rsto.Sphere(None, 3.0)]
every_manifold = pytest.mark.parametrize("manifold", MANIFOLDS, ids=str)
SHAPES = [(48, 16), (48, 16), (12, 30), (20, 20), (2, 12, 6)]


class Products(TorchDispatchMode):
    """Collects the dtypes of matrix products."""

    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if "mm" in function.__name__:
            self.dtypes.add(args[-1].dtype)
        return function(*args, **(kwargs or {}))

    @property
    def are_half(self):
        return bool(self.dtypes & {torch.bfloat16, torch.float16})


def weights(manifold, shapes=SHAPES, dtype=torch.float32):
    torch.manual_seed(0)
    holders = [nn.ParameterDict({"w": torch.randn(shape, dtype=dtype)}) for shape in shapes]
    return [rsto.constrain(h, "w", manifold, pretrained=False).w for h in holders]


def train(optimizer, steps, noise=1.0):
    """On a linear loss, with the noise of a batch."""
    params = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        mean, batch = (torch.Generator().manual_seed(seed) for seed in (0, 1 + optimizer.steps))
        for p in params:
            slope, error = (torch.randn(p.shape, generator=g) for g in (mean, batch))
            p.grad = (slope.flip(0) + noise * error).to(p)
        optimizer.step()
    return [p.detach().clone() for p in params]


def distance(x):
    x = x.detach().double()
    x = x if x.shape[-2] > x.shape[-1] else x.mT
    return (x.mT @ x - torch.eye(x.shape[-1])).norm().item()


def hard_matrices(rows, columns):
    """Spectra from flat to steep in several bases, and structure that makes roundings agree."""
    torch.manual_seed(0)
    ranks = torch.arange(1.0, columns + 1)
    spectra = [ranks**-power for power in (0, 0.5, 1, 2, 4)] + [(-ranks / 3).exp()]
    spectra += [(ranks <= rank).float() for rank in (1, 2, 8)]
    left, right = (torch.linalg.qr(torch.randn(n, columns)).Q for n in (rows, columns))
    found = [left * s @ right.T for s in spectra] + [left * s for s in spectra]
    found += [torch.eye(rows, columns) * s for s in spectra]
    for rank in (1, 2, 3, 4, 8):
        found.append(torch.randn(rows, rank).repeat(1, columns)[:, :columns])
        found.append((torch.randn(rows, rank) @ torch.randn(rank, columns)).sign())
    found += [torch.ones(rows, columns), torch.empty(rows, columns).cauchy_()]
    return torch.stack(found)


@pytest.mark.parametrize("shape", [(16, 8), (64, 64), (96, 64), (128, 64), (48, 400), (256, 128)])
def test_the_iteration_is_stable_in_half_precision(shape):
    matrices = hard_matrices(*sorted(shape, reverse=True))
    matrices = matrices if shape[0] >= shape[1] else matrices.mT
    scales = 10.0 ** (torch.arange(len(matrices)) % 5 * 12 - 24).view(-1, 1, 1)
    found = orthogonalize(matrices * scales, mixed=True).double()
    assert torch.linalg.svdvals(found).max() < 1.2 < Orthogonal.longest
    left, values, right = torch.linalg.svd(matrices.double(), full_matrices=False)
    lengths = (left.mT @ found @ right.mT).diagonal(0, 1, 2)
    assert lengths[values > 0.02 * values.norm(dim=1, keepdim=True)].min() > 0.68  # as in float32


@every_manifold
@pytest.mark.parametrize("lr", [0.01, 0.1, 0.5])
def test_mixed_steps_stay_on_the_manifold_and_go_where_full_ones_go(manifold, lr):
    oblong = [shape for shape in SHAPES if shape[-2] != shape[-1]]  # a subspace must have room
    start = weights(manifold, oblong if isinstance(manifold, rsto.Grassmann) else SHAPES)
    full, mixed = (
        train(rsto.RiemannianMuon(copy.deepcopy(start), lr, precision=precision), 3)
        for precision in ("full", "mixed")
    )
    for x, exact, rough in zip(start, full, mixed, strict=True):
        assert torch.cosine_similarity((exact - x).flatten(), (rough - x).flatten(), 0) > 0.95
        if isinstance(manifold, rsto.Sphere):
            assert rough.double().norm().item() == pytest.approx(x.double().norm().item(), 2e-7)
        else:
            assert distance(rough) < 1e-5


@pytest.mark.parametrize("name", ALL)
def test_every_optimizer_takes_it(name):
    full, mixed = Run(name, precision="full"), Run(name, precision="mixed")
    for run, expected in ((full, False), (mixed, True)):
        with Products() as products:
            run.train(6)
        assert products.are_half is expected and drift(run.model) < 5e-6
    assert_same(mixed.model.state_dict(), full.model.state_dict(), 0.03)
    double = [Run(name, dtype=torch.float64, precision=p).train(3) for p in ("full", "mixed")]
    assert_same(*(run.state() for run in double))


OPTIONS = [
    {},
    dict(lr=0.1, maximize=True, weight_decay=0.1, correction=0.0),
    dict(max_grad_norm=0.1, on_nonfinite="ignore"),
]


@every_manifold
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("name", ["RiemannianMuon", "one_pass"])
def test_the_step_in_place_agrees_with_the_general_one(name, options, manifold, monkeypatch):
    monkeypatch.setattr(plan, "LEAST_BUDGET", 2**16)
    options = {**options, "precision": "mixed"} | ({"precondition": "muon"} if "_" in name else {})
    start, calls, write = weights(manifold), [], kernel_moves.KernelMove.write
    monkeypatch.setattr(
        kernel_moves.KernelMove, "write", lambda *given: calls.append(write(*given))
    )
    expected = train(build(name, copy.deepcopy(start), fused=False, **options), 5)
    assert not calls
    train(optimizer := build(name, params := copy.deepcopy(start), **options), 2)
    twin = build(name, copy.deepcopy(params), **options)
    twin.load_state_dict(through_a_file(optimizer.state_dict()))
    assert_same(found := train(optimizer, 3), train(twin, 3))
    for x, general, quick in zip(start, expected, found, strict=True):
        assert calls and (quick - general).norm() < 0.06 * (general - x).norm()


@pytest.mark.parametrize(
    ("manifold", "lr"), [(rsto.Stiefel(), 0.015), slow(rsto.Stiefel(), 0.1), (FROBENIUS, 2e-4)]
)
def test_ten_thousand_steps_do_not_drift(manifold, lr):
    (w,) = weights(manifold, [(40, 16)])
    radius, optimizer = w.double().norm().item(), rsto.RiemannianMuon([w], lr, precision="mixed")
    (early,) = train(optimizer, 5)
    for gradient in torch.randn(10_000, 40, 16):
        w.grad = gradient
        optimizer.step()
    if manifold is FROBENIUS:
        assert w.double().norm().item() == pytest.approx(radius, 2e-6)
    else:
        assert distance(w) < 1.5 * distance(early) < 2 * 16 * torch.finfo(torch.float32).eps


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("manifold", [rsto.Stiefel(), FROBENIUS], ids=str)
def test_a_normal_gradient_moves_nothing(manifold, fused):
    (w,) = weights(manifold, [(64, 32)])
    start, optimizer = w.detach().clone(), rsto.RiemannianMuon([w], precision="mixed", fused=fused)
    for scale in [0.0, *[3.7] * 40]:
        w.grad = scale * w.detach()
        optimizer.step()
    assert_same(w.detach(), start, 1e-5)


@pytest.mark.parametrize("route", ["in place", "held", "in pieces"])
@pytest.mark.parametrize("fault", ["gradient", "edit"])
def test_faults_are_found_before_anything_moves(fault, route, monkeypatch):
    monkeypatch.setattr(plan, "LEAST_BUDGET", 2**13 if route == "in pieces" else 2**26)
    params, fused = weights(rsto.Stiefel()), None if route == "in place" else False
    before = train(optimizer := rsto.RiemannianMuon(params, precision="mixed", fused=fused), 2)
    state = optimizer.state_dict()
    if fault == "gradient":
        params[3].grad[0, 0] = torch.inf
        with pytest.raises(FloatingPointError, match="param3 .* gradient is not finite"):
            optimizer.step()
        assert_same(([p.detach() for p in params], optimizer.state_dict()), (before, state))
    else:  # unit columns, which are not orthogonal
        params[1].data.copy_(nn.functional.normalize(torch.randn(48, 16), dim=0))
        with pytest.warns(UserWarning, match="param1 is not on the Stiefel"):
            optimizer.step()
        assert distance(params[1]) < 1e-5


@pytest.mark.cpu_only
def test_a_captured_step_brings_back_a_weight_that_was_edited():
    options = dict(capturable=True, on_nonfinite="skip", precision="mixed")
    train(optimizer := rsto.RiemannianMuon(params := weights(rsto.Stiefel()), **options), 1)
    params[1].data.normal_()
    optimizer.step()
    assert distance(params[1]) < 1e-5 and optimizer.steps == 2


def test_a_monitor_sees_the_step_in_place_and_changes_nothing(tmp_path):
    alone, watched = (rsto.RiemannianMuon(weights(rsto.Stiefel()), precision="mixed") for _ in "ab")
    with rsto.TensorBoardMonitor(watched, tmp_path, every=1):
        assert_same(train(watched, 2), train(alone, 2))
    found = [v for tag, v in read(tmp_path).items() if tag.startswith("manifold_distance")]
    assert len(found) == len(SHAPES) and all(0 < max(each.values()) < 1e-5 for each in found)


class Subclass(Orthogonal):
    pass


@pytest.mark.parametrize(
    ("side", "rule", "dtype", "fast", "expected"),
    [
        (128, "muon", torch.float32, True, True),
        (128, "orthogonal", torch.bfloat16, True, True),
        (128, "muon", torch.float32, False, False),
        (127, "muon", torch.float32, True, False),
        (128, "muon", torch.float64, True, False),
        (128, "muon", torch.complex64, True, False),
        (128, "adam", torch.float32, True, False),
        (128, Subclass(), torch.float32, True, False),
    ],
)
def test_what_auto_chooses(side, rule, dtype, fast, expected, device, monkeypatch):
    side -= 96 * (device.type != "cpu")  # an accelerator begins at 32
    monkeypatch.setattr(stacking, "multiplies_bfloat16", lambda device: fast)
    optimizer = rsto.RSGD(weights(rsto.Stiefel(), [(130, side)], dtype), 0.01, precondition=rule)
    with Products() as products:
        train(optimizer, 1)
    assert products.are_half is expected


def test_it_belongs_to_the_run():
    mixed, full = Run("RiemannianMuon", precision="mixed"), Run("RiemannianMuon", precision="full")
    assert "precision" not in (state := mixed.train(1).state())["optimizer"]["param_groups"][0]
    assert full.load(state).optimizer.param_groups[0]["precision"] == "full"
    assert pickle.loads(pickle.dumps(mixed.optimizer)).param_groups[0]["precision"] == "mixed"
    mixed.optimizer.param_groups[0]["precision"] = "full"
    assert_same(mixed.train(2).state(), full.train(2).state())
    with pytest.raises(ValueError, match="precision='half' is not valid.*'mixed'"):
        Run("RSGD", precision="half")


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("files", [False, True])
def test_a_distributed_checkpoint_need_not_name_it(flat, files, tmp_path):
    run, resumed = Run("RiemannianMuon").train(2), Run("RiemannianMuon")
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    state = get_optimizer_state_dict(run.model, run.optimizer, options=options)
    for group in state.get("param_groups", [state]):
        for key in [key for key in group if key.endswith("precision")]:
            del group[key]
    if files:
        dcp.save(state, checkpoint_id=tmp_path)
        state = get_optimizer_state_dict(resumed.model, resumed.optimizer, options=options)
        dcp.load(state, checkpoint_id=tmp_path)
    set_optimizer_state_dict(resumed.model, resumed.optimizer, state, options=options)
    assert_same(resumed.optimizer.state_dict(), run.optimizer.state_dict())


@since("2.13", "a compiled step")
def test_a_compiled_step_follows_it(device):
    """On a GPU the eager step takes the Triton kernels, and the compiled one their reference."""
    torch.compiler.reset()
    options = dict(capturable=True, on_nonfinite="skip", precision="mixed")
    eager, compiled = (rsto.RiemannianMuon(weights(rsto.Stiefel())[:1], **options) for _ in "ab")
    compiled.step = torch.compile(compiled.step, backend="aot_eager")
    for precision in ("mixed", "full"):
        eager.param_groups[0]["precision"] = compiled.param_groups[0]["precision"] = precision
        assert_same(train(compiled, 1), train(eager, 1), 1e-6 if device.type == "cpu" else 1e-3)


def test_the_automatic_step_still_finds_the_leading_subspace():
    torch.manual_seed(0)
    data = torch.randn(200, 20) / torch.arange(1, 21).sqrt()
    w, batches = rsto.StiefelParameter.random(20, 3), data.split(20)

    def loss(batch):
        return -(batch @ w).square().sum() / len(batch)

    full = rsto.full_pass(loss, batches)
    optimizer = rsto.RSVRG([w], period=10, full_closure=full, precision="mixed")
    for batch in batches * 30:
        optimizer.step(lambda: loss(batch).backward())
    best = torch.linalg.eigvalsh(data.T @ data / 200)[-3:].sum().item()
    assert -loss(data).item() == pytest.approx(best, 1e-3)
