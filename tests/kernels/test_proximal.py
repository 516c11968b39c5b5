"""The Triton kernel for the proximal subproblem, beside cvxpy and the reference."""

import copy
import math
from unittest import mock

import pytest
import torch

import rsto_torch as rsto
from rsto_torch import kernels
from rsto_torch.kernels.triton import Subproblem, proximal
from rsto_torch.prox import L1, L21, _compiled, _solver, tangent_prox
from rsto_torch.prox._problem import PATIENCE
from tests.kernels.kit import CAPTURED, draws, exact, gap, weights
from tests.marks import slow
from tests.optim.step.test_accelerator import Operations
from tests.prox import test_solutions as solutions
from tests.prox.helpers import Opaque, by_cvxpy, nearly_sparse, problem

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning", "error:The Triton kernel"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]
BOTH = pytest.mark.parametrize("kind", [L1, L21])


@pytest.fixture
def alone(monkeypatch):
    """The reference is not there to finish."""
    monkeypatch.setattr(_solver, "by_newton", None)


def reference(*arguments):
    with mock.patch.object(kernels, "runs_triton", lambda device: False):
        return tangent_prox(*arguments)


@BOTH
@pytest.mark.parametrize("shape", [(30, 1), (40, 5), (5, 40), (6, 6), slow((40, 18))], ids=str)
def test_it_agrees_with_cvxpy(kind, shape, alone):
    (x, v), wide = problem(*shape), shape[0] < shape[1]
    penalty = L1(0.5) if kind is L1 else L21(1.5, -1 - wide)
    result = tangent_prox(x.float(), v.float(), 0.2, penalty)
    assert result.converged and result.iterations >= 1
    assert (result.direction - by_cvxpy(x, v, 0.2, penalty)).abs().max() < 1e-5


@BOTH
@pytest.mark.parametrize("noise", [0, slow(1e-9), slow(1e-5), 1e-2, slow(1)])
@pytest.mark.parametrize("step", [1e-3, slow(10)])
def test_it_agrees_with_the_reference_at_degenerate_points(kind, noise, step):
    x, v = nearly_sparse(36, 4, noise).float(), torch.randn(36, 4)
    result = tangent_prox(x, v, step, kind(30))
    solutions.assert_optimal(x, v, step, kind(30), result)
    assert (result.direction - reference(x, v, step, kind(30)).direction).abs().max() < 1e-4


@BOTH
@pytest.mark.parametrize("shape", [slow((1, 1)), (30, 1), slow((8, 8)), slow((60, 6))], ids=str)
def test_tiny_to_huge_steps(kind, shape):
    solutions.test_tiny_to_huge_steps(torch.float32, shape, kind(1))


@BOTH
def test_scales_and_tiny_steps_keep_their_digits(kind, alone):
    for step in 1e-6, 1e-12, 1e-25:
        solutions.test_a_tiny_float32_step_keeps_its_digits(kind(0.5), step)
    for scale in 1e-6, 1e6:
        solutions.test_scale_invariance(scale, kind, torch.float32, 2e-6)


@pytest.mark.cpu_only  # the interpreter looks helpers up as it goes
def test_a_problem_that_needs_the_line_search(alone, monkeypatch):
    torch.manual_seed(1)
    x, v = problem(1, 20, 3, dtype=torch.float32)
    result = tangent_prox(x, 0.3 * v, 30.0, L1(1))
    solutions.assert_optimal(x, 0.3 * v, 30.0, L1(1), result)
    monkeypatch.setattr(proximal, "_step_length", lambda *_: 1.0)
    kernel, most = Subproblem((20, 3), False, x.device), 2 * int(result.iterations)
    assert not kernel(x, 0.3 * v, 30.0, 1.0, None, (1e-6, 1.0, most))[3]


def test_what_it_cannot_finish_goes_on_in_the_reference(monkeypatch):
    x, v = problem(3, 20, 3, dtype=torch.float32)
    steps = torch.tensor([0.01, 1e4, 0.02]).view(3, 1, 1)
    tangent_prox(x, v, 0.01, L1(1))
    monkeypatch.setitem(PATIENCE, False, 4)
    with mock.patch.object(_solver, "by_newton", wraps=_solver.by_newton) as spy:
        result = tangent_prox(x, 0.3 * v, steps, L1(1))
    gaps = result.direction - reference(x, 0.3 * v, steps, L1(1)).direction
    assert result.converged.all() and gaps.abs().max() < 1e-5
    assert len(spy.call_args.args[0].x) == 1 and result.iterations[1] > 4


