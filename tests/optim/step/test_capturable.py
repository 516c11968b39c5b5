"""``capturable=True``: no read, fixed addresses, a select for the verdict, and one graph."""

import copy
import itertools

import pytest
import torch
import torch._inductor.config
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode

import rsto_torch as rsto
from rsto_torch.optim._hosts.internals import no_dispatch
from tests.marks import since, slow
from tests.optim.kit import ALL, PAIRED, SINGLE, Run, assert_same, build, drift, through_a_file
from tests.optim.step.test_accelerator import Operations
from tests.optim.step.test_contract import identities

METHODS = [
    *((name, {}) for name in ALL),
    *((name, {"lr": "auto"}) for name in PAIRED),
    ("RSGD", dict(dampening=0.5, max_grad_norm=0.1, weight_decay=0.1, decoupled_weight_decay=True)),
    ("RSVRG", dict(precondition="adam", betas=(0.5, 0.9), sgd_first_period=True)),
    ("RSPIDER", dict(normalize=True)),
    ("RiemannianMuon", dict(dtype=torch.bfloat16)),
]
every_method = pytest.mark.parametrize(("name", "options"), METHODS, ids=str)
compiles = since("2.13", "a compiled step")


def costly_ones_slow(cases):
    """Tracing a proximal or an automatic step takes long. RSVRG's stands for them in CI."""

    def costly(name, options):
        return "Prox" in name or (name != "RSVRG" and options.get("lr") == "auto")

    return [slow(*case) if costly(*case) else case for case in cases]


def capturable(name, on_nonfinite="skip", **options):
    options = {"lr": torch.tensor(0.02, dtype=torch.float64), "dtype": torch.float64, **options}
    return Run(name, capturable=True, on_nonfinite=on_nonfinite, **options)


def plain(name, **options):
    return Run(name, **{"dtype": torch.float64, **options})


def tolerance(name, options):
    return 1e-2 if "dtype" in options else 1e-7 if "Prox" in name else 1e-11


def spoiled(run):
    def closure():
        run.closure()
        run.model.head.weight.grad[0, 0] = torch.nan

    return closure


@every_method
def test_the_same_steps_in_the_same_buffers_and_after_a_resume(name, options):
    def skip_a_layer(run):
        run.model.bypass = run.optimizer.steps in (2, 3)

    run = capturable(name, **options).train(5, skip_a_layer)
    before, saved = identities(run.optimizer), through_a_file(run.state())
    expected = plain(name, **options).train(9, skip_a_layer).state()["model"]
    assert_same(run.train(4).state()["model"], expected, tolerance(name, options))
    assert identities(run.optimizer) == before
    assert_same(capturable(name, **options).load(saved).train(4).state(), run.state())
    uncaptured = plain(name, **options).load(saved).train(4)
    assert_same(uncaptured.state()["model"], expected, tolerance(name, options))


@every_method
def test_a_bad_step_is_dropped_on_the_device(name, options):
    run = capturable(name, **options).train(2)
    before = run.state()
    run.optimizer.step(spoiled(run))
    after = run.state()
    assert after["optimizer"].pop("progress")["skipped_steps"] == 1
    assert before["optimizer"].pop("progress")["steps"] == run.optimizer.steps == 2
    assert_same(after, before)
    assert drift(run.train(4).model) < 1e-2 and run.optimizer.steps == 6


@pytest.mark.parametrize(
    ("name", "options"), [m for m in METHODS if m[0] in (*SINGLE, "RSRM")], ids=str
)
def test_a_bad_first_step_leaves_a_state_that_counts_as_none(name, options):
    run = capturable(name, **options)
    run.optimizer.step(spoiled(run))
    assert_same(
        run.train(3).state()["model"], capturable(name, **options).train(3).state()["model"], 1e-12
    )


@pytest.mark.parametrize("name", ALL)
def test_raise_still_names_the_parameter(name):
    run = capturable(name, "raise").train(2)
    before = run.state()
    with pytest.raises(FloatingPointError, match="Step 3 failed at head.weight"):
        run.optimizer.step(spoiled(run))
    assert_same(run.state(), before)


