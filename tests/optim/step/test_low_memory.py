"""A bounded move is checked first and written piece by piece. The held step is its reference."""

import copy
import warnings
from contextlib import nullcontext
from unittest import mock

import pytest
import torch
from torch import nn

import rsto_torch as rsto
from benchmarks.sharding.meter import Meter
from benchmarks.speed.launches import noting
from rsto_torch._geoopt import geoopt
from rsto_torch.optim._engine import plan
from rsto_torch.optim._engine.piecewise import PiecewiseMove
from tests.marks import half_slow, since, slow
from tests.monitor.support import read
from tests.optim.kit import assert_same, build, through_a_file
from tests.optim.step.test_accelerator import Operations

MIB = 2**20
CAPTURED = dict(capturable=True, on_nonfinite="skip")
ROUTES = {
    "usual": {},
    "eager": dict(fused=False, weight_decay=0.1),
    "clipped": dict(max_grad_norm=0.5, weight_decay=0.1, decoupled_weight_decay=True),
    "captured": dict(max_grad_norm=0.5, **CAPTURED),
    "unchecked": dict(on_nonfinite="ignore", fused=False),
}
METHODS = {
    "RiemannianAdam": {},
    "RiemannianMuon": {},
    "RASA": {},
    "one_pass": dict(precondition="muon"),
    "RSGD": dict(precondition="angular", betas=(0.5, 0.9)),
}


def weights(dtype=torch.float64):
    torch.manual_seed(0)
    made = [(rsto.Stiefel(), (9, 3))] * 5 + [(rsto.Stiefel(), (12, 3, 5)), (rsto.SPD(), (3, 3))]
    made += [(rsto.Sphere(0), (7, 20)), (rsto.Sphere(None, None), (6, 9))]
    made += [(rsto.Grassmann(transport="parallel"), (8, 3)), (geoopt.Stiefel(), (6, 2))]
    params = [
        rsto.ManifoldParameter(torch.randn(shape), m, project=True)
        if not isinstance(m, rsto.SPD)
        else rsto.SPDParameter(torch.eye(3))
        for m, shape in made
    ]
    params += [nn.Parameter(torch.randn(shape)) for shape in [(40, 7), (3,), ()]]
    return list(nn.ParameterList(params).to(dtype))


def give_gradients(params):
    for p in params:
        p.grad = (3 * p.detach() + 1).sin()


def train(optimizer, steps):
    for _ in range(steps):
        give_gradients(optimizer.param_groups[0]["params"])
        optimizer.step()
    return outcome(optimizer)


def outcome(optimizer):
    params = optimizer.param_groups[0]["params"]
    return [p.detach().clone() for p in params], optimizer.state_dict()["state"]


@pytest.fixture
def in_pieces(monkeypatch):
    """Chunks then hold 64 doubles, so that these small weights are stepped as a large model's."""
    return lambda: monkeypatch.setattr(plan, "LEAST_BUDGET", 2**13)


@pytest.mark.filterwarnings("ignore:With capturable=True")
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("route", ROUTES)
def test_it_agrees_with_the_held_step_and_resumes(name, route, in_pieces):
    options = METHODS[name] | ROUTES[route]
    expected = train(build(name, weights(), **options), 4)
    in_pieces()
    train(optimizer := build(name, params := weights(), **options), 2)
    twin = build(name, copy.deepcopy(params), **options)
    twin.load_state_dict(through_a_file(optimizer.state_dict()))
    assert_same(train(optimizer, 2), expected, 1e-11)
    assert_same(train(twin, 2), outcome(optimizer))
    assert optimizer._plan.chunk_bytes and optimizer.steps == 4


PAIRED = [
    ("RSRM", dict(correction=0.7)),
    ("RSRM", dict(lr="auto")),
    ("RSRM", dict(precondition="muon")),
    ("RSVRG", dict(lr="auto")),
    ("RSVRG", dict(lr="auto", period=1)),
    ("RSVRG", dict(sgd_first_period=True, precondition="adam")),
    ("RSVRG", dict(snapshot="centroid")),
    ("RSPIDER", dict(lr="auto")),
    ("RSPIDER", dict(restart_ratio=0.9)),
]


def paired(name, params, **options):
    """The optimizer, and what takes its steps."""

    def closure():
        give_gradients(params)
        return sum(-(3 * p.detach() + 1).cos().sum() for p in params) / 3

    if name != "RSRM":
        options = {"period": 3, "full_closure": closure, **options}
    optimizer = getattr(rsto, name)(params, **{"lr": 0.02, **options})

    def steps(count):
        for _ in range(count):
            optimizer.step(closure)
        tuning = optimizer.state_dict()["tuning"].get(0, {})
        return *outcome(optimizer), torch.tensor([float(tuning[key]) for key in sorted(tuning)])

    return optimizer, steps


