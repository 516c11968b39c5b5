"""The direction is the minimiser, on ordinary problems and on hard ones."""

import pytest
import torch

from rsto_torch.prox import L1, L21, tangent_prox
from tests.prox.helpers import by_cvxpy, nearly_sparse, normal_part, objective, problem, solve

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]
DTYPES = [torch.float64, torch.float32]


def assert_optimal(x, v, step, penalty, result):
    """A tangent d = prox(x - step (v - x multiplier)) - x is the minimiser, by the KKT theorem."""
    assert result.converged.all()
    tol = 1e-12 if x.dtype == torch.float64 else 1e-5
    x, v, d, multiplier = x.double(), v.double(), *(a.double() for a in result[:2])
    assert (normal_part(x, d) <= tol * (1 + torch.linalg.matrix_norm(d))).all()
    shift = step * (x @ multiplier - v)
    size = 1 + step * (v.abs().max() + multiplier.abs().max())
    assert (penalty.prox(x + shift, step) - x - d).abs().max() <= tol * size


@pytest.mark.parametrize("shape", [(30, 1), (40, 5), (5, 40), (6, 6), (40, 18)])
@pytest.mark.parametrize("penalty", [L1(0.5), L21(1.5), L21(1.5, dim=0)], ids=repr)
def test_agrees_with_cvxpy(shape, penalty):
    x, v = problem(*shape)
    expected = by_cvxpy(x, v, 0.2, penalty)
    for dtype, tol in (torch.float64, 1e-6), (torch.float32, 1e-5):
        result = tangent_prox(x.to(dtype), v.to(dtype), 0.2, penalty)
        assert result.converged and result.direction.dtype == dtype
        assert (result.direction - expected).abs().max() < tol


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-5, 1e-2, 1])
@pytest.mark.parametrize("penalty", [L1(30), L21(30)], ids=repr)
@pytest.mark.parametrize("step", [1e-3, 10])
def test_degenerate_objective_is_no_worse_than_cvxpy(noise, penalty, step):
    x, v = nearly_sparse(36, 4, noise), torch.randn(36, 4, dtype=torch.float64)
    result = tangent_prox(x, v, step, penalty)
    assert_optimal(x, v, step, penalty, result)
    d = by_cvxpy(x, v, step, penalty)
    theirs = objective(x, v, step, penalty, d - x @ (x.T @ d + d.T @ x) / 2)
    assert objective(x, v, step, penalty, result.direction) <= theirs + 1e-10 * abs(theirs)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(1, 1), (30, 1), (8, 8), (60, 6)])
@pytest.mark.parametrize("penalty", [L1(1), L21(1)], ids=repr)
def test_tiny_to_huge_steps(dtype, shape, penalty):
    x, v = problem(4, *shape, dtype=dtype)
    v *= torch.tensor([0, 0.3, 1, 30], dtype=dtype).view(4, 1, 1)
    for step in 1e-9, 1e-2, 1, 100, 1e6:
        assert_optimal(x, v, step, penalty, tangent_prox(x, v, step, penalty))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("shape", "step"), [((200, 64), 0.1), ((200, 64), 3), ((64, 64), 0.1), ((80, 20), 1e4)]
)
@pytest.mark.parametrize("penalty", [L1(1), L21(1)], ids=repr)
def test_many_columns(dtype, shape, step, penalty):
    x, v = problem(*shape, dtype=dtype)
    assert_optimal(x, 0.3 * v, step, penalty, tangent_prox(x, 0.3 * v, step, penalty))


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_heavy_penalty_leaves_exact_zeros(dtype):
    x, v = problem(100, 5, dtype=dtype)
    result = tangent_prox(x, v, 1.0, L1(1e5))
    # A vertex of the limiting linear program has one entry for each of the 15 constraints.
    assert (x + result.direction).count_nonzero() == 15
    rows = (x + tangent_prox(x, v, 1.0, L21(1e3)).direction).any(dim=1)
    assert 5 <= rows.sum() <= 15