def test_a_warm_start_takes_one_step_one_launch_and_one_read(alone, monkeypatch):
    x, v = problem(2, 30, 4, dtype=torch.float32)
    cold = tangent_prox(x, v, 0.3, L1(1))
    monkeypatch.setattr(proximal, "launch", spy := mock.Mock(wraps=proximal.launch))
    with Operations() as seen:
        warm = tangent_prox(x, v, 0.3, L1(1), warm_start=cold.multiplier)
    assert (warm.iterations == 1).all() and (cold.iterations > 1).all()
    assert spy.call_count == seen.reads == 1 and torch.equal(cold.multiplier, cold.multiplier.mT)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"x": torch.ones(6, 2)}, "not on the Stiefel"),
        (lambda: {"x": torch.eye(6, 2) * math.nan}, "x holds NaN"),
        (lambda: {"v": torch.ones(6, 2) * math.inf}, "v holds NaN or inf"),
        (lambda: {"v": torch.ones(6, 2) * 1e30}, "overflows"),
        (lambda: {"step": torch.tensor(-1.0)}, "step must be positive, got -1"),
        (lambda: {"warm_start": torch.ones(2, 2) * math.nan}, "warm_start holds NaN"),
    ],
)
def test_bad_values_are_named(change, message):
    good = {"x": torch.eye(6, 2), "v": torch.ones(6, 2), "step": 0.1, "penalty": L1(1)}
    with pytest.raises(ValueError, match=message):
        tangent_prox(**(good | change()))


def trained(start, gradients, **options):
    optimizer = rsto.RProxSGD(params := copy.deepcopy(start), 0.05, prox=L1(1), **options)
    for each in gradients:
        for p, gradient in zip(params, each, strict=True):
            p.grad = gradient
        optimizer.step()
    return optimizer


@pytest.mark.parametrize("manifold", [rsto.Sphere(0), rsto.Stiefel(scale=2.0)], ids=str)
def test_a_captured_step_is_the_eager_one_and_reads_nothing(manifold):
    gradients = draws(start := weights(manifold, (12, 3)), 2)
    found = trained(start, gradients, **CAPTURED)
    assert gap(found, trained(start, gradients, fused=False), start) < 1e-4 and found.steps == 2
    with Operations() as seen:
        found.step()
    assert not seen.reads


@pytest.mark.parametrize("steps", [1, 2], ids=["general", "narrow"])
def test_a_captured_step_that_it_cannot_finish_is_skipped_and_counted(steps, monkeypatch):
    start = weights(rsto.Stiefel(), (12, 3))
    optimizer = trained(start, draws(start, 1) * (steps - 1), **CAPTURED)
    before = exact(optimizer)
    monkeypatch.setattr(_compiled, "_CAPTURED_PATIENCE", 1)
    for p in optimizer.param_groups[0]["params"]:
        p.grad = 10 * torch.randn_like(p)
    optimizer.step()
    assert (optimizer.steps, optimizer.skipped_steps) == (steps - 1, 1)
    assert all(map(torch.equal, exact(optimizer), before))


@pytest.mark.parametrize(
    ("shape", "dtype", "penalty"),
    [((40, 33), None, L1(1)), ((9, 3), torch.float64, L1(1)), ((9, 3), None, Opaque(L1(1)))],
)
def test_a_subproblem_without_a_kernel_is_refused_during_a_capture(
    shape, dtype, penalty, monkeypatch
):
    monkeypatch.setattr(kernels, "runs_triton", lambda device: True)
    w = torch.empty(shape, dtype=dtype, device="meta")
    group = {"params": [w], "manifold": rsto.Stiefel()}
    with pytest.warns(UserWarning, match="cannot be captured.*subproblem.*has no kernel"):
        (optimizer := rsto.RProxSGD([group], 0.1, prox=penalty, **CAPTURED)).step()
    optimizer.state[w]["step"] = torch.zeros((), device="meta")
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="cannot be captured.*subproblem.*has no kernel"):
        optimizer.step()


def test_a_kernel_that_fails_its_first_comparison_gives_way(monkeypatch):
    monkeypatch.setattr(kernels, "_FAULTS", {})
    call = Subproblem.__call__
    monkeypatch.setattr(Subproblem, "__call__", lambda self, x, v, *more: call(self, x, -v, *more))
    x, v = problem(20, 3, dtype=torch.float32)
    with pytest.warns(UserWarning, match="for L1 on 20 × 3 disagrees"):
        found = tangent_prox(x, v, 0.1, L1(1))
    assert torch.equal(found.direction, reference(x, v, 0.1, L1(1)).direction)
