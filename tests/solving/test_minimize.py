"""``minimize`` against closed forms, on every kind of parameter, and where there is no minimum."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from rsto_torch.solving import _lanczos
from tests.manifolds import cases, test_geoopt

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*torch.jit.script")
DOUBLE = torch.float64
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
float64 = pytest.fixture(test_geoopt.float64.__wrapped__)


def plain(*values, dtype=DOUBLE):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def symmetric(size, dtype=DOUBLE):
    matrix = torch.randn(size, size, dtype=dtype)
    return matrix + matrix.mH


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE, torch.complex128])
def test_a_brockett_cost_gives_the_eigenvectors_in_order(dtype):
    matrix, x = symmetric(12, dtype), rsto.StiefelParameter.random(12, 3, dtype=dtype)
    result = rsto.minimize(lambda: (x.conj() * (matrix @ x) * torch.arange(3, 0, -1)).sum().real, x)
    assert result.converged and x.dtype == dtype and x.grad is None
    vectors = torch.linalg.eigh(matrix).eigenvectors[:, :3]
    torch.testing.assert_close(
        (vectors.mH @ x.detach()).abs().double(), torch.eye(3).double(), atol=2e-5, rtol=0
    )


@DTYPES
def test_procrustes_with_a_scale_and_a_shift_mixes_kinds_and_units(dtype):
    points, noise = torch.randn(2, 30, 4, dtype=dtype)
    target = 1e3 * (points @ rsto.Rotation().random(4, 4, dtype=dtype) + noise / 10) + 1e5
    turn = rsto.RotationParameter(torch.eye(4, dtype=dtype))
    log_scale, shift = plain(0.0, dtype=dtype), torch.zeros(4, dtype=dtype, requires_grad=True)

    def cost():
        return (log_scale.exp() * points @ turn + shift - target).square().sum()

    assert rsto.minimize(cost, (p for p in [turn, log_scale, shift, turn])).converged
    a, b = (m.double() - m.double().mean(0) for m in (points, target))
    expected, size = scipy.linalg.orthogonal_procrustes(a.cpu(), b.cpu())
    np.testing.assert_allclose(turn.detach().cpu(), expected, atol=1e-5)
    assert log_scale.exp().item() == pytest.approx(size / a.square().sum().item(), rel=1e-5)


NATIVE = [
    *(
        cases.Case(m, (2, 5, 2))
        for m in (rsto.Stiefel("cayley"), rsto.Grassmann("exp", "parallel"))
    ),
    cases.Case(rsto.Stiefel(), (2, 5)),
    cases.Case(rsto.Stiefel()._flattened(4), (3, 2, 2, 2)),
    cases.Case(rsto.Grassmann(), (4, 2), torch.complex128),
    cases.Case(rsto.SPD("second_order"), (2, 3, 3)),
    cases.Case(rsto.Rotation(), (3, 3)),
    cases.Case(rsto.Sphere(), (2, 3), torch.complex128),
    *(cases.Case(*sphere) for sphere in cases.SPHERES),
]


@pytest.mark.parametrize("case", NATIVE, ids=str)
def test_each_of_our_manifolds_converges_fast_to_the_nearest_point(case):
    """The loss pulls off the manifold, so only the right Hessian gives Newton's rate."""
    goal = case.point()
    x = rsto.ManifoldParameter(case.manifold.retr(goal, 0.3 * case.vector(goal)), case.manifold)
    view = (lambda u: u @ u.mH) if case.manifold.name == "Grassmann" else (lambda u: u)
    target = view(goal) * (1 if case.manifold.name == "SPD" else 20)
    result = rsto.minimize(lambda: (view(x) - target).abs().square().sum(), [x], tol=1e-10)
    assert result.converged and len(result.history) <= 12
    torch.testing.assert_close(view(x.detach()), view(goal), atol=1e-9, rtol=0)


@pytest.mark.usefixtures("float64")
@test_geoopt.every_manifold
def test_each_of_geoopts_manifolds_ends_where_its_own_gradient_vanishes(kind):
    manifold, (start, *targets) = test_geoopt.draw(kind, 4)
    x, offset = geoopt.ManifoldParameter(start.clone(), manifold=manifold), plain(1e4)

    def cost():
        return (
            sum((x - y).abs().square().sum() for y in targets) + (offset / 1e3 - 1).square().sum()
        )

    def slope():
        return manifold.egrad2rgrad(x.detach(), torch.autograd.grad(cost(), x)[0]).norm()

    before, result = slope(), rsto.minimize(cost, [x, offset], tol=1e-8)
    assert result.converged and len(result.history) <= 15 and slope() < 1e-6 * before
    assert manifold.check_point_on_manifold(x.detach()) and offset.item() == pytest.approx(1e3)


