"""What a step does with its closures."""

import copy
import random
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch.optim._replay.randomness import RandomState, accelerators
from tests.devices import random_state, set_random_state
from tests.marks import slow
from tests.optim.kit import ALL, PAIRED, PERIOD, REFRESHING, SINGLE, Run, assert_same, build, cnn

pytestmark = pytest.mark.filterwarnings("error")


def values(model):
    return [p.detach().clone() for p in model.parameters()]


@pytest.mark.parametrize("name", ALL)
def test_calls_come_at_the_reference_first_and_the_current_point_last(name):
    run = Run(name)
    starts = []
    for step in range(2 * PERIOD + 1):
        calls = []
        starts.append(values(run.model))

        def closure(kind="batch"):
            calls.append((kind, values(run.model)))
            return run.closure() if kind == "batch" else run.full()

        if name in REFRESHING:
            run.optimizer.full_closure = lambda: closure("full")
        run.optimizer.step(closure)
        expected = [("batch", starts[step])]
        if name in REFRESHING and step % PERIOD == 0:
            expected.insert(0, ("full", starts[step]))
        elif name in PAIRED and step > 0:
            reference = step - step % PERIOD if name == "RSVRG" else step - 1
            expected.insert(0, ("batch", starts[reference]))
        assert_same(calls, expected)
    counts = run.optimizer.closure_calls, run.optimizer.full_closure_calls
    assert counts == ((15, 3) if name in REFRESHING else (17, 0) if name in PAIRED else (9, 0))


@pytest.mark.parametrize("name", ALL)
def test_the_loss_and_the_gradient_are_those_of_the_starting_point(name):
    run = Run(name, weight_decay=0.1, decoupled_weight_decay=False, max_grad_norm=0.01)
    for _ in range(PERIOD + 2):
        expected = run.loss(run.batch)
        gradients = torch.autograd.grad(expected, list(run.model.parameters()))
        assert torch.equal(run.optimizer.step(run.closure), expected)
        assert_same([p.grad for p in run.model.parameters()], gradients)


@pytest.mark.parametrize("name", ["RSRM", "RSVRG", "RSPIDER", "RiemannianAdam"])
@pytest.mark.parametrize("habit", ["zero", "zero in place", "no_grad", "read state", "save"])
def test_a_closures_habits_change_nothing(name, habit):
    run = Run(name)

    def closure():
        if habit.startswith("zero"):
            run.optimizer.zero_grad(set_to_none=habit == "zero")
        elif habit == "read state":
            len(run.optimizer.state)
        elif habit == "save":
            run.optimizer.state_dict()
        return run.closure()

    for _ in range(6):
        with torch.set_grad_enabled(habit != "no_grad"):
            run.optimizer.step(closure)
    assert_same(run.state(), Run(name).train(6).state())


@pytest.mark.parametrize("name", SINGLE)
def test_one_gradient_methods_need_no_closure(name):
    run = Run(name)
    for _ in range(5):
        run.optimizer.zero_grad(set_to_none=False)
        run.closure()
        assert run.optimizer.step() is None
    assert_same(run.state(), Run(name).train(5).state())


@pytest.mark.parametrize("name", ALL)
def test_accumulation_inside_the_closure_equals_one_batch(name):
    run = Run(name, dtype=torch.float64)

    def closure():
        for piece in zip(*(tensor.split(2) for tensor in run.batch), strict=True):
            (run.loss(piece) / 3).backward()

    for _ in range(6):
        run.optimizer.step(closure)
    assert_same(run.state(), Run(name, dtype=torch.float64).train(6).state(), 1e-11)


ZEROING = {
    "optimizer": lambda run: run.optimizer.zero_grad(),
    "model, in place": lambda run: run.model.zero_grad(set_to_none=False),
    "never": lambda run: None,
}


@pytest.mark.parametrize("name", SINGLE)
@pytest.mark.parametrize("zeroing", ZEROING)
@pytest.mark.parametrize("kind", ["closure", "full"])
def test_a_closure_adds_to_gradients_from_outside(name, zeroing, kind):
    run, expected = (Run(name).train(zeroing != "never") for _ in range(2))
    for _ in range(3):
        for each in (run, expected):
            ZEROING[zeroing](each)
            each.loss(each.batches[-1]).backward()
        run.optimizer.step(getattr(run, kind))
        getattr(expected, kind)(), expected.optimizer.step()
    assert_same(run.state(), expected.state())


