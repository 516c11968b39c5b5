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
ROTATION = [rsto.Rotation(name) for name in ("qr", "polar", "cayley", "exp")]
SPHERES = [
    (rsto.Sphere(), (5,)),
    (rsto.Sphere(), (3, 5)),
    (rsto.Sphere(0, 2.0), (4, 3)),
    (rsto.Sphere(None, 1.5), (2, 3, 2)),
    (rsto.Sphere((1, 2, 3), None), (3, 2, 2, 2)),
    (rsto.Sphere((2, 0), 3.0), (2, 3, 4)),
    (rsto.Sphere(1, None), (2, 3, 4)),
]
SHAPES = [(7, 3), (3, 7), (2, 3, 5, 2), (6, 1)]


class Case(NamedTuple):
    manifold: object
    shape: tuple
    dtype: torch.dtype = torch.float64

    def point(self):
        x = self.manifold.random(self.shape, dtype=self.dtype).as_subclass(torch.Tensor)
        return x if self.manifold.name != "Sphere" or self.manifold.radius else x * self.radius

    @property
    def radius(self):
        return getattr(self.manifold, "radius", 1.0) or 1.25

    @property
    def dims(self):
        """The dimensions of one matrix or slice."""
        rank = len(self.shape)
        if self.manifold.name != "Sphere":
            return list(range(rank - self.manifold.ndim, rank))
        dim = range(rank) if self.manifold.dim is None else self.manifold.dim
        return sorted(d % rank for d in ([dim] if isinstance(dim, int) else dim))

    def vector(self, x):
        """A tangent vector of length 1 for each matrix."""
        u = self.manifold.proju(x, torch.randn_like(x))
        return u / self.manifold.norm(x, u, keepdim=True)

    def matrices(self, x):
        """A stack of tall matrices; a sphere's slices are columns, in units of the radius."""
        if self.manifold.name == "Sphere":
            others = [d for d in range(x.ndim) if d not in self.dims]
            x = x.detach().permute(*others, *self.dims).flatten(len(others))
            return x.reshape(-1, x.shape[-1], 1) / self.radius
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
    *(Case(m, shape) for m in ROTATION for shape in [(2, 3, 3), (4, 4)]),
    *(Case(m, shape) for m, shape in SPHERES),
    *(Case(m, shape, torch.complex128) for m, shape in SPHERES[2:5]),
    *(
        Case(m, shape, torch.complex128)
        for m in STIEFEL + GRASSMANN
        for shape in [(5, 2), (2, 2, 5)]
    ),
    *(Case(m, (3, 3), torch.complex128) for m in STIEFEL),
]


def over(condition=lambda case: True):
    cases = [case for case in CASES if condition(case)]
    names = [f"{label(c.manifold)}-{'x'.join(map(str, c.shape))}-{c.dtype}" for c in cases]
    return pytest.mark.parametrize("case", cases, ids=names)


def orthonormality(x):
    """The largest |XᵀX - I| of tall or wide matrices, computed in float64."""
    x = x.detach().to(torch.promote_types(x.dtype, torch.float64))
    x = x if x.shape[-2] >= x.shape[-1] else x.mT
    return torch.linalg.matrix_norm(x.mH @ x - torch.eye(x.shape[-1], device=x.device)).max().item()


def dot(first, second):
    return (first.conj() * second).real.sum()


def is_spd(x):
    x = x.detach().double()
    return torch.equal(x, x.mT) and bool(torch.linalg.eigvalsh(x).min() > 0)


def close(first, second, tolerance=1e-11):
    torch.testing.assert_close(first, second, atol=tolerance, rtol=0)
