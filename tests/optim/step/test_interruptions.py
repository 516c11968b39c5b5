"""Ctrl-C at any line, and a failure of any allocation, leave a step whole or not taken."""

import os
import signal
import sys
import threading

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import rsto_torch as rsto
from rsto_torch.optim._engine import plan
from tests.optim.kit import Run, assert_same, build
from tests.optim.step.test_low_memory import give_gradients, outcome, weights

PACKAGE = os.path.dirname(rsto.__file__)


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A job in the background starts with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def step_with_signal(run, line, number=signal.SIGINT):
    """Send a real signal at that line of ours, and return how many were run."""
    lines = [0]

    def trace(frame, event, argument):
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        lines[0] += event == "line"
        if event == "line" and lines[0] == line:
            signal.raise_signal(number)
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        run.optimizer.step(run.closure)
    finally:
        sys.settrace(before)
    return lines[0]


@pytest.mark.parametrize(
    ("name", "options", "steps"),
    [
        ("RiemannianAdam", {}, 0),
        ("RiemannianMuon", {"budget": 2**10}, 1),
        ("RSPIDER", {"lr": "auto"}, 1),
        ("RSVRG", {"snapshot": "random"}, 4),
    ],
    ids=str,
)
def test_ctrl_c_at_any_line(name, options, steps, monkeypatch):
    options = dict(options)
    monkeypatch.setattr(plan, "LEAST_BUDGET", options.pop("budget", plan.LEAST_BUDGET))
    run = Run(name, **options).train(steps)
    ends, handler = [run.state()], signal.getsignal(signal.SIGINT)
    run.train(1)  # the first calls of a closure are inspected, which takes more lines
    lines = step_with_signal(run.load(ends[0]), None)
    ends.append(run.state())
    seen = set()
    for line in range(1, lines - 30, lines // 100):
        with pytest.raises(KeyboardInterrupt):
            step_with_signal(run.load(ends[0]), line)
        seen.add(taken := run.optimizer.steps - steps)
        assert_same(run.state(), ends[taken], path=f"line {line}")
        assert signal.getsignal(signal.SIGINT) is handler and torch.is_grad_enabled()
    assert seen == {0, 1}


def test_a_handler_of_sigterm_sees_a_whole_step():
    second = Run("RiemannianAdam").train(2).state()  # first, as a new optimizer takes more lines
    run, seen = Run("RiemannianAdam").train(1), []
    ends = [run.state(), second]
    lines = step_with_signal(run.load(ends[0]), None)
    before = signal.signal(signal.SIGTERM, lambda *_: seen.append(run.state()))
    try:
        for line in range(1, lines, 20):
            step_with_signal(run.load(ends[0]), line, signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert len(seen) == len(range(1, lines, 20))
    for state in seen:
        assert_same(state, ends[state["optimizer"]["progress"]["steps"] - 1])


def test_a_closure_is_interrupted_at_once():
    run, reached = Run("RSGD"), []
    with pytest.raises(KeyboardInterrupt):
        run.optimizer.step(lambda: (signal.raise_signal(signal.SIGINT), reached.append(1)))
    assert not reached


def test_another_thread_can_step():
    run = Run("RSVRG")
    (thread := threading.Thread(target=run.train, args=(2,))).start()
    thread.join()
    assert_same(run.state(), Run("RSVRG").train(2).state())


class Exhausted(TorchDispatchMode):
    """Fails the operation with this number, among those that allocate or are named."""

    def __init__(self, number, only=None):
        super().__init__()
        self.left, self.only = number, only

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        allocates = not (function.is_view or name.endswith("_") or function.namespace != "aten")
        if allocates and (self.only is None or name in self.only):
            self.left -= 1
            if self.left == 0:
                raise torch.OutOfMemoryError
        return function(*args, **(kwargs or {}))


def fails_cleanly(name, options, only=None):
    """How many allocations of a first step were failed in turn."""
    params = weights()
    optimizer = build(name, params := [params[i] for i in (0, 1, 5, 7, 11, 12)], **options)
    give_gradients(params)
    before = outcome(optimizer)
    for number in range(1, 1000):
        try:
            with Exhausted(number, only):
                optimizer.step()
        except torch.OutOfMemoryError:
            assert_same(outcome(optimizer), before, path=f"allocation {number}")
            assert optimizer.steps == 0
        else:
            return number - 1


@pytest.mark.parametrize("name", ["RiemannianAdam", "RSGD"])
@pytest.mark.parametrize("options", [{}, {"fused": False}, {"capturable": True}], ids=str)
def test_any_allocation_of_a_first_step_may_fail(name, options):
    assert fails_cleanly(name, options) > 10


def test_a_large_model_allocates_its_state_before_it_writes(monkeypatch):
    monkeypatch.setattr(plan, "LEAST_BUDGET", 2**13)
    assert fails_cleanly("RiemannianAdam", {"max_grad_norm": 1.0}, ("zeros", "zeros_like")) > 10


def test_a_failure_between_the_pieces_of_a_large_model_says_so(monkeypatch):
    monkeypatch.setattr(plan, "LEAST_BUDGET", 2**13)
    give_gradients(params := weights()[11:])
    optimizer = rsto.RiemannianAdam(params, fused=False)
    with Exhausted(5, ("sqrt",)), pytest.raises(torch.OutOfMemoryError) as caught:
        optimizer.step()
    assert "some weights have moved" in caught.value.__notes__[0]
