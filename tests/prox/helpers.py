import cvxpy as cp
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from rsto_torch.prox import L1, L21, _solver
from rsto_torch.prox._problem import Means, Problem


def solve(x, v, step, penalty, start, compiled=False):
    """The optimizers' entry."""
    return _solver.solve(Problem(x, v, step, penalty, start), Means(compiled))


def problem(*shape, dtype=torch.float64):
    """A random point, tall or wide, and a random gradient."""
    wide = shape[-2] < shape[-1]
    a = torch.randn(shape, dtype=torch.float64)
    x = torch.linalg.qr(a.mT).Q.mT if wide else torch.linalg.qr(a).Q
    return x.to(dtype), torch.randn(shape, dtype=torch.float64).to(dtype)


def nearly_sparse(n, p, noise):
    """Columns with disjoint supports, plus noise: the degenerate points that L1 leads to."""
    support = torch.arange(n)[:, None] % (3 * p) == torch.arange(p)
    a = torch.randn(n, p, dtype=torch.float64)
    q, r = torch.linalg.qr(torch.where(support, a, noise * a))
    return q * r.diagonal().sign()


def normal_part(x, d):
    x, d = x.double(), d.double()
    product = x.mT @ d if x.shape[-2] >= x.shape[-1] else d @ x.mT
    return torch.linalg.matrix_norm(product + product.mT) / 2


def objective(x, v, step, penalty, d):
    x, v, d = x.double(), v.double(), d.double()
    return float((v * d).sum() + d.square().sum() / (2 * step) + penalty(x + d))


def by_cvxpy(x, v, step, penalty, term=None):
    """The subproblem as it is stated, solved by a general convex solver."""
    x, v = x.double().cpu().numpy(), v.double().cpu().numpy()
    d = cp.Variable(x.shape)
    if term is not None:
        value = term(x + d)
    elif isinstance(penalty, L1):
        value = penalty.mu * cp.sum(cp.abs(x + d))
    else:
        value = penalty.mu * cp.sum(cp.norm(x + d, 2, axis=penalty.dim % 2))
    product = x.T @ d if x.shape[0] >= x.shape[1] else d @ x.T
    tangent = [cp.diag(product) == 0]
    if min(x.shape) > 1:
        tangent.append(cp.upper_tri(product + product.T) == 0)
    cost = cp.sum(cp.multiply(v, d)) + cp.sum_squares(d) / (2 * step) + value
    subproblem = cp.Problem(cp.Minimize(cost), tangent)
    if isinstance(penalty, L21):
        # On second-order cones Clarabel's minimiser is only good to about 1e-5.
        subproblem.solve(solver="SCS", eps=1e-11, max_iters=20000)
    else:
        subproblem.solve(solver="CLARABEL", tol_gap_abs=1e-14, tol_gap_rel=1e-14, tol_feas=1e-14)
    return torch.tensor(d.value)


class Opaque:
    """A built-in penalty that the solver can only treat as a user's."""

    def __init__(self, inner):
        self.inner = inner

    def __call__(self, x):
        return self.inner(x)

    def prox(self, z, step):
        return self.inner.prox(z, step)


class Recorder(TorchDispatchMode):
    """The names of the operations that run, and the shapes that they produce."""

    def __init__(self):
        super().__init__()
        self.names, self.shapes = [], []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.names.append(func.overloadpacket.__name__)
        self.shapes += [a.shape for a in tree_leaves(result) if isinstance(a, torch.Tensor)]
        return result
