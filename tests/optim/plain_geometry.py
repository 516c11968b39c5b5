"""Textbook geometry in NumPy, one matrix at a time. It imports nothing from the package."""

import numpy as np
from scipy.linalg import expm


def sym(a):
    return (a + a.T) / 2


def matrix_function(function, a):
    values, vectors = np.linalg.eigh(sym(a))
    return (vectors * function(values)) @ vectors.T


def polar_factor(a):
    left, _, right = np.linalg.svd(a, full_matrices=False)
    return left @ right


def q_factor(a):
    q, r = np.linalg.qr(a)
    return q * np.sign(np.diag(r))


class Flat:
    def project(self, x, u):
        return u

    def gradient(self, x, euclidean):
        return self.project(x, euclidean)

    def retract(self, x, u):
        return x + u

    def transport(self, x, y, u):
        return self.project(y, u)

    def inner(self, x, u, v):
        return np.sum(u * v)

    def entries(self, x, u):
        """The numbers that a preconditioner scales."""
        return u

    def from_entries(self, x, entries):
        return self.project(x, entries)

    def centroid(self, points):
        return np.mean(points, 0)

    def proximal(self, x, v, gamma, prox):
        return prox(x - gamma * v, gamma) - x


class Stiefel(Flat):
    def __init__(self, retraction="qr"):
        self.retraction = retraction

    def project(self, x, u):
        return u - x @ sym(x.T @ u)

    def retract(self, x, u):
        n, p = x.shape
        if self.retraction == "cayley":  # Wen and Yin
            w = (np.eye(n) - x @ x.T / 2) @ u @ x.T
            return np.linalg.solve(np.eye(n) - (w - w.T) / 2, x + (w - w.T) @ x / 2)
        if self.retraction == "exp":  # Edelman, Arias and Smith
            a = x.T @ u
            flow = expm(np.block([[a, -u.T @ u], [np.eye(p), a]]))
            return np.hstack([x, u]) @ flow[:, :p] @ expm(-a)
        return {"qr": q_factor, "polar": polar_factor}[self.retraction](x + u)

    def centroid(self, points):
        return polar_factor(np.mean(points, 0))

    def proximal(self, x, v, gamma, prox):
        """Gradient ascent on the multiplier of the tangency constraint."""
        multiplier = np.zeros((x.shape[1], x.shape[1]))
        for _ in range(20_000):
            zeta = prox(x - gamma * (v - x @ multiplier), gamma) - x
            normal = sym(x.T @ zeta)
            if np.abs(normal).max() < 1e-14:
                return zeta
            multiplier -= normal / gamma
        raise AssertionError("The reference's subproblem did not converge.")


class Grassmann(Flat):
    def __init__(self, retraction="qr", transport="projection"):
        self.retraction, self.parallel = retraction, transport == "parallel"

    def project(self, x, u):
        return u - x @ (x.T @ u)

    def exp(self, x, u):
        left, angles, right = np.linalg.svd(u, full_matrices=False)
        return (x @ right.T * np.cos(angles) + left * np.sin(angles)) @ right

    def log(self, x, y):
        slope = self.project(x, y) @ np.linalg.inv(x.T @ y)
        left, tangents, right = np.linalg.svd(slope, full_matrices=False)
        return left * np.arctan(tangents) @ right

    def retract(self, x, u):
        return self.exp(x, u) if self.retraction == "exp" else Stiefel.retract(self, x, u)

    def transport(self, x, y, u):
        if not self.parallel:
            return self.project(y, u)
        velocity = self.log(x, y)
        left, angles, right = np.linalg.svd(velocity, full_matrices=False)
        moved = u + (left * (np.cos(angles) - 1) - x @ right.T * np.sin(angles)) @ left.T @ u
        return moved @ self.exp(x, velocity).T @ y  # in the basis y

    def centroid(self, points):
        x = points[-1]
        for _ in range(40):
            x = self.retract(x, np.mean([self.log(x, y) for y in points], 0))
        return x


class SPD(Flat):
    def __init__(self, retraction="bounded", transport="cholesky"):
        self.retraction, self.parallel = retraction, transport == "parallel"

    def project(self, x, u):
        return sym(u)

    def gradient(self, x, euclidean):
        return x @ sym(euclidean) @ x

    def inner(self, x, u, v):
        return np.trace(np.linalg.solve(x, u) @ np.linalg.solve(x, v))

    def _congruent(self, function, x, u):
        root, inverse = matrix_function(np.sqrt, x), matrix_function(lambda s: s**-0.5, x)
        return root @ matrix_function(function, inverse @ u @ inverse) @ root

    def retract(self, x, u):
        if self.retraction == "second_order":
            return x + u + u @ np.linalg.solve(x, u) / 2

        def bounded(values):
            half = values / 2 / (1 + np.sum(values**4) / 16) ** 0.25
            return (1 + half + half**2 / 2) ** 2

        return self._congruent(np.exp if self.retraction == "exp" else bounded, x, u)

    def transport(self, x, y, u):
        if not self.parallel:
            return self.from_entries(y, self.entries(x, u))
        e = self._congruent(np.sqrt, x, y) @ np.linalg.inv(x)  # (Y X⁻¹)^(1/2)
        return e @ u @ e.T

    def entries(self, x, u):
        inverse = np.linalg.inv(np.linalg.cholesky(x))
        return inverse @ u @ inverse.T

    def from_entries(self, x, entries):
        return np.linalg.cholesky(x) @ sym(entries) @ np.linalg.cholesky(x).T

    def centroid(self, points):
        x = points[-1]
        for _ in range(40):
            mean = np.mean([self._congruent(np.log, x, y) for y in points], 0)
            x = self._congruent(np.exp, x, mean)
        return x


class Wide:
    """A manifold's transposes. A wide matrix of one row is a point of the sphere."""

    def __init__(self, tall):
        self.tall = tall

    def centroid(self, points):
        return self.tall.centroid([x.T for x in points]).T

    def proximal(self, x, v, gamma, prox):
        return self.tall.proximal(x.T, v.T, gamma, lambda z, step: prox(z.T, step).T).T

    def __getattr__(self, name):
        return lambda *matrices: getattr(self.tall, name)(*(m.T for m in matrices)).T


class Parts(tuple):
    """A point or a vector of a product manifold."""

    def __add__(self, other):
        return Parts(a + b for a, b in zip(self, other, strict=True))

    def __rmul__(self, number):
        return Parts(number * a for a in self)

    def __sub__(self, other):
        return self + -1 * other


class Product:
    def __init__(self, factors):
        self.factors = factors

    def each(self, function, *arguments):
        return Parts(function(*row) for row in zip(self.factors, *arguments, strict=True))

    def norm(self, x, u):
        return float(np.sqrt(sum(self.inner(x, u, u))))

    def __getattr__(self, name):
        return lambda *arguments: self.each(lambda m, *row: getattr(m, name)(*row), *arguments)
