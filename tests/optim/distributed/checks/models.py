"""Networks under FSDP2 and tensor parallelism."""

import copy
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, set_model_state_dict
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

import rsto_torch as rsto
from tests.optim.distributed.checks.common import DATA, check, fresh, mean_loss, weights, whole
from tests.optim.distributed.checks.zoo import mesh
from tests.optim.kit import assert_same


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.up, self.down = rsto.nn.OrthogonalLinear(4, 12), rsto.nn.OrthogonalLinear(12, 4)
        self.filters = rsto.nn.OrthogonalConv2d(1, 4, 2)
        self.head = rsto.constrain(nn.Linear(4, 2), "weight", rsto.Sphere())

    def forward(self, x):
        x = self.down(self.up(x).tanh())
        return self.head(self.filters(x.view(-1, 1, 2, 2)).flatten(1).tanh())


def fsdp(model, on=None, **options):
    fully_shard(model.up, mesh=on or mesh(), **options)
    return fully_shard(model, mesh=on or mesh(), **options)


def parallel(model, on=None):
    plan = {"up": ColwiseParallel(), "down": RowwiseParallel()}
    return parallelize_module(model, on or mesh(), plan)


def distribute(way, model):
    """The model, and which of how many parts of the data this rank takes."""
    if way == "tp":
        return parallel(model), 0, 1
    if way == "fsdp+tp":
        grid = mesh(2, 2)
        return fsdp(parallel(model, grid["inner"]), grid["outer"]), dist.get_rank() // 2, 2
    return fsdp(model, mesh(2, 2) if way == "hsdp" else None), dist.get_rank(), mesh().size()


def train(model, part=0, parts=1, named=True, steps=3, kind="auto"):
    batches, loss_fn = [batch.chunk(parts)[part] for batch in DATA.split(12)], mean_loss(model)
    full = rsto.full_pass(loss_fn, batches, model)
    if kind == "auto":
        optimizer = rsto.RSVRG(
            model.parameters(), full_closure=full, model=model if named else None
        )
    else:
        optimizer = rsto.RSRM.for_model(model)
    for step in range(steps):
        optimizer.step(lambda: loss_fn(batches[step % 2]).backward())
        with torch.no_grad():  # FSDP keeps the weights that this gathers
            model(DATA)
    assert len(rsto.constraints(model)) == 4
    return weights(model), optimizer


@check([2], "tp")
@check([3], "fsdp")
@check([4], "hsdp", "fsdp+tp")
def a_network_equals_one_process(way):
    for kind in ("auto", "for_model"):
        found, optimizer = train(*distribute(way, fresh(Network)), named=way == "tp", kind=kind)
        with mock.patch.object(dist, "is_initialized", return_value=False):
            expected, alone = train(fresh(Network), kind=kind)
        assert_same(found, expected, 1e-10)
        assert_same(summary(optimizer), summary(alone), 1e-10)


def summary(optimizer):
    """The groups, and the loss that ``lr="auto"`` has seen."""
    saved = optimizer.state_dict()
    levels = [tuning["level"].double() for tuning in saved["tuning"].values()]
    return [group["params"] for group in saved["param_groups"]], levels


def on_meta(way):
    with torch.device("meta"):
        model = Network().double()
    return distribute(way, model)


def assert_constrained(model, tolerance=1e-12):
    for p in (model.up.weight, model.down.weight, model.filters.weight):
        assert (torch.linalg.svdvals(whole(p).flatten(1)) - 1).abs().max() < tolerance
    assert (whole(model.head.weight).norm(dim=1) - 1).abs().max() < tolerance


@check([2], "fsdp", "tp")
def a_model_from_the_meta_device_is_initialised(way):
    model, *data = on_meta(way)
    model.to_empty(device="cpu")
    torch.manual_seed(dist.get_rank() if way == "fsdp" else 0)
    for layer in model.children():
        layer.reset_parameters()
    with pytest.warns(UserWarning, match="head.weight is not on") as caught:
        train(model, *data, steps=1)
    assert len([w for w in caught if "is not on" in str(w.message)]) == 1
    assert_constrained(model)
    with torch.no_grad():
        for p in model.parameters():
            p.fill_(1)  # of rank one
    assert_constrained(rsto.reproject(model))


@check([2], "dcp", "broadcast", "assign")
def a_model_from_the_meta_device_is_loaded(how):
    (model, *data), source = on_meta("fsdp"), fresh(Network)
    if how == "dcp":
        dcp.save(source.state_dict(), checkpoint_id="weights")
        dcp.load(state := model.to_empty(device="cpu").state_dict(), checkpoint_id="weights")
        model.load_state_dict(state)
    elif how == "broadcast":
        state = copy.deepcopy(source.state_dict()) if dist.get_rank() == 0 else {}
        options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
        set_model_state_dict(model, state, options=options)
    else:
        model.load_state_dict(fsdp(fresh(Network)).state_dict(), assign=True)
    assert rsto.constraints(model) == rsto.constraints(source)
    assert_same(train(model, *data, steps=1)[0], train(source, steps=1)[0], 1e-10)


class Fused(Network):
    def __init__(self):
        super().__init__()
        self.attention = rsto.constrain_hidden(nn.MultiheadAttention(4, 2), rsto.Sphere(None, None))
        rsto.constrain(self.down, "weight", rsto.Stiefel(scale=None))

    def forward(self, x):
        return super().forward(self.attention(x, x, x)[0])


@check([2], "AdamW", "RiemannianMuon")
def fused_weights_and_foreign_steps_are_as_on_one_rank(name):
    models = fresh(Fused), fsdp(fresh(Fused))
    for model in models:
        kind = getattr(torch.optim, name, None) or getattr(rsto, name)
        optimizer = kind(model.parameters(), 0.05, eps=1e-4)
        for _ in range(2):
            optimizer.zero_grad()
            mean_loss(model)(DATA).backward()
            optimizer.step()
    assert_same(*map(weights, models), 1e-8)


@check([2])
def geometry_is_kept_and_can_be_dropped():
    expected = rsto.constraints(fresh(Network))
    model = parallel(fresh(Network))
    assert rsto.constraints(copy.deepcopy(model).float().to("cpu")) == expected
    model.up.weight = nn.Parameter(model.up.weight.detach())
    with pytest.warns(UserWarning, match="replaced by a plain parameter"):
        rsto.RSGD(model.parameters(), 0.1)
    tied = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
    tied[1].weight = tied[0].weight
    fully_shard(rsto.constrain(tied, "0.weight", rsto.Stiefel()), mesh=mesh())
    assert tied[1].weight is tied[0].weight and list(rsto.constraints(tied))[0] == "0.weight"


@check([2])
def gathered_weights_are_refused():
    model = fsdp(fresh(Network))
    with torch.no_grad():
        model(DATA)
    with pytest.raises(ValueError, match=r"down.weight .*gathered.*reshard\(\)"):
        rsto.RSGD(model.named_parameters(), 0.1)
    model.reshard()
    rsto.RSGD(model.named_parameters(), 0.1)


@check([2])
def mixed_precision_keeps_the_weights_on_their_manifolds():
    torch.manual_seed(0)
    model = fsdp(Network(), mp_policy=MixedPrecisionPolicy(torch.bfloat16))
    train(model, dist.get_rank(), 2, kind="for_model")
    assert_constrained(model, 1e-5)
