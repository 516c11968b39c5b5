"""Users' rules: as ``precondition=`` or a subclass's ``rule``, with options and state."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

import rsto_torch as rsto
from rsto_torch.optim import Direction, Option, Rule
from rsto_torch.optim.rules import RULES, Adam
from tests.optim.kit import ALL, PAIRED, Network, Run, assert_same, build, through_a_file


class Scaled(Rule):
    takes = {"gain": Option(2.0, lambda value: value > 0, "above 0"), "eps": Option(0.5)}

    def update(self, estimate, sample, state, options):
        return Direction(estimate * (options["gain"] * options["eps"])), {}


class Still(Rule):
    def update(self, estimate, sample, state, options):
        return Direction(torch.zeros_like(estimate)), {}


class Shampoo(Rule):
    """Its entries have all sorts of shapes. The second looks like a row of a plain weight."""

    entries = ("gram", "sums")

    def update(self, estimate, sample, state, options):
        new = {"gram": estimate.mT @ estimate, "sums": estimate.square().sum(1)}
        new["calls"] = torch.ones(len(estimate), dtype=torch.int64, device=estimate.device)
        new["history"] = torch.stack([estimate, estimate.square()], 1)
        assert all(
            (state[k].shape, state[k].dtype) == (new[k].shape, new[k].dtype)
            for k in new
            if k in state
        )
        new = {key: state.get(key, 0) + value for key, value in new.items()}
        values, vectors = torch.linalg.eigh(new["gram"])
        root = vectors * (values.unsqueeze(1) + 1).rsqrt() @ vectors.mT
        scale = 1 + new["sums"].unsqueeze(1) + new["history"][:, 1] + new["calls"].view(-1, 1, 1)
        return Direction(estimate @ root, scale, leaves_tangent_space=True), new


@pytest.mark.parametrize("name", ["RSGD", "RProxSGD", *PAIRED])
def test_an_instance_steps_as_its_name_does_and_is_not_saved(name):
    run = Run(name, precondition=Adam(entrywise=True)).train(3)
    named = Run(name, precondition="adam").train(3)
    assert_same(run.state()["model"], named.state()["model"])
    saved = through_a_file(run.state())
    assert "precondition" not in saved["optimizer"]["param_groups"][0]
    resumed = Run(name, precondition=(rule := Adam(entrywise=True))).load(saved)
    assert resumed.load(named.state()).optimizer.param_groups[0]["precondition"] is rule
    assert_same(resumed.train(2).state()["model"], named.train(2).state()["model"])


def test_a_rules_options_have_defaults_and_checks_in_the_constructor_and_in_a_group():
    def step(group={}, **options):  # noqa: B006
        (w := nn.Parameter(torch.zeros(1))).grad = torch.ones(1)
        optimizer = rsto.RSGD([{"params": [w], **group}], 1.0, **options)
        pickle.loads(pickle.dumps(optimizer)), type(optimizer)([w], **optimizer.defaults)
        optimizer.step()
        return -w.item()

    own = {"precondition": Scaled()}
    assert step(**own) == step(own) == 1
    assert step(**own, gain=6.0) == step({**own, "gain": 6.0}) == step(own, eps=1.5) == 3
    for bad in (lambda: step(**own, gain=-1), lambda: step({**own, "gain": -1})):
        with pytest.raises(ValueError, match="gain=-1 is not valid: it must be above 0"):
            bad()
    with pytest.raises(TypeError, match="gain=1"):
        step(gain=1)
    with pytest.raises(ValueError, match="or an instance of a Rule"):
        step(precondition=Scaled)


def test_a_rule_that_is_registered_needs_nothing_else(monkeypatch):
    monkeypatch.setitem(RULES, "still", Still())
    run = Run("RSVRG", precondition="still")
    before = run.state()["model"]
    assert_same(run.train(2).state()["model"], before, 1e-6)


def test_a_subclass_inherits_no_promise():
    class Changed(Adam):
        pass

    assert (Adam.needs, Adam.bounded) == ("entries", True)
    assert (Changed.needs, Changed.bounded) == ("matrices", False)
    with pytest.raises(ValueError, match="each row alone"):
        rsto.SparseRiemannianSGD([torch.zeros(2, 2)], precondition=Changed(True))


@pytest.mark.parametrize("name", ["RSGD", "RSVRG"])
@pytest.mark.parametrize("capturable", [False, True])
def test_state_of_any_shape_resumes(name, capturable):
    def kind():
        network = Network()
        network.second = nn.Linear(4, 4)
        return network

    options = dict(precondition=Shampoo(), capturable=capturable, dtype=torch.float64)
    run = Run(name, kind, **options).train(2)
    resumed = Run(name, kind, seed=1, **options).load(through_a_file(run.state()))
    assert_same(resumed.train(3).state(), run.train(3).state())


def test_state_without_a_dimension_for_the_matrices_is_refused():
    class Counting(Rule):
        def update(self, estimate, sample, state, options):
            return Direction(estimate), {"total": estimate.sum()}

    run = Run("RSGD", precondition=Counting())
    before = run.state()
    with pytest.raises(ValueError, match="first dimension must count"):
        run.train(1)
    assert_same(run.state(), before)


@pytest.mark.parametrize("name", ["RSGD", "RSRM"])
@pytest.mark.parametrize("options", [{}, {"max_grad_norm": 1.0}, {"capturable": True}], ids=str)
@pytest.mark.parametrize("on_nonfinite", ["skip", "raise"])
def test_a_rule_that_cannot_take_a_nan_fails_like_any_other(name, options, on_nonfinite):
    run = Run(name, precondition=Shampoo(), on_nonfinite=on_nonfinite, **options).train(1)
    before = run.state()

    def closure():
        run.closure()
        run.model.first.weight.grad.fill_(torch.nan)

    if on_nonfinite == "skip":
        run.optimizer.step(closure)
        assert run.optimizer.skipped_steps == 1
    else:
        with pytest.raises(FloatingPointError, match="first.weight.*gradient is not finite"):
            run.optimizer.step(closure)
    assert_same(run.state()["model"], before["model"])
    assert_same(run.state()["optimizer"]["state"], before["optimizer"]["state"])


def test_a_fault_of_the_rule_itself_is_not_skipped():
    class Faulty(Rule):
        def update(self, estimate, sample, state, options):
            torch.linalg.cholesky(-torch.eye(2))

    with pytest.raises(torch.linalg.LinAlgError):
        Run("RSGD", precondition=Faulty(), on_nonfinite="skip").train(1)


def moved(model, optimizer):
    before = copy.deepcopy(model.state_dict())
    optimizer.step(lambda: model(torch.randn(5, 4)).sin().sum().backward())
    return {k for k, v in model.state_dict().items() if (v - before[k]).abs().max() > 1e-5}


@pytest.mark.parametrize("cls", [rsto.RiemannianMuon, rsto.RSRM])
def test_a_subclasss_rule_applies_to_the_constrained_weights_of_a_network(cls):
    own = type("Own", (cls,), {"rule": Still()})
    biases = {f"{layer}.bias" for layer in ("first", "second", "head")}
    model = Network()
    assert moved(model, own.for_model(model)) == biases
    assert moved(model, own(model.parameters(), 0.1)) == (set() if cls is rsto.RSRM else biases)


@pytest.mark.parametrize("name", ["RSGD", "RASA"])
def test_a_subclasss_rule_gives_way_to_a_groups_precondition(name):
    model, cls = Network(), type(build(name, [torch.zeros(1)]))
    groups = [{"params": model.first.parameters()}]
    groups.append({"params": model.head.parameters(), "precondition": "adam"})
    optimizer = type("Own", (cls,), {"rule": Still()})(groups, 0.1)
    assert moved(model, optimizer) == {"head.weight", "head.bias"}


BLOCKS = rsto.Blocks([rsto.Stiefel(), rsto.Sphere()], 2)
LEARNT = rsto.Blocks([rsto.Stiefel(scale="learn"), rsto.Sphere(), rsto.Sphere(0, "learn")], 3)
WEIGHTS = [(rsto.Stiefel(), (2, 3, 5)), (rsto.Sphere(0), (4, 3)), (BLOCKS, (4, 3)), (None, (3, 2))]
METHODS = [(name, {}) for name in ALL] + [(name, {"lr": "auto"}) for name in (*PAIRED, "one_pass")]
METHODS += [("RSGD", {"precondition": name, "betas": (0.5, 0.9)}) for name in RULES]
METHODS += [("RSGD", {"precondition": "adam", "momentum": 0.0}), ("RASA", {"sides": "R"})]
METHODS += [("RProxSGD", {"precondition": "adam"})]


@pytest.mark.parametrize(("name", "options"), METHODS, ids=str)
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_declared_entries_are_those_that_a_run_keeps(name, options, dtype):
    weights = WEIGHTS + [(LEARNT, (6, 4))] * (name == "RiemannianMuon")
    if "Prox" not in name:
        weights += [(rsto.SPD(), (3, 3)), (rsto.Sphere((1, 2)), (2, 3, 4))]
    params = [
        rsto.ManifoldParameter(m.random(*shape, dtype=torch.float64).to(dtype), m)
        if m
        else nn.Parameter(torch.ones(shape, dtype=dtype))
        for m, shape in weights
    ]

    def closure():
        sum(p.sin().sum() for p in params).backward()

    optimizer = build(name, params, closure, fused=False, **options)
    for _ in range(2):
        optimizer.step(closure)
    for p in params:
        schema = optimizer._schema(optimizer.param_groups[0], p, set())
        kept = {k: (v.shape, v.dtype) for k, v in optimizer.state[p].items() if k != "step"}
        assert schema.method.declares_state and schema.entries() == kept
    assert optimizer.state_dict()["entries"] == []


def test_a_rule_that_declares_its_state_is_never_tried_on_zeros():
    class Whitened(Rule):
        entries = ("gram",)

        def init_state(self, sample, options):
            return {"gram": sample.gradient.mT @ sample.gradient}

        def update(self, estimate, sample, state, options):
            assert estimate.any()
            return Direction(estimate), {"gram": estimate.mT @ estimate}

    run = Run("RSGD", precondition=Whitened(), momentum=0.0)
    offered = get_optimizer_state_dict(run.model, run.optimizer)["state"]["head.weight"]
    assert offered["gram"].shape == (1, 2, 2)
