"""What belongs to torch, geoopt, accelerate and the user is left alone, or can be done without."""

import copy
import gc
import pickle
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from torch import nn

from rsto_torch._geoopt import geoopt
from rsto_torch.optim._engine.ranks import Ranks
from rsto_torch.optim._replay.randomness import RandomState, accelerators
from tests.optim.kit import ALL, Network, Run, assert_same, build


def test_a_model_of_geoopts_alone_is_pickled_without_this_package():
    model = nn.Linear(3, 3)
    model.weight = geoopt.ManifoldParameter(torch.eye(3), manifold=geoopt.Stiefel())
    for each in (model, copy.deepcopy(model)):
        assert b"rsto_torch" not in (data := pickle.dumps(each))
        assert isinstance(pickle.loads(data).weight.manifold, geoopt.Stiefel)
    assert isinstance(copy.deepcopy(model).to_empty(device="cpu").weight.manifold, geoopt.Stiefel)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("options", [{}, {"capturable": True}], ids=str)
def test_weights_and_state_are_freed_at_once(name, options):
    def references():
        model = Network()

        def closure():
            model(torch.ones(2, 4)).sum().backward()

        optimizer = build(name, model.parameters(), closure, model=model, **options)
        for _ in range(2):
            optimizer.step(closure)
            optimizer.load_state_dict(optimizer.state_dict())
        state = [t for entries in optimizer.state.values() for t in entries.values()]
        return list(map(weakref.ref, [*model.parameters(), *state]))

    references()  # torch's first imports leave cycles of their own
    gc.disable()
    try:
        assert not any(reference() is not None for reference in references())
    finally:
        gc.enable()


@pytest.fixture
def accelerator(device):
    yield Accelerator(cpu=device.type == "cpu", gradient_accumulation_steps=2)
    AcceleratorState._reset_state(True), GradientState._reset_state()


@pytest.mark.parametrize("name", ["RSGD", "RSRM", "RSVRG"])
def test_accumulation_that_would_drop_micro_batches_is_refused(name, accelerator):
    run = Run(name).train(1)
    before, optimizer = run.state(), accelerator.prepare(run.optimizer)
    with pytest.raises(ValueError, match="last micro-batch.*inside the closure"):
        for _ in range(2):
            with accelerator.accumulate(run.model):
                optimizer.step(run.closure)
    assert_same(run.state(), before)
    run.train(1)  # not through accelerate


@pytest.mark.parametrize("name", ["RSGD", "RSRM"])
def test_the_cures_for_that_work(name, accelerator):
    run, expected = Run(name), Run(name)
    optimizer = accelerator.prepare(run.optimizer)
    for _ in range(2):
        optimizer.step(lambda: [accelerator.backward(run.loss(b)) for b in run.batches[:2]])
        expected.optimizer.step(
            lambda: [(expected.loss(b) / 2).backward() for b in run.batches[:2]]
        )
    assert_same(run.state(), expected.state())
    if name == "RSGD":
        run.optimizer.zero_grad()
        for batch in run.batches[:2]:
            with accelerator.accumulate(run.model):
                accelerator.backward(loss := run.loss(batch))
                optimizer.step(lambda: loss)
        assert run.optimizer.steps == 3


@pytest.mark.parametrize("draws", [0, 1, 311, 312, 623, 624])
def test_numpys_stream_is_as_if_nobody_had_looked(draws):
    def stream(look):
        np.random.seed(0)
        found = []
        for gaussians in (0, 0, 1, 0, 1, 0):
            if look:
                state = RandomState([])
                np.random.randn(3)
                state.restore()
            found += [*np.random.randint(2**31, size=draws), *np.random.randn(gaussians)]
        return found + [np.random.rand()]

    assert stream(True) == stream(False)


def test_the_accelerators_generator_is_replayed_for_weights_that_are_offloaded(monkeypatch):
    for used in (False, True):
        module = SimpleNamespace(is_initialized=lambda: used, current_device=lambda: 1)
        module.is_available = lambda: True
        monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device("cuda"))
        monkeypatch.setattr(torch, "get_device_module", lambda device: module)
        assert accelerators([torch.device("cpu")]) == [torch.device("cuda", 1)] * used


def test_a_rank_with_nothing_to_step_sends_its_verdict_from_the_models_device(monkeypatch):
    sent = []
    monkeypatch.setattr("rsto_torch._shards.collectives.all_reduce", lambda t, _: sent.append(t))
    weight = torch.empty(2, device="meta")
    zero = SimpleNamespace(process_group=object(), param_groups=[{"params": [weight]}])
    Ranks([], None, zero).verdict(0.0), Ranks([weight], None, zero).verdict(weight.sum())
    Ranks([weight], None, zero).verdict(torch.zeros(()))
    assert [tensor.device.type for tensor in sent] == ["meta"] * 3
