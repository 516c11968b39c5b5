"""The papers' algorithm boxes. Each yields x_1, x_2, ...; step t, from 1, uses batch t.

``f.gradient(x, t)`` is the Riemannian gradient on batch t, and ``f.gradient(x)`` the full one.
``step(x, v, eta, t)`` stands for the line x = R(-eta v), so that a rule can take its place.
"""

import math
from itertools import count

import numpy as np

from tests.optim.plain_geometry import Flat, Parts, polar_factor


def descend(f):
    return lambda x, v, eta, t: f.M.retract(x, -eta * v)


def clipped(f, limit):
    return lambda x, v, eta, t: f.M.retract(x, -eta * min(1, limit / f.M.norm(x, v)) * v)


def normalized(f, epsilon=None):
    """Zhou et al., with eta = epsilon / (2 Theta n0)."""

    def step(x, v, eta, t):
        norm = f.M.norm(x, v)
        if epsilon is not None:
            theta_n0 = epsilon / (2 * eta)
            eta = min(epsilon / (2 * theta_n0), norm / (4 * theta_n0))
        return f.M.retract(x, -eta / norm * v)

    return step


def soft_threshold(mu):
    return lambda z, step: np.sign(z) * np.maximum(np.abs(z) - step * mu, 0)


def row_threshold(mu):
    def prox(z, step):
        norms = np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-300)
        return z * np.maximum(1 - step * mu / norms, 0)

    return prox


def proximal(f, prox, gamma=None):
    """Wang, Ma and Xue: x = R(eta zeta), where the paper's eta is our step over gamma."""

    def step(x, v, lr, t):
        zeta = f.M.each(lambda m, x, v: m.proximal(x, v, gamma or lr, prox), x, v)
        return f.M.retract(x, lr / (gamma or lr) * zeta)

    return step


def larger(g, v, bounded):
    """What a rule squares: the batch's gradient, or a variance-reduced estimate where larger."""
    return np.maximum(np.abs(g), np.abs(v)) if bounded else g


def adam_proximal(f, prox, beta, bounded):
    """The subproblem at each matrix's own step, lr over its root mean square gradient."""
    squares = [0.0] * len(f.start)

    def step(x, v, lr, t):
        moves = []
        for i, (m, g) in enumerate(zip(f.M.factors, f.gradient(x, t), strict=True)):
            squares[i] = beta * squares[i] + (1 - beta) * np.mean(larger(g, v[i], bounded) ** 2)
            gamma = lr / (math.sqrt(squares[i] / (1 - beta**t)) + 1e-8)
            moves.append(m.proximal(x[i], v[i], gamma, prox))
        return f.M.retract(x, moves)

    return step


def rmsprop(f, beta, bias_correction=False, bounded=False):
    """Han and Gao's cRMSProp: the squares stay in the ambient space."""
    squares = 0 * f.start

    def step(x, v, eta, t):
        nonlocal squares
        both = zip(f.M.entries(x, f.gradient(x, t)), f.M.entries(x, v), strict=True)
        new = Parts(larger(g, u, bounded) ** 2 for g, u in both)
        squares = beta * squares + (1 - beta) * new
        bias = 1 - beta**t if bias_correction else 1
        pairs = zip(f.M.entries(x, v), squares, strict=True)
        scaled = [u / (np.sqrt(s / bias) + 1e-8) for u, s in pairs]
        return f.M.retract(x, -eta * f.M.from_entries(x, scaled))

    return step


def rasa(f, beta, sides, bounded=False):
    rows, columns, top_rows, top_columns = ([0.0] * len(f.start) for _ in range(4))

    def step(x, v, eta, t):
        scaled = list(f.M.entries(x, v))
        for i, g in enumerate(f.M.entries(x, f.gradient(x, t))):
            g = larger(g, scaled[i], bounded)
            n, r = g.shape
            rows[i] = beta * rows[i] + (1 - beta) * np.diag(g @ g.T) / r
            columns[i] = beta * columns[i] + (1 - beta) * np.diag(g.T @ g) / n
            top_rows[i] = np.maximum(top_rows[i], rows[i])
            top_columns[i] = np.maximum(top_columns[i], columns[i])
            if "L" in sides:
                scaled[i] = np.diag((top_rows[i] + 1e-8) ** -0.25) @ scaled[i]
            if "R" in sides:
                scaled[i] = scaled[i] @ np.diag((top_columns[i] + 1e-8) ** -0.25)
        return f.M.retract(x, -eta * f.M.from_entries(x, scaled))

    return step