@pytest.mark.parametrize("make", [geoopt.Lorentz, geoopt.PoincareBall])
def test_the_middle_of_two_hyperbolic_points_in_float32(make):
    manifold = make()
    first, second = manifold.projx(0.3 * torch.randn(2, 3))
    x = geoopt.ManifoldParameter(manifold.projx(torch.zeros(3)), manifold=manifold)
    assert rsto.minimize(lambda: manifold.dist2(x, first) + manifold.dist2(x, second), x).converged
    middle = manifold.expmap(first, manifold.logmap(first, second) / 2)
    torch.testing.assert_close(x.detach().as_subclass(torch.Tensor), middle, atol=1e-5, rtol=0)


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.square()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return 2 * ctx.saved_tensors[0] * grad


@pytest.mark.parametrize(
    "square",
    [
        Square.apply,
        lambda x: x * 2 * x.detach() - x.detach().square(),  # whose second derivative is 0
        lambda x: x.square() + 1e9 * (x - x.detach()).square(),  # and here far too large
    ],
)
@DTYPES
def test_a_missing_or_wrong_second_derivative_is_differenced(square, dtype):
    x, units = plain(0.0, 0.0, dtype=dtype), torch.tensor([1e-2, 1e2], dtype=dtype)
    result = rsto.minimize(lambda: square(x * units - 1).sum() + 1, x)
    assert result.converged and len(result.history) < 15
    torch.testing.assert_close(x.detach() * units, torch.ones_like(x), atol=2e-6, rtol=0)


def test_logeig_from_repeated_eigenvalues():
    x, target, log = rsto.SPDParameter(torch.eye(3, dtype=DOUBLE)), symmetric(3), rsto.nn.LogEig()
    assert rsto.minimize(lambda: (log(x) - target).square().sum(), x).converged
    torch.testing.assert_close(x.detach(), torch.linalg.matrix_exp(target), rtol=1e-5, atol=1e-6)


@DTYPES
@pytest.mark.parametrize(
    ("cost", "start", "least"),
    [
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, (-1.2, 1.0), 0),
        (lambda x: x.square().sum(), (1.0, 2.0), 0),
        (lambda x: x.pow(4).sum(), (1.0,), 0),
        (lambda x: (x.square().sum() - 1) ** 2, (0.0, 0.0), 0),  # from a maximum, to a valley
        (lambda x: (x.prod() - 1) ** 2, (0.0, 0.0, 0.0), 0),  # from a saddle of third order
        (lambda x: x[0] ** 3 + x[0] ** 4, (1.0,), -27 / 256),  # past an inflection
        (lambda x: (x - x.log()).sum(), (100.0, 1e-3), 2),  # whose Newton steps give NaN
        (lambda x: (x[0] * 1e-9 - 1) ** 2 + (x[1] * 1e9 - 1) ** 2, (0.0, 0.0), 0),
        (lambda x: 3 + 0 * x.sum(), (1.0,), 3),
    ],
)
def test_awkward_costs_end_at_their_least(cost, start, least, dtype):
    x = plain(*start, dtype=dtype)
    result = rsto.minimize(lambda: cost(x), x)
    assert result.converged and cost(x.double()).item() == pytest.approx(least, abs=1e-10)


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_a_factorisation_has_a_valley_of_minima(size):
    matrix = torch.randn(8, 6, dtype=DOUBLE)
    left, right = ((size * torch.randn(n, 2, dtype=DOUBLE)).requires_grad_() for n in (8, 6))
    result = rsto.minimize(lambda: (left @ right.T - matrix).square().sum(), [left, right])
    least = torch.linalg.svdvals(matrix)[2:].square().sum().item()
    assert result.converged and result.objective == pytest.approx(least, rel=1e-10)


def test_a_large_problem_with_flat_directions_needs_no_full_basis(monkeypatch):
    monkeypatch.setattr(_lanczos, "_KEPT", 10_000)  # ten vectors
    values = torch.cat([torch.zeros(5), 1 + torch.rand(195)]).double()
    x = rsto.StiefelParameter(torch.eye(200, dtype=DOUBLE)[:, 1:6])  # a saddle
    result = rsto.minimize(lambda: (values[:, None] * x.square()).sum() + 1, x)
    assert result.converged and x[5:].norm() < 1e-5 and result.passes < 500


@DTYPES
@pytest.mark.parametrize(
    "cost",
    [
        lambda x: x.sum(),
        lambda x: x[0] ** 2 - x[1] ** 2,
        lambda x: x[0] ** 3,
        lambda x: 1 + (-x).exp().sum(),
    ],
)
def test_a_cost_with_no_minimum_is_named(cost, dtype):
    x = plain(1.0, 0.0, dtype=dtype)
    with pytest.warns(RuntimeWarning, match="no minimum"):
        assert rsto.minimize(lambda: cost(x), x).reason == "diverged"
    assert x.isfinite().all()


