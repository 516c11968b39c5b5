"""Every manifold, option and kind of shape, and ways to look at them."""

from typing import NamedTuple

import pytest
import torch

import rsto_torch as rsto

STIEFEL = [rsto.Stiefel(name) for name in ("qr", "polar", "cayley", "exp")]
GRASSMANN = [
    rsto.Grassmann(name, transport)
    for name in ("qr", "polar", "exp")
    for transport in ("projection", "parallel")
]
SPD = [
    rsto.SPD(name, transport)
    for name in ("bounded", "exp", "second_order")
    for transport in ("cholesky", "parallel")
]
SHAPES = [(7, 3), (3, 7), (2, 3, 5, 2), (6, 1)]


class Case(NamedTuple):
    manifold: object
    shape: tuple

    def point(self, dtype=torch.float64):
        return self.manifold.random(self.shape, dtype=dtype).as_subclass(torch.Tensor)

    def vector(self, x):
        """A tangent vector of length 1 for each matrix."""
        u = self.manifold.proju(x, torch.randn_like(x))
        return u / self.manifold.norm(x, u, keepdim=True)

    def matrices(self, x):
        """A stack of tall matrices."""
        x = x.detach().flatten(1) if self.manifold.ndim > 2 else x.detach()
        x = x.reshape(-1, *x.shape[-2:])
        return x if x.shape[1] >= x.shape[2] else x.mT


def label(manifold):
    return f"{manifold.name}-{manifold.retraction}-{manifold.transport}"


def convolution(manifold):
    weight = rsto.constrain(torch.nn.Conv2d(2, 4, (3, 2)), "weight", manifold).weight
    return Case(weight.manifold, tuple(weight.shape))


CASES = [
    *(Case(m, shape) for m in STIEFEL + GRASSMANN for shape in SHAPES),
    *(Case(m, (4, 4)) for m in STIEFEL),
    *(convolution(m) for m in STIEFEL + GRASSMANN),
    *(Case(m, shape) for m in SPD for shape in [(4, 4), (2, 3, 3, 3), (1, 1)]),
]


def over(condition=lambda case: True):
    cases = [case for case in CASES if condition(case)]
    names = [f"{label(c.manifold)}-{'x'.join(map(str, c.shape))}" for c in cases]
    return pytest.mark.parametrize("case", cases, ids=names)


def orthonormality(x):
    """The largest |XᵀX - I| of tall or wide matrices, computed in float64."""
    x = x.detach().double()
    x = x if x.shape[-2] >= x.shape[-1] else x.mT
    return torch.linalg.matrix_norm(x.mT @ x - torch.eye(x.shape[-1], device=x.device)).max().item()


def is_spd(x):
    x = x.detach().double()
    return torch.equal(x, x.mT) and bool(torch.linalg.eigvalsh(x).min() > 0)


def close(first, second, tolerance=1e-11):
    torch.testing.assert_close(first, second, atol=tolerance, rtol=0)