@pytest.mark.filterwarnings("ignore:With capturable=True")
@pytest.mark.parametrize(("name", "options"), PAIRED, ids=str)
@pytest.mark.parametrize("route", ["usual", slow("eager"), "clipped", "captured"])
def test_two_gradients_agree_with_the_held_step_and_resume(name, options, route, monkeypatch):
    if route == "captured" and options.keys() & {"snapshot", "restart_ratio"}:
        route = "eager"
    options = options | ROUTES[route]
    expected = paired(name, weights(), **options)[1](8)
    monkeypatch.setattr(plan, "LEAST_BUDGET", 2**12)
    write = mock.create_autospec(PiecewiseMove.write, side_effect=PiecewiseMove.write)
    monkeypatch.setattr(PiecewiseMove, "write", write)
    optimizer, steps = paired(name, params := weights(), **options)
    steps(4)
    twin, others = paired(name, copy.deepcopy(params), **options)
    twin.load_state_dict(through_a_file(optimizer.state_dict()))
    assert_same(found := steps(4), expected, 1e-8)
    assert_same(others(4), found)
    assert write.called is ("restart_ratio" not in options)


@pytest.mark.parametrize("bad_call", [0, 1])
def test_nothing_moves_if_either_of_two_gradients_is_not_finite(bad_call, monkeypatch):
    monkeypatch.setattr(plan, "LEAST_BUDGET", 2**12)
    optimizer, steps = paired("RSRM", params := weights(), lr="auto")
    before, calls = steps(2), iter(range(2))

    def closure():
        give_gradients(params)
        params[7].grad[-1, -1] = torch.inf if next(calls) == bad_call else 1

    with pytest.raises(FloatingPointError, match="param7 .*gradient.* not finite"):
        optimizer.step(closure)
    assert_same(steps(0), before)


@pytest.mark.parametrize("lr", [0.01, "auto"])
@pytest.mark.parametrize("name", ["RSRM", "RSVRG", "RSPIDER"])
def test_two_gradients_hold_about_twice_the_weights(name, lr):
    params = [torch.empty(1024, 512, device="meta") for _ in range(128)]
    gradients = list(map(torch.empty_like, params))

    def closure():
        for p, gradient in zip(params, gradients, strict=True):
            p.grad = gradient

    more = {} if name == "RSRM" else dict(period=3, full_closure=closure)
    optimizer = getattr(rsto, name)([{"params": params, "manifold": rsto.Stiefel()}], lr, **more)
    with noting(lambda launch: None):
        for number in range(4):
            with Meter() as meter:
                optimizer.step(closure)
            assert not number or meter.peak < 2 * sum(p.nbytes for p in params)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.complex128])
def test_other_dtypes_agree(dtype, in_pieces):
    def trained():
        torch.manual_seed(0)
        params = [nn.Parameter(torch.randn(60, 7, dtype=dtype))]
        params += [rsto.StiefelParameter.random(20, 5, 3, dtype=dtype)]
        return train(rsto.RiemannianAdam(params, 0.02, max_grad_norm=1.0), 3)[1]

    expected = trained()
    in_pieces()
    assert_same(trained(), expected, 1e-5)


@pytest.mark.filterwarnings("ignore:With capturable=True")
@pytest.mark.parametrize("route", ["usual", "eager", "clipped", "captured"])
@pytest.mark.parametrize("spoiled", ["gradient", "value", "exp_avg"])
def test_nothing_moves_if_any_input_is_not_finite(route, spoiled, in_pieces):
    in_pieces()
    for index in (0, 5, 7, 11):
        options = ROUTES[route] | {"fused": False} if spoiled == "exp_avg" else ROUTES[route]
        optimizer = build("RiemannianAdam", params := weights(), **options)
        train(optimizer, 1)
        p = params[index]
        tensor = {"gradient": p.grad, "value": p.data}.get(spoiled, optimizer.state[p]["exp_avg"])
        tensor[-1, -1] = torch.inf
        before = outcome(optimizer)
        if route == "captured":
            optimizer.step()
        else:
            with pytest.raises(FloatingPointError, match=f"param{index} .*{spoiled}.* not finite"):
                optimizer.step()
        assert_same(outcome(optimizer), before)
        assert optimizer.steps == 1


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("hard", ["long move", "huge gradient", "edit"])
def test_hard_steps_agree_too(fused, hard, in_pieces, recwarn):
    warnings.simplefilter("always")

    def trained():
        params, lr = weights()[:6], 30.0 if hard == "long move" else 0.02
        train(optimizer := rsto.RiemannianAdam(params, lr, fused=fused), 1)
        if hard == "edit":
            params[5].data.mul_(0.3)
        params[2].grad *= 1e20 if hard == "huge gradient" else 1
        optimizer.step()
        return outcome(optimizer)[0]

    expected = trained()
    in_pieces()
    assert_same(trained(), expected, 1e-10)
    assert len(recwarn) == (2 if hard == "edit" else 0)


