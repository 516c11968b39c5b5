"""An entry of the state indexes like its parameter, and those of format version 2 still load."""

import copy
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

import rsto_torch as rsto
from tests.optim.kit import ALL, Run, assert_same, cnn, through_a_file
from tests.optim.step.make_statistics import CASES, FILE, start, train


@pytest.mark.parametrize("name", CASES)
def test_every_entry_has_its_parameters_shape_or_ones(name):
    model, optimizer = start(name)
    train(model, optimizer, 2)
    for p in model:
        for key, entry in optimizer.state[p].items():
            orthonormal = isinstance(getattr(p, "manifold", None), rsto.Stiefel)
            if key != "step" and not (key == "multiplier" and orthonormal):
                assert all(n in (1, m) for n, m in zip(entry.shape, p.shape, strict=True)), key


def test_rasas_rows_and_columns_are_those_that_the_user_sees():
    w = rsto.StiefelParameter.random(2, 5)
    w.grad = torch.randn(2, 5)
    squares = w.manifold.egrad2rgrad(w.detach(), w.grad).square()
    (optimizer := rsto.RASA([w], 0.01, beta=0.0)).step()
    assert_same(optimizer.state[w]["rows"], squares.mean(1, keepdim=True), 1e-6)
    assert_same(optimizer.state[w]["columns"], squares.mean(0, keepdim=True), 1e-6)


@pytest.mark.parametrize("shape", [(8, 24), (64, 1100)], ids=str)
@pytest.mark.parametrize("capturable", [False, True])
def test_resampling_clears_the_moments_of_dead_columns_alone(shape, capturable):
    w, dead = rsto.SphereParameter.random(*shape, dim=0), [1, 5]
    twin = copy.deepcopy(w)
    w.grad = twin.grad = torch.randn(shape)
    optimizer, plain = (rsto.RiemannianAdam([p], 0.01, capturable=capturable) for p in (w, twin))
    optimizer.step(), plain.step()
    assert optimizer.state[w]["exp_avg_sq"].shape == (1, shape[1])
    for key in ("exp_avg", "exp_avg_sq"):
        optimizer.state[w][key][:, dead] = 0
    optimizer.step(), plain.step()
    assert ((w - twin).abs().amax(0) > 0).nonzero().flatten().tolist() == dead


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("way", ["load", "distributed checkpoint", "by hand", "pickle"])
def test_the_statistics_of_version_2_go_on_to_their_stored_outcome(name, way, tmp_path, device):
    weights, plain, portable, expected = torch.load(FILE, device, weights_only=True)[name]
    model, optimizer = start(name)
    model.load_state_dict({str(index): weight for index, weight in enumerate(weights)})
    if way == "load":
        optimizer.load_state_dict(plain)
    elif way == "distributed checkpoint":
        dcp.save(portable, checkpoint_id=tmp_path)
        dcp.load(state := get_optimizer_state_dict(model, optimizer), checkpoint_id=tmp_path)
        set_optimizer_state_dict(model, optimizer, state)
    else:  # as ZeroRedundancyOptimizer loads
        optimizer.state.update(zip(model, plain["state"].values(), strict=True))
    if way == "pickle":
        attributes = optimizer.__getstate__()
        del attributes["_format"]
        optimizer = object.__new__(type(optimizer))
        optimizer.__setstate__(attributes)
        model, optimizer = pickle.loads(pickle.dumps((model, optimizer)))
    assert_same(train(model, optimizer, 2), expected, 1e-9)
    train(*(fresh := start(name)), 1)
    for p, twin in zip(model, fresh[0], strict=True):
        assert all(v.shape == fresh[1].state[twin][k].shape for k, v in optimizer.state[p].items())


@pytest.mark.parametrize("name", ALL)
def test_a_channels_last_model_resumes_with_the_same_layouts(name):
    def kind():
        layers = cnn(0.0)[:4] + nn.Sequential(nn.Conv2d(4, 4, 3), nn.Flatten(), nn.Linear(16, 2))
        return layers.to(memory_format=torch.channels_last)

    run = Run(name, kind).train(2)
    resumed = Run(name, kind, seed=1).load(through_a_file(run.state()))
    assert_same(resumed.train(3).state(), run.train(3).state())
    for p, twin in zip(run.model.parameters(), resumed.model.parameters(), strict=True):
        for key, entry in run.optimizer.state[p].items():
            assert resumed.optimizer.state[twin][key].stride() == entry.stride()
    weight, entries = resumed.model[4].weight, resumed.optimizer.state[resumed.model[4].weight]
    if name in ("RSGD", "RiemannianAdam", "RiemannianMuon"):  # which torch's kernels step
        assert {entries[key].stride() for key in entries if key != "step"} == {weight.stride()}