def quintic(a):
    """Five rounds of Jordan et al.'s polynomial, on the singular values."""
    left, s, right = np.linalg.svd(a / np.linalg.norm(a), full_matrices=False)
    for _ in range(5):
        s = 3.4445 * s - 4.7750 * s**3 + 2.0315 * s**5
    return left * s @ right


def orthogonal(f, factor=polar_factor):
    def step(x, v, eta, t):
        return f.M.retract(x, -eta * f.M.from_entries(x, map(factor, f.M.entries(x, v))))

    return step


def rsgd(f, step, eta, momentum=0.0, dampening=0.0, nesterov=False):
    x = previous = f.start
    m = None
    for t in count(1):
        g = f.gradient(x, t)
        m = g if m is None else momentum * f.M.transport(previous, x, m) + (1 - dampening) * g
        previous, x = x, step(x, g + momentum * m if nesterov else m, eta, t)
        yield x


def ramsgrad(f, alpha, b1, b2, amsgrad):
    """Bécigneul and Ganea, with Adam's bias correction. Each real entry is a factor of its own."""
    x, tau = f.start, 0 * f.start
    v = top = Parts([0.0] * len(x))
    for t in count(1):
        g = f.gradient(x, t)
        m = b1 * tau + (1 - b1) * g
        squares = f.M.each(lambda M, x, g: g**2 if type(M) is Flat else M.inner(x, g, g), x, g)
        v = b2 * v + (1 - b2) * squares
        top = Parts(map(np.maximum, top, v)) if amsgrad else v
        move = Parts(a / (np.sqrt(b / (1 - b2**t)) + 1e-8) for a, b in zip(m, top, strict=True))
        y = f.M.retract(x, -alpha / (1 - b1**t) * move)
        x, tau = y, f.M.transport(x, y, m)
        yield x


def rsrm(f, step, eta, rho=0.1, powers=(1 / 3, 2 / 3), large_first=False, c=1.0, one_pass=False):
    """Han and Gao, Algorithm 1, which has c = 1."""
    x = f.start
    d = f.gradient(x) if large_first else f.gradient(x, 1)
    for t in count(1):
        y = step(x, d, eta / t ** powers[0], t)
        yield y
        r = rho / (t + 1) ** powers[1]
        new, old = f.gradient(y, t + 1), f.gradient(x, t if one_pass else t + 1)
        if c == 1:
            d = new + (1 - r) * f.M.transport(x, y, d - old)
        else:
            change = new - f.M.transport(x, y, old)
            d = r * new + (1 - r) * (f.M.transport(x, y, d) + c * change)
        x = y


def last(iterates):
    return iterates[-1]


def rsvrg(f, step, alpha, m, choose=last, plus=False, c=1.0):
    """Sato, Kasai and Mishra, Algorithm 1, which has c = 1. ``choose`` is their option."""
    snapshot, clock = f.start, count(1)
    for s in count(1):
        full, w, iterates = f.gradient(snapshot), snapshot, []
        for k in range(m):
            t = next(clock)
            xi = f.gradient(w, t)
            if not (plus and s == 1):
                weight = c if k else 1  # a refresh uses the full gradient
                xi = xi - weight * f.M.transport(snapshot, w, f.gradient(snapshot, t) - full)
            w = step(w, xi, alpha, t)
            iterates.append(w)
            yield w
        snapshot = choose(iterates)


def rspider(f, step, eta, p, gamma=0.0, c=1.0, estimates=None):
    """Algorithm 1 of Zhang et al. and of Zhou et al., and Algorithm 2 of Wang et al.

    With gamma above 0 an epoch also ends once |v| < gamma |v_0|: R-SRG+.
    """
    x = previous = f.start
    clock = count(1)
    while True:
        v = f.gradient(x)
        first = f.M.norm(x, v)
        for k in range(p):
            t = next(clock)
            if k:
                v = f.gradient(x, t) - c * f.M.transport(previous, x, f.gradient(previous, t) - v)
            norm = f.M.norm(x, v)
            if estimates is not None:
                estimates.append(norm)
            previous, x = x, step(x, v, eta, t)
            yield x
            if norm < gamma * first:
                break