def test_a_random_cost_is_named():
    x, inputs = plain(0.0, 0.0), torch.randn(30, 2, dtype=DOUBLE)
    with pytest.warns(RuntimeWarning, match="dropout"):
        result = rsto.minimize(lambda: (nn.functional.dropout(inputs) @ x - 1).square().sum(), x)
    assert not result.converged and result.residual > 1e-6


@pytest.mark.parametrize("most", [0, 2])
def test_the_iterations_are_limited(most):
    x = plain(5.0)
    with pytest.warns(RuntimeWarning, match="Raise max_iterations"):
        result = rsto.minimize(lambda: x.cosh().sum(), x, max_iterations=most)
    assert result.reason == "max_passes" and len(result.history) == most + 1
    assert result.objective == pytest.approx(x.cosh().item())


@pytest.mark.parametrize(
    "mode",
    [torch.no_grad, torch.inference_mode, lambda: torch.autocast(torch.empty(0).device.type)],
)
def test_a_module_keeps_its_frozen_parameters_its_buffers_and_its_gradients(mode):
    model, x = nn.Sequential(nn.BatchNorm1d(2, affine=False), nn.Linear(2, 1)), torch.randn(20, 2)
    model[1].bias.requires_grad_(False).zero_()
    model[1].weight.grad = gradient = torch.ones(1, 2)
    y = nn.functional.batch_norm(x, None, None, training=True) @ torch.tensor([[2.0], [-1.0]])
    with mode():
        result = rsto.minimize(lambda: (model(x) - y).square().mean(), model)
    assert result.converged and pickle.loads(pickle.dumps(result)) == result
    torch.testing.assert_close(model[1].weight.detach(), torch.tensor([[2.0, -1.0]]))
    assert model[1].weight.grad is gradient and not (model[1].bias or model[0].num_batches_tracked)


@pytest.mark.parametrize("failing", [1, 5, 9, 14])
def test_an_error_in_the_cost_changes_nothing(failing):
    x, calls = plain(3.0, 1e-4, dtype=torch.float32), []

    def cost():
        calls.append(x.dtype)
        if len(calls) >= failing:
            raise KeyError
        return (x - torch.tensor([0, 1e-4])).cosh().sum()

    with pytest.raises(KeyError):
        rsto.minimize(cost, x)
    assert torch.equal(x, torch.tensor([3.0, 1e-4])) and x.dtype == torch.float32


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: rsto.minimize(x.sum(), x), "cost must be a function"),
        (lambda x: rsto.minimize(lambda: x, x), r"one real number, as a tensor: got shape \(2,\)"),
        (lambda x: rsto.minimize(lambda: x.sum().item(), x), "as a tensor"),
        (lambda x: rsto.minimize(lambda: x.sum().detach(), x), "does not depend"),
        (lambda x: rsto.minimize(lambda: plain(1.0).sum(), x), "does not depend"),
        (lambda x: rsto.minimize(lambda: (-x).log().sum(), x), "not finite"),
        (lambda x: rsto.minimize(x.sum, x.detach()), "requires_grad_"),
        (lambda x: rsto.minimize(x.sum, 2 * x), "computed from others"),
        (lambda x: rsto.minimize(x.sum, [{"params": [x]}]), "got a dict"),
        (lambda x: rsto.minimize(x.sum, []), "no parameter"),
        (lambda x: rsto.minimize(x.sum, x, tol=-1), "tol=-1"),
        (lambda x: rsto.minimize(x.sum, x, max_iterations=0.5), "max_iterations=0.5"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(x := plain(1.0, 2.0))
    assert torch.equal(x, plain(1.0, 2.0))


@DTYPES
def test_a_trace_on_the_stiefel_manifold_in_mixed_units(dtype):
    table = torch.randn(100, 6, dtype=DOUBLE) * torch.logspace(2, -3, 6)
    matrix, x = (table.T @ table).to(dtype), rsto.StiefelParameter.random(6, 4, dtype=dtype)
    assert rsto.minimize(lambda: -(x * (matrix @ x)).sum(), x).converged
    assert (torch.linalg.eigh(matrix.double()).eigenvectors[:, :2].T @ x.double()).norm() < 1e-5


@pytest.mark.parametrize(
    "twisting", [lambda x: 1e-7 * x[0, 1] ** 2, lambda x: (x[0].abs() - 0.75).relu().square().sum()]
)
def test_a_small_or_local_term_that_depends_on_the_basis_is_not_overlooked(twisting):
    weights, start = (
        torch.tensor([[3.0], [2], [1], [0]]),
        torch.tensor([[0.1, 0.02], [0, 1], [1, 0], [1, 0]]),
    )
    x = rsto.StiefelParameter(start, project=True)
    assert rsto.minimize(lambda: twisting(x) - (weights * x.square()).sum(), x, tol=1e-7).converged
    assert x[2:].norm() < 1e-5 and twisting(x.double()) < 1e-12
