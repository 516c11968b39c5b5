"""The built-in penalties, users' penalties, and what `bind` refuses."""

import math
import pickle

import cvxpy as cp
import pytest
import torch

from rsto_torch.prox import L1, L21, Penalty, bind, euclidean_direction, tangent_prox
from tests.prox.helpers import Opaque, by_cvxpy, problem

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]


class Weighted:
    def __init__(self, weights):
        self.weights = weights

    def __call__(self, x):
        return (self.weights * x.abs()).sum()

    def prox(self, z, step):
        return z.sign() * (z.abs() - step * self.weights).relu()


class WeightedWithJacobian(Weighted):
    def prox(self, z, step):
        return super().prox(z, step).detach()

    def prox_jacobian(self, z, step, d):
        return d * (z.abs() > step * self.weights)


def test_values_and_proxes():
    x = torch.tensor([[3.0, -4.0], [0.0, 0.0], [0.0, 0.5]])
    assert L1(2)(x) == 15 and L21(2)(x) == 11
    assert L21(1, dim=0)(x).item() == pytest.approx(3 + 16.25**0.5)
    torch.testing.assert_close(L1(2).prox(x, 0.5), torch.tensor([[2.0, -3], [0, 0], [0, 0]]))
    torch.testing.assert_close(L21(2).prox(x, 0.5), torch.tensor([[2.4, -3.2], [0, 0], [0, 0]]))
    assert torch.equal(L21(0).prox(x, 0.5), x)


@pytest.mark.parametrize("kind", [L1, L21])
def test_weights_are_checked(kind):
    for mu in -1, math.nan, math.inf:
        with pytest.raises(ValueError, match="mu must be finite and not negative"):
            kind(mu)
    for mu in "0.1", None, True, 1j, torch.ones(3):
        with pytest.raises(TypeError, match="one real number"):
            kind(mu)
    copy = pickle.loads(pickle.dumps(kind(torch.tensor(0.5))))
    assert isinstance(copy, kind) and isinstance(copy, Penalty) and copy.mu == 0.5


def test_dim_is_checked():
    with pytest.raises(TypeError, match="one integer"):
        L21(1, dim=(0, 1))


@pytest.mark.parametrize("penalty", [L1(2), L21(2), L21(2, dim=-2), Opaque(L21(2))])
def test_euclidean_direction(penalty):
    x, v = torch.randn(2, 3, 6, 2, dtype=torch.float64)
    for step in 0.4, torch.rand(3, 1, 1).double(), torch.rand(3, 6, 2).double()[:, :1, :1]:
        expected = penalty.prox(x - step * v, step)
        moved = x + euclidean_direction(x, v, step, penalty)
        torch.testing.assert_close(moved, expected)
        assert torch.equal(moved == 0, expected == 0)
    for bad in math.nan, math.inf:
        v[0, 0, 0] = bad
        assert not euclidean_direction(x, v, 0.4, penalty).isfinite().all()


@pytest.mark.parametrize("kind", [Weighted, WeightedWithJacobian])
@pytest.mark.parametrize("shape", [(20, 4), (4, 20), (5, 5), (24, 10)])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_users_penalty_agrees_with_cvxpy(kind, shape, mode):
    x, v = problem(*shape)
    weights = torch.rand(shape, dtype=torch.float64)
    expected = by_cvxpy(
        x, v, 0.3, None, lambda y: cp.sum(cp.multiply(weights.cpu().numpy(), cp.abs(y)))
    )
    with mode():
        result = tangent_prox(x, v, torch.tensor(0.3, dtype=torch.float64), kind(weights))
    assert (result.direction - expected).abs().max() < 1e-6
    assert result.iterations <= 8


@pytest.mark.parametrize("inner", [L1(1), L21(1)], ids=repr)
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-10), (torch.float32, 2e-4)])
@pytest.mark.parametrize("step", [1e-6, 0.3, 100])
def test_a_users_penalty_equals_the_closed_form(inner, dtype, tol, step):
    x, v = problem(2, 30, 4, dtype=dtype)
    ours, theirs = (tangent_prox(x, 0.3 * v, step, h).direction for h in (inner, Opaque(inner)))
    assert (ours - theirs).abs().max() < tol


def test_autograd_survives_a_group_of_zeros():
    class Rows(Opaque):
        def prox(self, z, step):
            norm = z.square().sum(-1, keepdim=True).sqrt()
            return z * (1 - step / norm.clamp_min(1e-30)).relu()

    x, v = (torch.cat([a, torch.zeros(2, 3)]) for a in problem(10, 3))
    expected = tangent_prox(x, v, 0.3, L21(1)).direction
    torch.testing.assert_close(tangent_prox(x, v, 0.3, Rows(None)).direction, expected)


def test_a_subclass_keeps_its_own_prox():
    class Doubled(L1):
        def prox(self, z, step):
            return super().prox(z, 2 * step)

    x, v = problem(20, 3)
    expected = tangent_prox(x, v, 0.1, L1(2)).direction
    torch.testing.assert_close(tangent_prox(x, v, 0.1, Doubled(1)).direction, expected)


@pytest.mark.parametrize(
    ("prox", "error", "message"),
    [
        (lambda z, step: z.detach(), TypeError, "prox_jacobian"),
        (lambda z, step: z[0], ValueError, "leading batch dimensions"),
        (lambda z, step: None, ValueError, "NoneType"),
        (lambda z, step: z * math.nan, ValueError, "prox returned NaN"),
    ],
)
def test_a_faulty_prox_is_named(prox, error, message):
    penalty = Opaque(L1(1))
    penalty.prox = prox
    with pytest.raises(error, match=message):
        tangent_prox(*problem(8, 2), 0.1, penalty)


@pytest.mark.parametrize(
    ("dim", "shape", "kind", "expected"),
    [
        (0, (5, 3, 2), "euclidean", -3),
        (0, (5,), "euclidean", -1),
        (2, (4, 9, 3), "stiefel", -1),
        (0, (3, 9), "stiefel", -2),
        (-1, (9, 1), "stiefel", -1),
    ],
)
def test_bind_counts_from_the_end(dim, shape, kind, expected):
    penalty = L21(0.5, dim)
    bound = bind(penalty, shape, kind)
    assert (bound.dim, bound.mu, penalty.dim) == (expected, 0.5, dim)


@pytest.mark.parametrize(
    ("penalty", "shape", "kind", "error", "message"),
    [
        (L1, (9, 3), "stiefel", TypeError, "Expected a penalty"),
        (torch.abs, (9, 3), "euclidean", TypeError, "Expected a penalty"),
        (L21(1, 1), (9,), "euclidean", ValueError, "out of range"),
        (L21(1), (), "euclidean", ValueError, "out of range"),
        (L21(1, 0), (4, 9, 3), "stiefel", ValueError, "independent"),
        (L21(1, 0), (4, 9), "sphere", ValueError, "independent"),
        (L21(1), (4, 9), "sphere", ValueError, "no effect"),
        (L21(1), (3, 9), "stiefel", ValueError, "rows are orthonormal. Use dim=-2"),
        (L21(1, 0), (9, 3), "stiefel", ValueError, "columns are orthonormal. Use dim=-1"),
        (L21(1), (4, 4), "stiefel", ValueError, "no effect"),
    ],
)
def test_bind_refuses(penalty, shape, kind, error, message):
    with pytest.raises(error, match=message):
        bind(penalty, shape, kind)