@pytest.mark.parametrize("name", PAIRED)
@pytest.mark.parametrize("steps", [1, PERIOD])
def test_two_gradients_refuse_gradients_from_outside(name, steps):
    run = Run(name, cnn).train(steps)
    run.optimizer.zero_grad()
    run.closure()
    before = copy.deepcopy([run.state(), [p.grad for p in run.model.parameters()]])
    with pytest.raises(ValueError, match="outside the closure.*loop over them inside"):
        run.train(1)
    assert_same([run.state(), [p.grad for p in run.model.parameters()]], before)


@pytest.mark.parametrize("name", ["RSGD", "RSRM", "RSVRG"])
@pytest.mark.parametrize("owner", ["optimizer", "model"])
def test_a_closure_may_discard_gradients_from_outside(name, owner):
    run = Run(name)
    for _ in range(6):
        run.optimizer.zero_grad()
        run.full()
        run.optimizer.step(lambda: (getattr(run, owner).zero_grad(), run.closure()))
    assert_same(run.state(), Run(name).train(6).state())


BETWEEN = {
    "clipping": lambda run: nn.utils.clip_grad_norm_(run.model.parameters(), 0.01),
    "the full loss": lambda run: run.full(),
    "a backward pass": lambda run: run.closure(),
    "zeros": lambda run: run.model.zero_grad(set_to_none=False),
}


@pytest.mark.parametrize("name", ["RSGD", "RSRM", "RSVRG"])
@pytest.mark.parametrize("between", BETWEEN)
def test_nothing_piles_up_in_a_loop_without_zero_grad(name, between):
    run = Run(name)
    if name in PAIRED:
        run.closure()  # left over from earlier training
    run.train(1).train(5, BETWEEN[between])
    assert_same(run.state(), Run(name).train(6).state())


@pytest.mark.parametrize("name", ["RSGD", "RSRM"])
def test_nothing_piles_up_where_layers_freeze_and_thaw(name):
    def freeze(run):
        run.model.first.requires_grad_(run.optimizer.steps not in (2, 3))

    expected = Run(name).train(6, lambda run: (freeze(run), run.model.zero_grad()))
    assert_same(Run(name).train(6, freeze).state(), expected.state())


@pytest.mark.parametrize("names", [("RSGD", "RSGD"), ("RSVRG", "RSGD"), ("RSRM", "RSVRG")], ids=str)
def test_two_optimizers_of_one_model_need_no_zero_grad(names):
    def train(zero):
        run = Run(names[0], groups=lambda model: model.first.parameters(), model=None)
        other = build(names[1], run.model.head.parameters(), run.full)
        for optimizer in [run.optimizer, other] * 6:
            if zero:
                run.model.zero_grad()
            optimizer.step(lambda: [run.closure() for _ in range(2)])
        return run.state()

    assert_same(train(zero=False), train(zero=True))


def draw():
    return torch.rand(1).item(), random.random(), np.random.rand(), np.random.randn()


def seed_all():
    torch.manual_seed(3), random.seed(3), np.random.seed(3)


@pytest.mark.parametrize("name", PAIRED)
def test_both_calls_draw_the_same_numbers_and_the_generators_advance_once(name):
    run, full_draws = Run(name), []
    seed_all()
    expected = [draw() for _ in range(10)]
    seed_all()
    if name in REFRESHING:
        run.optimizer.full_closure = lambda: (full_draws.append(draw()), run.full())
    for step in range(9):
        draws = []
        run.optimizer.step(lambda: (draws.append(draw()), run.closure()))
        assert set(draws) == {expected[step]}
    assert draw() == expected[9]
    assert len(set(full_draws) - set(expected)) == (3 if name in REFRESHING else 0)


def test_an_accelerators_generator_is_replayed(monkeypatch):
    """A host generator stands in for the device's, behind the interface of ``torch.cuda``."""
    generator, device = torch.Generator(), torch.device("cuda", 1)
    sets = []
    module = SimpleNamespace(
        is_available=lambda: True,
        get_rng_state=lambda at: {device: generator}[at].get_state(),
        set_rng_state=lambda state, at: sets.append({device: generator}[at].set_state(state)),
    )
    monkeypatch.setattr(torch, "get_device_module", lambda at: module)
    state = RandomState(accelerators([torch.device("cpu"), device]))
    assert len(sets) == 1  # cuDNN seeds its dropout anew only after this, so both calls need one
    first = torch.rand(3, generator=generator)
    state.restore()
    assert torch.equal(torch.rand(3, generator=generator), first)


