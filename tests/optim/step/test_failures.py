"""A step is all or nothing."""

import pytest
import torch

import rsto_torch as rsto
from tests.optim.kit import ALL, PAIRED, PERIOD, REFRESHING, Run, assert_same, build, cnn

# (optimizer, steps taken before, which call of the step goes wrong)
PLACES = [
    *((name, steps, -1) for name in ALL for steps in (0, 2)),
    *((name, 2, 0) for name in PAIRED),
    *((name, PERIOD, call) for name in REFRESHING for call in (0, -1)),
]


def quiet_cnn():
    return cnn(dropout=0.0)


def spoiled_step(run, call, spoil):
    """Take a step in whose first (0) or last (-1) call ``spoil`` runs after the backward pass."""
    optimizer, calls = run.optimizer, []
    paired = optimizer.estimator.paired
    total = 2 if paired and (optimizer.steps or optimizer.full_closure) else 1

    def spoiled(closure):
        closure()
        calls.append(closure)
        if len(calls) - 1 == call % total:
            spoil()

    full = {"full_closure": lambda: spoiled(run.full)} if optimizer.full_closure else {}
    optimizer.step(lambda: spoiled(run.closure), **full)


@pytest.mark.parametrize(("name", "steps", "call"), PLACES)
def test_a_failed_step_leaves_no_trace(name, steps, call):
    run = Run(name, quiet_cnn).train(steps)
    before = run.state()

    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        spoiled_step(run, call, interrupt)
    assert_same(run.state(), before)
    for key, value in (("4.weight", torch.nan), ("6.bias", torch.inf)):
        parameter = run.model.get_parameter(key)
        with pytest.raises(FloatingPointError, match=f"Step {steps + 1} failed at {key}"):
            spoiled_step(run, call, lambda: parameter.grad.view(-1)[0].fill_(value))
        assert_same(run.state(), before)
    assert_same(run.train(3).state(), Run(name, quiet_cnn).train(steps + 3).state())


@pytest.mark.parametrize(("name", "steps", "call"), [place for place in PLACES if place[1]])
def test_a_skipped_step_is_only_counted(name, steps, call):
    options = {"on_nonfinite": "skip", "max_grad_norm": 0.5, "lr": 0.02}
    if name in PAIRED:
        options["lr"] = "auto"
    run = Run(name, quiet_cnn, **options).train(steps)
    spoiled_step(run, call, lambda: run.model[0].weight.grad.view(-1)[0].fill_(torch.nan))
    assert (run.optimizer.steps, run.optimizer.skipped_steps) == (steps, 1)
    state, expected = run.train(3).state(), Run(name, quiet_cnn, **options).train(steps + 3).state()
    expected["optimizer"]["progress"]["skipped_steps"] = 1
    assert_same(state, expected)


@pytest.mark.parametrize("snapshot", ["random", "centroid"])
@pytest.mark.parametrize("call", [0, -1])
def test_a_failed_refresh_undoes_the_move_to_the_snapshot(snapshot, call):
    run = Run("RSVRG", snapshot=snapshot, seed=0).train(PERIOD)
    before = run.state()
    with pytest.raises(FloatingPointError):
        spoiled_step(run, call, lambda: run.model.head.bias.grad.fill_(torch.nan))
    assert_same(run.state(), before)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_a_new_point_that_overflows_is_refused(name, dtype):
    w = torch.nn.Parameter(torch.full((2, 2), -0.999 * torch.finfo(dtype).max, dtype=dtype))

    def closure():
        w.grad = torch.ones_like(w)

    optimizer = build(name, [w], closure, lr=0.2 * torch.finfo(dtype).max)
    before = w.detach().clone()
    with pytest.raises(FloatingPointError, match="new point"):
        optimizer.step(closure)
    assert torch.equal(w, before) and not optimizer.state_dict()["state"]


def test_a_penalty_that_raises_leaves_no_trace():
    class Fragile(rsto.L1):
        broken = False

        def prox(self, z, step):
            if Fragile.broken:
                raise ZeroDivisionError
            return super().prox(z, step)

    run = Run("RProxSPB", prox=Fragile(0.01)).train(2)
    before, Fragile.broken = run.state(), True
    with pytest.raises(ZeroDivisionError):
        run.train(1)
    assert_same(run.state(), before)


@pytest.mark.parametrize("name", ALL)
def test_ignore_does_not_look(name):
    run = Run(name, on_nonfinite="ignore").train(2)
    assert_same(run.state(), Run(name).train(2).state(), 1e-5)
    spoiled_step(run, -1, lambda: run.model.head.bias.grad.fill_(torch.nan))
    assert run.optimizer.steps == 3 and run.model.head.bias.isnan().all()