@pytest.mark.parametrize("penalty", [L1(0), L21(0), L21(3, dim=-2)], ids=repr)
@pytest.mark.parametrize("step", [1e-8, 1.0, 1e8])
def test_no_gradient_and_no_effect_give_no_move(penalty, step):
    x, v = problem(20, 3)
    result = tangent_prox(x, 0 * v, step, penalty)
    assert result.converged and result.direction.abs().max() < 1e-7


@pytest.mark.parametrize("penalty", [L1(0), L21(0)], ids=repr)
@pytest.mark.parametrize("step", [1e-8, 1.0, 1e8])
def test_zero_weight_projects_the_gradient(penalty, step):
    x, v = problem(20, 3)
    expected = x @ (x.T @ v + v.T @ x) / 2 - v
    torch.testing.assert_close(tangent_prox(x, v, step, penalty).direction / step, expected)


@pytest.mark.parametrize("penalty", [L1(0.5), L21(0.5)], ids=repr)
@pytest.mark.parametrize("step", [1e-6, 1e-12, 1e-25])
def test_a_tiny_float32_step_keeps_its_digits(penalty, step):
    x, v = problem(50, 4, dtype=torch.float32)
    point = x.clone().requires_grad_()
    pull = v + torch.autograd.grad(penalty(point), point)[0]
    expected = x @ (x.T @ pull + pull.T @ x) / 2 - pull
    assert (tangent_prox(x, v, step, penalty).direction / step - expected).abs().max() < 1e-5


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("kind", [L1, L21])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-13), (torch.float32, 2e-6)])
def test_scale_invariance(scale, kind, dtype, tol):
    x, v = problem(50, 4, dtype=dtype)
    scaled = tangent_prox(x, v * scale, 0.2 / scale, kind(scale))
    assert (scaled.direction - tangent_prox(x, v, 0.2, kind(1)).direction).abs().max() < tol


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("step", [0.01, 1, 1e3])
def test_a_point_off_the_manifold(dtype, step):
    x, v = problem(2, 50, 4, dtype=dtype)
    x = x + 3e-3 * torch.randn_like(x)
    assert_optimal(x, v, step, L1(2), tangent_prox(x, v, step, L1(2)))


@pytest.mark.parametrize("penalty", [L1(1), L21(1)], ids=repr)
def test_a_batch_of_easy_and_hard_problems_equals_a_loop(penalty):
    x, v = problem(2, 2, 30, 4)
    steps = torch.tensor([0.01, 1e5, 0.3, 1e4], dtype=torch.float64).view(2, 2, 1, 1)
    batch = tangent_prox(x, 0.2 * v, steps, penalty)
    assert batch.multiplier.shape == (2, 2, 4, 4) and batch.converged.shape == (2, 2)
    assert batch.iterations[0, 0] <= 4 < batch.iterations[0, 1]
    for i in (0, 0), (0, 1), (1, 0), (1, 1):
        single = tangent_prox(x[i], 0.2 * v[i], float(steps[i]), penalty)
        assert (batch.direction[i] - single.direction).abs().max() < 1e-9


@pytest.mark.parametrize("penalty", [L1(1), L21(1)], ids=repr)
def test_warm_starts(penalty):
    x, v = problem(50, 5)
    cold = tangent_prox(x, v, 0.3, penalty)
    assert torch.equal(cold.multiplier, cold.multiplier.T)
    warm = tangent_prox(x, v, 0.3, penalty, warm_start=cold.multiplier)
    assert warm.iterations == 1 < cold.iterations
    for scale in 0, 1, 1e8:
        start = scale * torch.randn(5, 5, dtype=torch.float64)
        result = tangent_prox(x, v, 0.3, penalty, warm_start=start)
        assert (result.direction - cold.direction).abs().max() < 1e-11


def test_unit_vectors_as_wide_matrices():
    x, v = problem(3, 1, 20)
    result = solve(x, v, 0.3, L1(1), None)
    for i in range(3):
        assert (result.direction[i] - by_cvxpy(x[i], v[i], 0.3, L1(1))).abs().max() < 1e-6