@pytest.mark.parametrize("name", PAIRED)
@pytest.mark.parametrize("options", [{}, {"model": None}], ids=str)
def test_dropout_and_batch_norm_act_as_in_one_call(name, options, device):
    run = Run(name, cnn, **options)
    for step in range(6):
        twin, state = copy.deepcopy(run.model), random_state(device)
        twin(run.batch[0])
        after = random_state(device)
        set_random_state(state, device)
        run.train(1)
        assert_same(list(run.model.buffers()), list(twin.buffers()))
        assert_same(random_state(device), after)
        assert run.model[1].num_batches_tracked == step + 1


@pytest.mark.parametrize("name", PAIRED)
@pytest.mark.parametrize("options", [{}, {"model": None}], ids=str)
def test_another_optimizers_gradients_get_the_last_call_only(name, options):
    run = Run(name, groups=lambda model: model.first.parameters(), **options)
    other = run.model.head.bias
    other.grad = torch.ones(2)
    for _ in range(6):
        expected = other.grad + torch.autograd.grad(run.loss(run.batch), other)[0]
        run.train(1)
        assert torch.equal(other.grad, expected)


@pytest.mark.parametrize("name", PAIRED)
def test_a_private_generator_is_replayed(name):
    run, generator, twin = Run(name), torch.Generator(), torch.Generator()
    for _ in range(6):
        draws = set()
        run.optimizer.step(
            lambda: (draws.add(torch.rand(1, generator=generator).item()), run.closure())
        )
        assert draws == {torch.rand(1, generator=twin).item()}


@pytest.mark.parametrize(
    ("name", "how"),
    [("RSVRG", "function"), slow("RSRM", "function"), ("RSRM", "module"), slow("RSVRG", "module")],
)
def test_buffers_advance_once_in_compiled_code(name, how):
    torch.compiler.reset()
    run, options = Run(name, cnn, model=None), dict(backend="eager", fullgraph=True)
    model = run.model
    if how == "function":
        run.loss = torch.compile(run.loss, **options)
        run.optimizer = build(name, model.parameters(), rsto.full_pass(run.loss, run.batches))
    else:
        run.model = torch.compile(model, **options)
    run.train(14).model = model
    assert_same(run.state(), Run(name, cnn).train(14).state())


@pytest.mark.parametrize("known", [True, False])
def test_a_compiled_model_takes_the_same_steps(known):
    name, graphs = "RSVRG", []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        run = Run(name, cnn)
        model, run.model = run.model, torch.compile(run.model, backend=backend, fullgraph=True)
        run.optimizer = build(
            name, model.parameters(), run.full, model=run.model if known else model
        )
        run.train(6).model = model
        state = run.state()
    assert_same(state, Run(name, cnn).train(6).state())
    assert len(graphs) == (1 if known else 2)


@pytest.mark.parametrize("name", ALL)
def test_a_missing_gradient_is_named(name):
    run = Run(name)
    with pytest.raises(RuntimeError, match=r"(?s)closure produced no gradient.*backward\(\)"):
        run.optimizer.step(lambda: run.loss(run.batch))
    with pytest.raises(TypeError, match="closure must be a function"):
        run.optimizer.step(run.loss(run.batch))


@pytest.mark.parametrize("name", PAIRED)
def test_a_missing_closure_is_named(name):
    run = Run(name)
    run.closure()
    with pytest.raises(ValueError, match=r"(?s)needs a closure.*optimizer.step\(closure\)"):
        run.optimizer.step()


@pytest.mark.parametrize("name", REFRESHING)
def test_a_missing_full_closure_or_period_is_named(name):
    run = Run(name)
    with pytest.raises(ValueError, match="needs a full_closure"):
        build(name, run.model.parameters()).step(run.closure)
    with pytest.raises(ValueError, match="needs a period"):
        build(name, run.model.parameters(), run.closure, period=None)
    with pytest.raises(RuntimeError, match="full_closure produced no gradient"):
        run.optimizer.step(run.closure, full_closure=lambda: None)
    assert build(name, run.model.parameters(), run.full, period=None).period == len(run.batches)


@pytest.mark.parametrize("name", REFRESHING)
def test_a_full_closure_may_come_with_each_step(name):
    run = Run(name)
    run.optimizer = build(name, run.model.parameters(), period=None)
    for _ in range(6):
        run.optimizer.step(run.closure, full_closure=run.full)
    assert_same(run.state(), Run(name).train(6).state())


def test_rsrm_uses_its_full_closure_for_the_first_step_only():
    run, plain = Run("RSRM"), Run("RSGD")
    run.optimizer = rsto.RSRM(run.model.parameters(), 0.02, full_closure=run.full)
    run.train(1)
    plain.optimizer.step(plain.full)
    assert_same(values(run.model), values(plain.model), 1e-7)
    assert run.train(9).optimizer.full_closure_calls == 1