@pytest.mark.parametrize("route", ["eager", "clipped"])
def test_it_reads_once(route, in_pieces):
    in_pieces()
    params = weights()
    optimizer = build(
        "RiemannianMuon", params[:9] + params[11:], **ROUTES[route] | {"fused": False}
    )
    train(optimizer, 1)
    with Operations() as operations:
        optimizer.step()
    assert operations.reads == 1


def test_the_monitor_logs_the_same(in_pieces, tmp_path):
    for folder in ("held", "pieces"):
        optimizer = build("RiemannianMuon", weights(), max_grad_norm=0.5)
        with rsto.TensorBoardMonitor(optimizer, tmp_path / folder, every=1):
            train(optimizer, 2)
        in_pieces()
    held, pieces = read(tmp_path / "held"), read(tmp_path / "pieces")
    assert held.keys() == pieces.keys()
    for tag in held:
        assert pieces[tag] == pytest.approx(held[tag], abs=1e-5), tag


@since("2.13", "a compiled step")
def test_it_compiles_to_one_graph(in_pieces):
    def optimizer():
        params = weights()
        return rsto.RiemannianAdam([params[5], params[11]], torch.tensor(0.02), **CAPTURED)

    expected = train(optimizer(), 3)
    in_pieces()
    torch.compiler.reset()
    compiled = optimizer()
    compiled.step = torch.compile(compiled.step, fullgraph=True, backend="aot_eager")
    assert_same(train(compiled, 3), expected, 1e-11)


def transformer(manifold):
    """GPT-2 small, with a third of its layers."""
    sizes = [(768, 2304), (768, 768), (768, 3072), (3072, 768)] * 4
    layers = [rsto.constrain(nn.Linear(*size), "weight", manifold) for size in sizes]
    return nn.Sequential(nn.Embedding(50257, 768), *layers), 768 * 3072


def small_matrices(manifold):
    layers = [rsto.constrain(nn.Linear(128, 256, False), "weight", manifold) for _ in range(1000)]
    return nn.Sequential(*layers), 128 * 256


METERED = {
    "usual": (rsto.Stiefel(), torch.float32, {}),
    "clipped": (rsto.Sphere(None, None), torch.bfloat16, dict(max_grad_norm=1.0)),
    "captured": (rsto.Stiefel(), torch.bfloat16, dict(max_grad_norm=1.0, **CAPTURED)),
}


@pytest.mark.parametrize(
    ("kind", "name", "route", "triton"),
    half_slow([transformer, small_matrices], ["one_pass", "RiemannianAdam"], METERED, [False])
    + [(transformer, "one_pass", route, True) for route in METERED]
    + [slow(small_matrices, "one_pass", route, True) for route in METERED]
    + [slow(transformer, "RiemannianAdam", route, True) for route in METERED],
)
def test_the_bytes_of_the_temporaries(kind, name, route, triton):
    """On meta tensors, which take the route of an accelerator. No copy of the table is allowed."""
    manifold, dtype, options = METERED[route]
    with torch.device("meta"):
        model, largest = kind(manifold)
    params = list(model.to(dtype).parameters())
    for p in params:
        p.grad = torch.empty_like(p)
    if name == "one_pass":
        optimizer = rsto.RSRM.for_model(model, one_pass=True, **options)
    else:
        optimizer = rsto.RiemannianAdam(params, **options)
    allowed = max(64 * MIB, sum(p.nbytes for p in params) // 4) + 2 * 4 * largest
    for first in (True, False):
        with noting(lambda launch: None) if triton else nullcontext(), Meter() as meter:
            optimizer.step()
        state = sum(t.nbytes for entries in optimizer.state.values() for t in entries.values())
        assert 4 * largest < meter.peak - first * state < allowed


@pytest.mark.parametrize("spoiled", [False, True])
def test_the_bytes_on_the_cpu_also_of_a_step_that_is_skipped(spoiled):
    params = [rsto.StiefelParameter(torch.eye(512, 16)) for _ in range(1000)]
    optimizer = rsto.RiemannianAdam(params, on_nonfinite="skip", max_grad_norm=1.0)
    train(optimizer, 1)
    params[-1].grad[0, 0] = torch.nan if spoiled else 0
    with Meter() as meter:
        optimizer.step()
    assert meter.peak < 64 * MIB and optimizer.skipped_steps == spoiled
