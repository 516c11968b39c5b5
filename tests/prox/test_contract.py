"""What the kernel promises besides the right answer."""

import math

import pytest
import torch

from rsto_torch.prox import L1, L21, tangent_prox
from tests.prox.helpers import Opaque, Recorder, normal_part, problem, solve

pytestmark = pytest.mark.filterwarnings("error")
PENALTIES = [L1(1), L21(1), Opaque(L1(1))]
# Plain Newton, the line search, the interior-point method and conjugate gradients.
ROUTES = [(4, 1e-6), (4, 0.1), (4, 10), (4, 1e4), (18, 0.1), (18, 30)]
HIDDEN_READS = {"_linalg_check_errors", "cholesky_solve", "nonzero", "equal", "masked_select"}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(("p", "step"), ROUTES)
def test_one_host_read_a_step(penalty, p, step):
    x, v = problem(2, 40, p)
    step = torch.full((2, 1, 1), step, dtype=torch.float64)
    start = None
    for _ in "cold", "warm":
        with Recorder() as record:
            result = tangent_prox(x, 0.3 * v, step, penalty, warm_start=start)
        start = result.multiplier
        assert 1 <= record.names.count("_local_scalar_dense") <= result.iterations.max()
        assert not HIDDEN_READS.intersection(record.names)
        assert not [name for name in record.names if name.endswith(("_qr", "_svd", "_eigh"))]


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("step", [0.1, 1e4])
def test_operations_do_not_grow_with_the_batch_and_nothing_is_n_by_n(penalty, step):
    x, v = problem(1, 301, 3)
    counts = []
    for copies in 2, 9:
        batch = x.repeat(copies, 1, 1), 0.3 * v.repeat(copies, 1, 1)
        with Recorder() as record:
            solve(*batch, step, penalty, None)
        counts.append(len(record.names))
        assert max(shape.count(301) for shape in record.shapes) == 1
    assert counts[0] == counts[1]


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(("p", "step"), ROUTES)
def test_repeatable_on_its_own_device_and_writes_into_nothing(penalty, p, step):
    x, v = problem(1, p, 40)
    arguments = [x, 0.3 * v, torch.tensor(step).double(), torch.eye(p).double()[None]]
    x, v, step, start = (a.clone() for a in arguments)
    first = solve(x, v, step, penalty, start)
    with torch.device("meta"):
        second = solve(x, v, step, penalty, start)
    assert all(torch.equal(a, b) for a, b in zip(first, second, strict=True))
    assert all(torch.equal(a, b) for a, b in zip((x, v, step, start), arguments, strict=True))


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("p", [3, 18])
def test_a_bad_gradient_gives_nan_at_once(penalty, bad, p):
    x, v = problem(2, 20, p, dtype=torch.float32)
    v[1, 2, 0] = bad
    for start in None, torch.zeros(2, p, p):
        result = solve(x, v, 0.1, penalty, start)
        assert result.direction.isnan().all() and not result.converged.any()
        assert result.iterations.max() == 1


@pytest.mark.parametrize("limit", [1, 15, 16, 17, 20])
def test_an_unconverged_direction_warns_and_is_tangent(limit):
    x, v = problem(2, 60, 6)
    x = x + 1e-3 * torch.randn_like(x)
    step = torch.tensor([1e-9, 1e5]).view(2, 1, 1)
    with pytest.warns(RuntimeWarning, match="did not converge.*max_iterations"):
        result = tangent_prox(x, 0.3 * v, step, L1(1), max_iterations=limit)
    assert not result.converged[1] and result.iterations.max() <= limit
    assert normal_part(x, result.direction)[1] < 1e-12 * result.direction[1].norm()


def test_the_optimizers_entry_warns_too():
    class Rounding(Opaque):
        def prox(self, z, step):
            return z.round()

    x, v = problem(1, 6, 2)
    with pytest.warns(RuntimeWarning, match="Rounding did not converge.*not convex.*Lower lr"):
        result = solve(x, v, 0.1, Rounding(None), None)
    assert not result.converged and normal_part(x, result.direction) < 1e-14