@pytest.mark.parametrize("name", SINGLE)
@pytest.mark.parametrize("set_to_none", [True, False])
def test_a_closure_without_a_backward_pass_steps_on_the_gradients_that_are_there(name, set_to_none):
    run, expected = Run(name).train(1), Run(name).train(1)
    for _ in range(4):
        for each in (run, expected):
            each.optimizer.zero_grad(set_to_none)
            loss = each.closure()

            def clip():
                nn.utils.clip_grad_norm_(each.model.parameters(), 0.01)
                return loss

            if each is run:
                assert run.optimizer.step(clip) is loss
            else:
                clip(), expected.optimizer.step()
    assert_same(run.state(), expected.state())


class Counter(nn.Identity):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls = self.calls + 1
        return x


def unsettled():
    """Its singular values are close, so the power iteration goes on changing its vectors."""
    layer = nn.Linear(6, 6)
    layer.weight.data = torch.linspace(0.9, 1, 6).diag()
    return layer


class Functional(nn.Identity):
    def __init__(self):
        super().__init__()
        self.statistics = torch.zeros(1), torch.ones(1)

    def forward(self, x):
        return nn.functional.batch_norm(x, *self.statistics, training=True)


STATEFUL = {
    "spectral norm": lambda: nn.utils.spectral_norm(unsettled()),
    "parametrized": lambda: nn.utils.parametrizations.spectral_norm(unsettled(), "weight", 1),
    "cumulative": lambda: nn.BatchNorm2d(1, momentum=None),
    "counter": Counter,
    "functional": Functional,
}


@pytest.mark.parametrize("name", ["RSRM", "RSVRG"])
@pytest.mark.parametrize("layer", STATEFUL)
def test_any_buffer_advances_once_without_a_model(name, layer):
    run = Run(name, lambda: nn.Sequential(STATEFUL[layer](), cnn(norm=False)), model=None)
    twin = copy.deepcopy(run.model[0])
    for _ in range(6):
        for own, parameter in zip(twin.parameters(), run.model[0].parameters(), strict=True):
            own.data.copy_(parameter.data)
        twin(run.batch[0])
        found, expected = (
            [*each.buffers(), *getattr(each, "statistics", ())]
            for each in (run.train(1).model[0], twin)
        )
        assert_same(found, expected)


def test_buffers_advance_once_where_every_step_is_a_refresh():
    assert Run("RSPIDER", cnn, model=None, period=1).train(2).model[1].num_batches_tracked == 2


def test_a_module_that_is_first_called_late_advances_once():
    run, heads = Run("RSRM", model=None), [Counter() for _ in range(4)]
    for head in heads:
        run.optimizer.step(lambda: head(run.loss(run.batch)).backward())
    assert [head.calls for head in heads] == [1] * 4


def test_a_module_of_another_thread_is_left_alone():
    run, counter = Run("RSRM", model=None), Counter()
    with ThreadPoolExecutor(1) as pool:
        for _ in range(3):
            run.optimizer.step(lambda: (pool.submit(counter, 0).result(), run.closure()))
    assert counter.calls == run.optimizer.closure_calls


class Cache(nn.Identity):
    def __init__(self):
        super().__init__()
        self.length = 0
        self.register_buffer("table", torch.zeros(0), persistent=False)

    def forward(self, length):
        if length > self.length:
            self.length, self.table = length, torch.ones(length)
        assert len(self.table) >= length


def test_a_cache_that_grows_stays_consistent():
    run, cache = Run("RSRM", model=None), Cache()
    for length in range(4):
        run.optimizer.step(lambda: (cache(length), run.closure()))


@pytest.mark.parametrize("name", PAIRED)
@pytest.mark.parametrize("known", [True, False])
def test_expanded_sparse_and_inference_buffers(name, known):
    def model():
        network = cnn(0.0, norm=False)
        network.register_buffer("positions", torch.arange(3).expand(2, 3), persistent=False)
        network.register_buffer("graph", torch.eye(3).to_sparse(), persistent=False)
        network.register_buffer("unset", torch.full((2,), torch.nan), persistent=False)
        with torch.inference_mode():
            network.register_buffer("table", torch.ones(3), persistent=False)
        return network

    run = Run(name, model, **{} if known else {"model": None}).train(6)
    assert_same(run.state(), Run(name, lambda: cnn(0.0, norm=False)).train(6).state())
    assert run.model.positions.stride() == (0, 1)