def mixed(device, penalised):
    kinds = {rsto.StiefelParameter: (12, 3), rsto.SphereParameter: (4, 5)}
    if not penalised:
        kinds |= {
            rsto.GrassmannParameter: (3, 9),
            rsto.SPDParameter: (4, 4),
            rsto.RotationParameter: (3, 3),
        }
    params = [cls.random(*shape) for cls, shape in kinds.items() for _ in range(2)]
    return list(nn.ParameterList([*params, nn.Parameter(torch.randn(5))]).to(device))


class Unguarded(TorchFunctionMode):
    """These methods select the device before they dispatch, which a CPU build of torch refuses."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, aten = getattr(function, "__name__", ""), torch.ops.aten
        if name == "__getitem__":
            x = args[0]
            with no_dispatch():
                view = torch.empty_strided(x.shape, x.stride())[args[1]]
            assert view._is_view() or view.shape == x.shape
            offset = x.storage_offset() + view.storage_offset()
            return x.as_strided(view.shape, view.stride(), offset)
        same = {"contiguous": aten.contiguous, "copy_": aten.copy_, "__invert__": aten.bitwise_not}
        return same.get(name, function)(*args, **(kwargs or {}))


@pytest.mark.parametrize(("name", "options"), costly_ones_slow(METHODS[:-1]), ids=str)
@pytest.mark.cpu_only
def test_a_step_reads_nothing_and_stays_on_a_fake_gpu(name, options):
    """Fake tensors have no values, so any read would raise."""
    models = mixed("cpu", "Prox" in name)
    with FakeTensorMode(), Unguarded():
        params = [torch.empty(p.shape, device="cuda") for p in models]
        groups = [
            {"params": [p], "manifold": getattr(model, "manifold", None)}
            for p, model in zip(params, models, strict=True)
        ]

        def closure():
            for p in params:
                p.grad = torch.empty_like(p)

        options = {"lr": torch.ones((), device="cuda"), **options}
        optimizer = build(name, groups, closure, capturable=True, on_nonfinite="skip", **options)
        with Operations() as operations:
            for _ in range(6):
                optimizer.step(closure)
    assert operations.reads == 0 and operations.devices == {"cuda"}
    assert all(state["step"].is_cuda for state in optimizer.state.values())


@pytest.fixture
def graphs():
    found = []

    def backend(graph, inputs):
        # torch abandons its first attempt at a float64 scalar, and may pass a loss through alone.
        compiled = torch._dynamo.lookup_backend("aot_eager")(graph, inputs)
        if any(node.op.startswith("call") for node in graph.graph.nodes):
            found.append(graph)
        return compiled

    torch.compiler.reset()
    yield found, backend
    torch.compiler.reset()


def train(run, step, steps):
    scheduler = torch.optim.lr_scheduler.ExponentialLR(run.optimizer, 0.9)
    for number in range(steps):
        run.optimizer.zero_grad()
        (spoiled(run) if number == 2 else run.closure)()
        step()
        scheduler.step()
    return run.state()["model"], run.optimizer.steps, run.optimizer.skipped_steps


@pytest.mark.filterwarnings("ignore:Detected call of `lr_scheduler.step")
@pytest.mark.parametrize("name", [slow(name) if "Prox" in name else name for name in SINGLE])
@compiles
def test_one_graph_whatever_the_count_and_the_lr(name, graphs):
    run, expected = capturable(name), plain(name, on_nonfinite="skip")
    step = torch.compile(run.optimizer.step, fullgraph=True, backend=graphs[1])
    assert_same(
        train(run, step, 6), train(expected, expected.optimizer.step, 6), tolerance(name, {})
    )
    assert len(graphs[0]) == 1


@compiles
def test_an_edited_option_is_not_ignored_by_a_compiled_step(graphs):
    run, expected = capturable("RSGD"), plain("RSGD")
    step = torch.compile(run.optimizer.step, fullgraph=True, backend=graphs[1])
    for momentum in (0.5, 0.6, 0.7, 0.8):
        for each, take in ((run, step), (expected, expected.optimizer.step)):
            each.optimizer.param_groups[0]["momentum"] = momentum
            each.optimizer.zero_grad(), each.closure(), take()
    assert_same(run.state()["model"], expected.state()["model"], 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["RSGD", "RSVRG"])
@pytest.mark.parametrize("first", [False, True])
@compiles
def test_capturable_may_be_switched_after_compiling(name, first, graphs):
    run = Run(name, capturable=first, on_nonfinite="skip", dtype=torch.float64)
    step, counts = torch.compile(run.optimizer.step, backend=graphs[1]), {}
    for wanted in (first, not first):
        for group in run.optimizer.param_groups:
            group["capturable"] = wanted
        before = len(graphs[0])
        for _ in range(3):
            step(run.closure)
        counts[wanted] = len(graphs[0]) - before
    assert counts[True] > counts[False] == 0
    assert_same(run.state()["model"], plain(name).train(6).state()["model"], 1e-11)


@pytest.mark.parametrize("fullgraph", [False, True])
def test_an_older_torch_refuses_to_compile_the_step(fullgraph, graphs, monkeypatch):
    run = capturable("RiemannianAdam").train(1)
    before = copy.deepcopy(run.state())
    step = torch.compile(run.optimizer.step, fullgraph=fullgraph, backend=graphs[1])
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.8.0"))
    with pytest.raises(RuntimeError, match="needs torch 2.13 or later, and this is 2.8.0"):
        step()
    assert_same(run.state(), before)


@pytest.mark.filterwarnings("ignore:Detected call of `lr_scheduler.step")
@compiles
def test_inductor_compiles_the_step():
    torch.compiler.reset()
    run, expected = capturable("RiemannianAdam"), plain("RiemannianAdam", on_nonfinite="skip")
    # No pool of workers, and no trial of each instruction set in a new interpreter.
    quick = torch._inductor.config.patch({"compile_threads": 1, "cpp.vec_isa_ok": True})
    with quick, torch._dynamo.config.patch(error_on_recompile=True):
        found = train(run, torch.compile(run.optimizer.step, fullgraph=True), 5)
    assert_same(found, train(expected, expected.optimizer.step, 5), 1e-11)


@pytest.mark.parametrize(
    ("name", "options"), costly_ones_slow(itertools.product(PAIRED, [{}, {"lr": "auto"}])), ids=str
)
@compiles
def test_a_two_gradient_update_is_compiled_around_its_closure(name, options, graphs):
    run = capturable(name, **options)
    step, counts = torch.compile(run.optimizer.step, backend=graphs[1]), []
    for _ in range(10):
        step(run.closure)
        counts.append(len(graphs[0]))
    assert 1 <= counts[1] == counts[-1] <= 2
    expected = plain(name, **options).train(10).state()["model"]
    assert_same(run.state()["model"], expected, tolerance(name, {}))


@pytest.mark.parametrize("name", ["RiemannianAdam", "RSVRG"])
def test_a_step_that_is_not_capturable_runs_outside_the_graph(name, graphs):
    run = Run(name)
    step = torch.compile(run.optimizer.step, backend=graphs[1])
    for _ in range(5):
        step(run.closure)
    assert_same(run.state(), Run(name).train(5).state())
    assert not graphs[0]


def test_so_does_one_without_a_closure(graphs):
    run, expected = Run("RiemannianAdam"), Run("RiemannianAdam")
    step = torch.compile(run.optimizer.step, backend=graphs[1])
    for _ in range(3):
        run.closure(), step()
        expected.closure(), expected.optimizer.step()
    assert_same(run.state(), expected.state())
    assert not graphs[0]


@pytest.mark.parametrize(
    ("name", "options"), [("RSVRG", {"snapshot": "random"}), ("RSPIDER", {"restart_ratio": 0.5})]
)
def test_what_needs_a_read_is_refused(name, options):
    with pytest.raises(
        ValueError, match=f"capturable=True cannot be combined with {[*options][0]}"
    ):
        capturable(name, **options).train(1)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", SINGLE)
def test_a_cuda_graph_replays_the_step(name):
    params = mixed("cuda", "Prox" in name)
    sides = [params, copy.deepcopy(params)]
    lr = torch.full((), 0.02, device="cuda")
    captured, eager = (build(name, p, lr=lr, capturable=True, on_nonfinite="skip") for p in sides)
    for p, twin in zip(*sides, strict=True):
        p.grad = twin.grad = torch.randn_like(p)
    stream = torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(2):
            captured.step(), eager.step()
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured.step()
    for number in range(4):
        lr.mul_(0.9)
        for p in params:
            p.grad.normal_().mul_(torch.nan if number == 1 else 1)
        graph.replay(), eager.step()
    assert_same(*sides, 1e-5)
    assert (captured.steps, captured.skipped_steps) == (5, 1)
