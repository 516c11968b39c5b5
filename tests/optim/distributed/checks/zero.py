"""ZeroRedundancyOptimizer gives the plain run, or is refused."""

import pytest
import torch
import torch.distributed as dist
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

from rsto_torch.optim import Rule
from tests.optim.distributed.checks.common import DATA, Mixed, check, fresh, mean_loss, weights
from tests.optim.kit import METHODS, PAIRED, SINGLE, assert_same, build


def zero(name, **options):
    cls, defaults = METHODS[name]
    model = DistributedDataParallel(fresh(Mixed))
    return ZeroRedundancyOptimizer(model.parameters(), cls, lr=0.02, **defaults, **options), model


def train(optimizer, model, batches):
    for batch in batches:
        optimizer.step(lambda: mean_loss(model)(batch).backward())


@check([2], *SINGLE, "total_steps")
def zero_equals_one_process_with_a_closure_that_does_not_zero(name):
    name, options = ("RiemannianMuon", {name: 50}) if name == "total_steps" else (name, {})
    (optimizer, model), alone = zero(name, **options), fresh(Mixed)
    train(optimizer, model, DATA.split(6)[:2])
    optimizer.consolidate_state_dict()
    saved = [optimizer.state_dict() if dist.get_rank() == 0 else None]
    dist.broadcast_object_list(saved)
    optimizer, resumed = zero(name, **options)
    resumed.load_state_dict(model.state_dict()), optimizer.load_state_dict(saved[0])
    train(optimizer, resumed, DATA.split(6)[2:])
    train(build(name, alone.parameters(), **options), alone, DATA.split(6))
    assert_same(weights(resumed), weights(alone), 1e-12)


@check([2])
def zero_refuses_what_needs_the_whole_model():
    for name in PAIRED:
        with pytest.raises(ValueError, match="ZeroRedundancyOptimizer.*second gradient"):
            zero(name)
    with pytest.raises(ValueError, match="ZeroRedundancyOptimizer.*max_grad_norm"):
        zero("RSGD", max_grad_norm=1.0)


@check([2], "raise", "skip")
def zero_fails_on_every_rank(on_nonfinite):
    optimizer, model = zero("RSGD", on_nonfinite=on_nonfinite)
    before = [w.clone() for w in weights(model)]
    mean_loss(model)(DATA).backward()
    model.module.head.bias.grad[0] = torch.nan
    if on_nonfinite == "raise":
        with pytest.raises(FloatingPointError, match="not finite|on another rank"):
            optimizer.step()
    else:
        optimizer.step()
    assert_same(weights(model), before)


@check([2])
def zero_shares_an_exception_of_one_rank():
    class Fragile(Rule):
        def update(self, *arguments):
            return 1 / 0 if dist.get_rank() else super().update(*arguments)

    optimizer, model = zero("RSGD", precondition=Fragile(), on_nonfinite="skip")
    before = [w.clone() for w in weights(model)]
    mean_loss(model)(DATA).backward()
    with pytest.raises(ZeroDivisionError if dist.get_rank() else RuntimeError):
        optimizer.step()
    assert_same(weights(model), before)
