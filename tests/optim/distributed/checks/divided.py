"""FSDP, and the checks that it shares with DistributedDataParallel."""

import pytest
import torch
import torch.distributed as dist
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.nn.parallel import DistributedDataParallel

import rsto_torch as rsto
from tests.optim.distributed.checks.common import (
    DATA,
    Mixed,
    assert_replicas_equal,
    check,
    fresh,
    mean_loss,
    pair,
    run_documented,
    shard,
    sharded,
    train,
    weights,
    whole,
)
from tests.optim.kit import (
    PAIRED,
    assert_same,
    drift,
    through_a_file,
)


@check([2], "ddp", "fsdp")
def a_step_is_skipped_on_every_rank(way):
    model = DistributedDataParallel(fresh(Mixed)) if way == "ddp" else sharded(fresh(Mixed))
    optimizer, _ = pair("RSVRG", model, on_nonfinite="skip")
    train(optimizer, model, 2)

    def closure():
        spoiled = dist.get_rank() == 1
        mean_loss(model)(DATA * (torch.nan if spoiled and way == "ddp" else 1)).backward()
        if spoiled and way == "fsdp":  # only this rank's shard of one gradient
            model.head.weight.grad.to_local().fill_(torch.nan)

    optimizer.step(closure)
    assert (optimizer.steps, optimizer.skipped_steps) == (2, 1)
    train(optimizer, model, 3)
    train(*pair("RSVRG", alone := fresh(Mixed), True), 5, alone=True)
    assert_same(weights(model), weights(alone), 1e-12)


@check([2])
def full_pass_without_its_model_is_refused():
    with pytest.raises(ValueError, match="model=ddp_model"):
        rsto.full_pass(mean_loss(DistributedDataParallel(fresh())), [DATA])()
    with pytest.raises(ValueError, match="fully_shard.*model=model"):
        rsto.full_pass(mean_loss(sharded(fresh(Mixed))), [DATA])()


@check([2], *PAIRED, "RiemannianMuon")
def fsdp_equals_one_process_and_resumes(name):
    options = {
        "RSVRG": {"precondition": "adam", "max_grad_norm": 0.1},
        "RSPIDER": {"normalize": True},
        "RSRM": {"lr": "auto"},
    }.get(name, {})
    optimizer, model = pair(name, sharded(fresh(Mixed)), **options)
    train(optimizer, model, 2)
    saved = through_a_file([model.state_dict(), optimizer.state_dict()])
    train(optimizer, model, 3)
    train(*pair(name, alone := fresh(Mixed), True, **options), 5, alone=True)
    assert_replicas_equal(model)
    assert_same(weights(model), weights(alone), 1e-10)
    optimizer, resumed = pair(name, sharded(fresh(Mixed)), **options)
    resumed.load_state_dict(saved[0])
    optimizer.load_state_dict(saved[1])
    train(optimizer, resumed, 3)
    assert_same(weights(resumed), weights(model))


@check([2])
def fsdp_full_pass_is_exact():
    model, alone = sharded(fresh(Mixed)), fresh(Mixed)
    expected = mean_loss(alone)(DATA)
    expected.backward()
    with torch.no_grad():
        model(DATA)
    assert_same(rsto.full_pass(mean_loss(model), shard(), model)(), expected.detach(), 1e-14)
    gradients = [whole(p.grad) for p in model.parameters()]
    assert_same(gradients, [p.grad for p in alone.parameters()], 1e-14)
    with pytest.raises(ValueError, match="empty on 1 of 2 ranks"):
        rsto.full_pass(mean_loss(model), shard(24), model)()


@check([2])
def fsdp_a_replicated_weight_may_be_unused_on_one_rank():
    model, alone = sharded(fresh(Mixed)), fresh(Mixed)
    for net, rank in ((model, dist.get_rank()), (alone, 0)):
        optimizer = rsto.RSGD([net.second.weight], 0.1 if net is model else 0.05, model=net)
        mean_loss(net)(DATA).backward()
        if rank == 1:
            net.second.weight.grad = None
        optimizer.step()
    assert_same(model.second.weight.detach(), alone.second.weight.detach(), 1e-14)


@check([2])
def a_flattened_manifold_parameter_is_refused_by_name():
    for original in (False, True):
        flat = FullyShardedDataParallel(
            fresh(), device_id=torch.device("cpu"), use_orig_params=original
        )
        with pytest.raises(ValueError, match="weight.*Stiefel.*flattened"):
            rsto.RSGD(flat.named_parameters(), 0.1)


@check([2])
def the_script_for_ddp_trains():
    names = run_documented("train.py")
    assert names["full"]() < 0.35 and drift(names["model"]) < 1e-5
    assert_replicas_equal(names["model"])
