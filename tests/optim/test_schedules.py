import io
import math
import random

import pytest
import scipy.stats
import torch
from torch.utils.data import DataLoader

import rsto_torch as rsto
from rsto_torch.optim.output import UniformIterate
from rsto_torch.optim.sampler import AdaptiveBatchSampler
from rsto_torch.optim.schedulers import InverseTimeLR, PowerDecayLR


def walker(**options):
    """An optimizer whose parameter is the distance walked, under a gradient of -1."""
    x = torch.nn.Parameter(torch.zeros(1, dtype=torch.float64))
    x.grad = -torch.ones_like(x)
    return x, rsto.RSGD([x], **{"lr": 1.0, **options})


@pytest.mark.parametrize(
    ("build", "rule"),
    [
        (PowerDecayLR, lambda k: 0.5 / math.sqrt(k + 1)),
        (lambda opt: PowerDecayLR(opt, 1 / 3), lambda k: 0.5 / (k + 1) ** (1 / 3)),
        (lambda opt: InverseTimeLR(opt, 0.1, 3), lambda k: 0.5 / (1 + 0.5 * 0.1 * (k // 3))),
        (lambda opt: InverseTimeLR(opt, 2, 3, 2), lambda k: [0.5, 0.25, 1 / 6, 1 / 6][k // 3]),
    ],
)
def test_steps_follow_the_papers_rule_across_a_checkpoint(build, rule):
    x, optimizer = walker(lr=0.5)
    scheduler = build(optimizer)
    for k in range(12):
        if k == 5:
            saved = optimizer.state_dict(), scheduler.state_dict()
            x, optimizer = walker(lr=0.5)
            scheduler = build(optimizer)
            optimizer.load_state_dict(saved[0])
            scheduler.load_state_dict(saved[1])
        before = x.item()
        optimizer.step()
        scheduler.step()
        assert x.item() - before == pytest.approx(rule(k))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda opt: PowerDecayLR(opt, -0.5), "power"),
        (lambda opt: InverseTimeLR(opt, math.nan), "decay"),
        (lambda opt: InverseTimeLR(opt, 1, 0), "period"),
        (lambda opt: InverseTimeLR(opt, 1, 1, -1), "hold_after"),
    ],
)
def test_a_bad_schedule_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build(walker()[1])


def test_every_iterate_is_equally_likely_and_no_global_generator_moves():
    x, optimizer = walker()
    outputs = [UniformIterate(optimizer, seed=seed) for seed in range(600)]
    before = torch.get_rng_state(), random.getstate()
    for _ in range(6):
        optimizer.step()
    assert torch.equal(before[0], torch.get_rng_state()) and before[1] == random.getstate()
    for output in outputs:
        output.load()
        assert x.item() == output.index
    counts = [sum(output.index == index for output in outputs) for index in range(1, 7)]
    assert sum(counts) == 600 and scipy.stats.chisquare(counts).pvalue > 0.01


def test_skipped_steps_and_steps_after_closing_are_no_iterates():
    x, optimizer = walker(on_nonfinite="skip")
    with UniformIterate(optimizer) as output:
        with pytest.raises(RuntimeError, match="after a step"):
            output.load()
        for gradient in (math.nan, -1, math.nan):
            x.grad.fill_(gradient)
            optimizer.step()
    x.grad.fill_(-1)
    optimizer.step()
    output.load()
    assert (output.count, x.item()) == (1, 1)


@pytest.mark.parametrize("seed", range(4))
def test_a_resumed_output_is_the_unbroken_one(seed):
    x, optimizer = walker()
    unbroken, file = UniformIterate(optimizer, seed=seed), io.BytesIO()
    for step in range(20):
        if step == 10:
            torch.save(unbroken.state_dict(), file)
            resumed = UniformIterate(optimizer, seed=99)
            resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        optimizer.step()
    resumed.load()
    assert x.item() == unbroken.index


def test_the_sampler_follows_the_last_move():
    data, x = torch.arange(30.0), torch.nn.Parameter(torch.tensor(50.0, dtype=torch.float64))

    def closure(batch):
        return lambda: ((x - batch).square().mean() / 2).backward()

    optimizer = rsto.RSPIDER([x], 0.5, period=4, full_closure=closure(data), batch_scale=1.0)
    sampler = AdaptiveBatchSampler(optimizer, 30, 7, generator=torch.Generator())
    batches = []
    for batch in DataLoader(data, batch_sampler=sampler):
        optimizer.step(closure(batch))
        batches.append(batch)
    # The estimate is exact here, so the k-th move is 35.5 / 2**k.
    wanted = [1] + [min(30, math.ceil((35.5 / 2**k) ** 2)) for k in range(1, 7)]
    assert [len(batch) for batch in batches] == wanted == [1, 30, 30, 20, 5, 2, 1]
    assert torch.equal(batches[1], data)
    with pytest.raises(RuntimeError, match="num_workers=0"):
        list(sampler)
    optimizer.batch_scale = None
    with pytest.raises(ValueError, match="batch_scale"):
        next(iter(sampler))
    with pytest.raises(TypeError, match="RSGD asks for no batch size"):
        AdaptiveBatchSampler(walker()[1], 30, 7)
