"""One small finite sum over several parameters, for the package and for the references."""

import numpy as np
import torch

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.optim import plain_geometry as plain

BATCHES = 5


def stiefel(shape, retraction="qr"):
    tall = plain.Stiefel(retraction)
    return shape, rsto.Stiefel(retraction), tall if shape[0] >= shape[1] else plain.Wide(tall)


def grassmann(shape, *options):
    tall = plain.Grassmann(*options)
    return shape, rsto.Grassmann(*options), tall if shape[0] >= shape[1] else plain.Wide(tall)


def spd(*options):
    return (3, 3), rsto.SPD(*options), plain.SPD(*options)


FLAT = (4, 2), None, plain.Flat()
SPHERE = (1, 5), geoopt.Sphere(), plain.Wide(plain.Stiefel())
# Equal neighbours share a stack, while the references take one matrix at a time.
FACTORS = {
    "default": [*[stiefel((6, 3)), grassmann((7, 2)), spd()] * 2, stiefel((2, 5)), FLAT, SPHERE],
    "exact": [
        *[stiefel((6, 3), "exp"), grassmann((7, 2), "exp", "parallel")],
        *[grassmann((2, 6), "exp", "parallel"), spd("exp", "parallel"), FLAT],
    ],
    "other": [
        *[stiefel((6, 3), "polar"), stiefel((4, 4), "cayley"), stiefel((2, 5), "cayley")],
        *[grassmann((7, 2), "polar"), grassmann((7, 2), "qr", "parallel")],
        *[spd("second_order", "parallel"), spd("exp", "cholesky")],
    ],
    "sparse": [stiefel((8, 3)), stiefel((8, 3)), stiefel((2, 7), "polar"), FLAT, SPHERE],
    "rows": [stiefel((8, 3)), stiefel((8, 3)), FLAT],
}


class Problem:
    """Each term is tr(XᵀA X N) / 2 + tr(BᵀX), less log det X for an SPD matrix."""

    def __init__(self, name, weight_decay=0.0):
        shapes, manifolds, factors = zip(*FACTORS[name], strict=True)
        self.M, self.weight_decay = plain.Product(factors), weight_decay
        self.params, self.terms = [], []
        rng = np.random.default_rng(0)
        for shape, manifold in zip(shapes, manifolds, strict=True):
            start = torch.tensor(rng.normal(size=shape))
            if isinstance(manifold, rsto.SPD):
                start = start @ start.T / 3 + torch.eye(3) / 2
            self.params.append(
                torch.nn.Parameter(start)
                if manifold is None
                else rsto.ManifoldParameter(start, manifold, project=True)
            )
            self.terms.append([self._term(rng, shape, manifold) for _ in range(BATCHES)])
        self.start = self.point()

    @staticmethod
    def _term(rng, shape, manifold):
        """The Euclidean gradient of one batch's loss."""
        a, n = (rng.normal(size=(size, 8)) for size in shape)
        a, n, b = a @ a.T / 8, n @ n.T / 8, rng.normal(size=shape) / 2
        if isinstance(manifold, rsto.Grassmann):
            return (lambda x: a @ x) if shape[0] > shape[1] else (lambda x: x @ n)
        if isinstance(manifold, rsto.SPD):
            return lambda x: a + b / 4 - np.linalg.inv(x)
        return lambda x: a @ x @ n + b

    def point(self):
        return plain.Parts(p.detach().cpu().numpy().copy() for p in self.params)

    def euclidean(self, x, t):
        batches = range(BATCHES) if t is None else [t % BATCHES]
        return plain.Parts(
            sum(terms[i](part) for i in batches) / len(batches)
            for terms, part in zip(self.terms, x, strict=True)
        )

    def gradient(self, x, t=None):
        return self.M.gradient(x, self.euclidean(x, t) + self.weight_decay * x)

    def closure(self, t=None):
        def closure():
            gradients = [torch.tensor(g) for g in self.euclidean(self.point(), t)]
            torch.autograd.backward(self.params, gradients)

        return closure

    def distance(self, x):
        return max(np.abs(a - b).max() for a, b in zip(self.point(), x, strict=True))

    def follow(self, optimizer, iterates, steps=9):
        for t, x in zip(range(1, steps + 1), iterates, strict=False):
            optimizer.step(self.closure(t))
            assert self.distance(x) < 1e-10, f"step {t}"
        assert self.distance(self.start) > 1e-2