def test_tol_is_honoured():
    x, v = problem(50, 5)
    loose, tight = (tangent_prox(x, v, 0.3, L1(1), tol=tol) for tol in (1e-2, 1e-14))
    assert loose.iterations < tight.iterations
    with pytest.warns(RuntimeWarning, match="tol"):
        result = tangent_prox(x, v, 0.3, L1(1), tol=1e-30)
    assert not result.converged and (result.direction - tight.direction).abs().max() < 1e-12


def test_precision_strides_and_autograd(device):
    x, v = problem(3, 40, 4, dtype=torch.float32)
    expected = tangent_prox(x, v, 0.1, L1(1)).direction
    strided = torch.stack([x, x], dim=-1)[..., 0].requires_grad_()
    with torch.autocast(device.type, dtype=torch.bfloat16):
        result = tangent_prox(strided, v.mT.contiguous().mT, 0.1, L1(1))
    assert torch.equal(result.direction, expected) and not result.direction.requires_grad
    assert torch.equal(tangent_prox(x.mT, v.mT, 0.1, L1(1)).direction.mT, expected)
    low = tangent_prox(x.bfloat16(), v.bfloat16(), 0.1, L1(1)).direction
    assert low.dtype == torch.float32 and (low - expected).abs().max() < 1e-2


def test_an_empty_batch():
    result = tangent_prox(torch.zeros(0, 5, 2), torch.zeros(0, 5, 2), 0.1, L1(1))
    assert [a.shape for a in result] == [(0, 5, 2), (0, 2, 2), (0,), (0,)]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"x": torch.ones(6, 2)}, ValueError, "not on the Stiefel.*project=True"),
        ({"x": torch.ones(6)}, ValueError, r"x\[:, None\]"),
        ({"x": torch.eye(6, 2) * math.nan}, ValueError, "x holds NaN"),
        ({"x": torch.eye(6, 2, dtype=torch.complex64)}, TypeError, "complex64"),
        ({"x": torch.eye(6, 2).cpu().numpy()}, TypeError, "ndarray"),
        ({"v": torch.ones(2, 6)}, ValueError, r"\(6, 2\), got \(2, 6\)"),
        ({"v": torch.ones(6, 2) * math.inf}, ValueError, "v holds NaN or inf"),
        ({"v": torch.ones(6, 2) * 1e30}, ValueError, "overflows"),
        ({"v": torch.ones(6, 2, device="meta")}, ValueError, "one device"),
        ({"step": 0}, ValueError, "step must be positive"),
        ({"step": math.nan}, ValueError, "step must be positive"),
        ({"step": 1e-60}, ValueError, "float32"),
        ({"step": 1e60}, ValueError, "float32"),
        ({"step": "auto"}, TypeError, "step must be a positive number"),
        ({"step": torch.tensor(-1.0)}, ValueError, "step must be positive, got -1"),
        ({"step": torch.ones(6, 1)}, ValueError, "tensor step"),
        ({"penalty": 0.1}, TypeError, "Expected a penalty"),
        ({"penalty": L21(1, dim=2)}, ValueError, "out of range"),
        ({"warm_start": torch.ones(3, 3)}, ValueError, r"shape \(2, 2\)"),
        ({"warm_start": torch.ones(2, 2) * math.nan}, ValueError, "warm_start holds NaN"),
        ({"warm_start": (1, 2)}, TypeError, r"\.multiplier"),
        ({"tol": -1}, ValueError, "tol must be positive"),
        ({"max_iterations": 0}, ValueError, "max_iterations must be positive"),
        ({"max_iterations": 2.5}, TypeError, "integer"),
    ],
)
def test_bad_input(change, error, message):
    good = {"x": torch.eye(6, 2), "v": torch.ones(6, 2), "step": 0.1, "penalty": L1(1)}
    with pytest.raises(error, match=message):
        tangent_prox(**(good | change))
