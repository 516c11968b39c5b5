"""A bad argument raises at once, and the message names its value."""

import inspect
import math
import re

import pytest
import torch
from torch import nn

import rsto_torch as rsto
from tests.optim.kit import ALL, METHODS, Run, assert_same, build

BAD = {
    "lr": [-0.1, math.nan, math.inf, None, "fast", True],
    "period": [0, -1, 2.5, True],
    "full_closure": [3],
    "weight_decay": [-1.0, math.nan],
    "max_grad_norm": [0, -1.0, math.nan],
    "on_nonfinite": ["warn", None],
    "model": ["model"],
    "momentum": [-0.1, 1.5],
    "dampening": [2],
    "nesterov": ["yes"],
    "betas": [(0.9, 1.0), 0.9, (0.9,)],
    "beta": [1.0],
    "eps": [-1e-8],
    "amsgrad": ["no"],
    "sides": ["left"],
    "rho": [1.5, math.nan],
    "lr_power": [-1],
    "rho_power": [-1],
    "gamma": [0, -1.0],
    "correction": [-1, math.nan],
    "precondition": ["shampoo"],
    "prox": [0.1, rsto.L1],
    "snapshot": ["first"],
    "seed": [0.5],
    "normalize": ["yes"],
    "epsilon": [0],
    "restart_ratio": [2],
    "batch_scale": [0],
    "one_pass": ["yes"],
    "sgd_first_period": ["yes"],
    "stabilize": [0],
    "euclidean_scale": [-1],
    "orthogonalize": ["yes"],
    "maximize": ["yes"],
    "capturable": ["yes"],
    "differentiable": [True],
    "decoupled_weight_decay": ["yes"],
    "foreach": ["yes"],
    "fused": ["yes"],
    "precision": ["half"],
    "bias_correction": ["yes"],
    "total_steps": [0, 2.5],
    "finetune": ["yes"],
    "adam_lr": [-1, "auto"],
}


def weight():
    return rsto.StiefelParameter.random(4, 2)


@pytest.mark.parametrize("name", ALL)
def test_every_keyword_refuses_bad_values(name):
    cls, defaults = METHODS[name]
    accepted = build(name, [weight()]).param_groups[0]
    for key in (known := inspect.signature(cls).parameters).keys() - {"params", "options"}:
        for value in (value for value in BAD[key] if value is not known[key].default):
            with pytest.raises((ValueError, TypeError), match=re.escape(repr(value))):
                cls([weight()], **{"lr": 0.1, **defaults, key: value})
            if key in accepted:
                with pytest.raises((ValueError, TypeError), match=re.escape(repr(value))):
                    build(name, [{"params": [weight()], key: value}])


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"weight_decay": -1}, "weight_decay=-1 is not valid"),
        ({"on_nonfinite": "skip"}, "pass it to the constructor"),
        ({"manifold": "stiefel"}, "not 'stiefel'"),
        ({"manifold": rsto.Stiefel()}, "project=True"),
        ({"params": [torch.ones(2, dtype=torch.int64)]}, "torch.int64"),
        ({"params": [nn.Parameter(torch.eye(2).to_sparse())]}, "sparse_coo"),
    ],
)
def test_a_bad_group_is_refused_and_not_added(name, entries, message):
    run = Run(name).train(1)
    before = run.state()
    group = {"params": [nn.Parameter(torch.randn(4, 2))], **entries}
    with pytest.raises((ValueError, TypeError), match=message):
        run.optimizer.add_param_group(group)
    assert group.keys() == {"params", *entries}
    assert_same(run.state(), before)


@pytest.mark.parametrize("name", ALL)
def test_an_unknown_keyword_and_a_spoiled_lr_are_named(name):
    with pytest.raises(TypeError, match="learning_rate"):
        build(name, [weight()], learning_rate=0.1)
    run = Run(name)
    for value in (math.nan, -1.0, "auto", None):
        run.optimizer.param_groups[0]["lr"] = value
        with pytest.raises(ValueError, match=f"lr={value!r}"):
            run.train(1)


def test_one_pass_refuses_a_full_closure():
    with pytest.raises(ValueError, match="no use for a full_closure"):
        rsto.RSRM([weight()], one_pass=True, full_closure=lambda: None)
