"""Autocast, low-precision parameters and the GradScaler."""

import pytest
import torch

import rsto_torch as rsto
from tests.optim.kit import ALL, PAIRED, SINGLE, Run, assert_same, build, drift


@pytest.mark.parametrize("name", ALL)
def test_autocast_around_the_whole_loop_equals_autocast_around_the_forward_pass(name, device):
    outer, inner = Run(name), Run(name)
    with torch.autocast(device.type, torch.bfloat16):
        outer.train(6)
    inner.model.forward = torch.autocast(device.type, torch.bfloat16)(inner.model.forward)
    assert_same(outer.state(), inner.train(6).state())
    assert not torch.equal(outer.model.head.bias, Run(name).train(6).model.head.bias)
    assert drift(outer.model) < 1e-6


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_steps_below_the_parameters_resolution_add_up(name, dtype):
    ends = []
    for kind in (dtype, torch.float32):
        w = rsto.StiefelParameter(torch.full((4, 1), 0.5, dtype=kind))

        def closure():
            w[0].sum().backward()

        optimizer = build(name, [w], closure, lr=1e-4)
        for _ in range(20):
            optimizer.step(closure)
        ends.append(optimizer.state[w].get("master", w.detach()))
        assert torch.equal(ends[-1].to(kind), w)
    assert_same(*ends, 1e-6)
    assert ends[0][0] < 0.4999


def scaled_step(run, scaler, overflow=False):
    def closure():
        loss = run.loss(run.batch)
        scaler.scale(loss * (1e38 if overflow else 1)).backward()
        scaler.unscale_(run.optimizer)
        scaler.update()
        return loss

    run.optimizer.step(closure)


@pytest.mark.parametrize("name", ALL)
def test_a_scaler_inside_the_closure_gives_the_unscaled_steps(name, device):
    run = Run(name, on_nonfinite="skip")
    scaler = torch.amp.GradScaler(device.type, growth_interval=3)  # it grows between two calls, too
    for step in range(8):
        scale = scaler.get_scale()
        scaled_step(run, scaler, overflow=step in (2, 5))
        assert (scaler.get_scale() < scale) == (step in (2, 5))
    assert run.optimizer.skipped_steps == 2
    assert_same(run.state()["model"], Run(name).train(6).state()["model"])


@pytest.mark.parametrize("name", SINGLE)
@pytest.mark.parametrize("arguments", [(), (None,)])  # the second is Accelerate's call
def test_scaler_step_works_without_a_closure(name, arguments, device):
    run, scaler = Run(name), torch.amp.GradScaler(device.type)
    for step in range(6):
        run.optimizer.zero_grad()
        scaler.scale(run.loss(run.batch) * (1e38 if step == 2 else 1)).backward()
        scaler.step(run.optimizer, *arguments)
        scaler.update()
    assert_same(run.state(), Run(name).train(5).state())


@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="this torch has no grad_dtype")
@pytest.mark.parametrize("name", SINGLE)
def test_a_float16_model_takes_a_scaler_once_its_gradients_are_float32(name, device):
    run, scaler = Run(name, dtype=torch.float16), torch.amp.GradScaler(device.type, 1024.0)

    def step(factor=1.0):
        run.optimizer.zero_grad()
        scaler.scale(run.loss(run.batch) * factor).backward()
        scaler.step(run.optimizer)
        scaler.update()

    with pytest.raises(ValueError, match="unscale FP16 gradients"):
        step()
    for parameter in run.model.parameters():
        parameter.grad, parameter.grad_dtype = None, torch.float32
    for factor in (1.0, 1.0, 1e4, 1.0, 1.0):  # the third overflows
        step(factor)
    assert_same(run.state()["model"], Run(name).train(4).model.half().state_dict(), 1e-3)


@pytest.mark.parametrize("name", ALL)
def test_scaler_step_with_a_closure_shows_the_supported_way(name, device):
    run, scaler = Run(name), torch.amp.GradScaler(device.type)
    before = run.state()
    scaler.scale(run.loss(run.batch)).backward()
    for arguments in [(run.closure,), ()][: 1 + (name in PAIRED)]:
        with pytest.raises(RuntimeError, match=r"scaler.unscale_\(optimizer\)"):
            scaler.step(run.optimizer, *arguments)
    assert_same(run.state(), before)
