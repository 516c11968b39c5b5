"""Every optimizer's iterates equal those of its paper's algorithm, to 1e-10."""

import math

import numpy as np
import pytest

import rsto_torch as rsto
from tests.optim import plain_methods as plain
from tests.optim.plain_geometry import Product, polar_factor
from tests.optim.problem import Problem

LR, PERIOD = 0.1, 4


@pytest.fixture(params=["default", "exact", "other"])
def f(request):
    return Problem(request.param)


def refreshing(cls, f, lr=LR, params=None, period=PERIOD, **options):
    return cls(params or f.params, lr, period=period, full_closure=f.closure(), **options)


def build(name, f, step, params=None, **options):
    """An optimizer, and the reference for its estimator."""
    params = params or f.params
    if name == "RSGD":
        return rsto.RSGD(params, LR, momentum=0.5, **options), plain.rsgd(f, step, LR, 0.5)
    if name == "RProxSGD":
        return rsto.RProxSGD(params, LR, **options), plain.rsgd(f, step, LR)
    if name == "RSRM":
        return rsto.RSRM(params, LR, **options), plain.rsrm(f, step, LR)
    reference = plain.rsvrg if name == "RSVRG" else plain.rspider
    optimizer = refreshing(getattr(rsto, name), f, params=params, **options)
    return optimizer, reference(f, step, LR, PERIOD)


SMOOTH = ["RSGD", "RSRM", "RSVRG", "RSPIDER"]
PROXIMAL = ["RProxSGD", "RProxSPB", "RSVRG", "RSRM", "RSPIDER"]


@pytest.mark.parametrize("name", [*SMOOTH, "RProxSGD", "RProxSPB"])
def test_the_papers_methods(f, name):
    f.follow(*build(name, f, plain.descend(f)), steps=13)


@pytest.mark.parametrize(
    "options",
    [{}, dict(momentum=0.999, dampening=0.999), dict(momentum=0.8, nesterov=True)],
    ids=["RSGD", "cSGD-M", "Nesterov"],
)
def test_momentum(f, options):
    f.follow(rsto.RSGD(f.params, LR, **options), plain.rsgd(f, plain.descend(f), LR, **options))


def test_crmsprop(f):
    optimizer = rsto.RSGD(
        f.params, 0.02, precondition="adam", betas=(0, 0.9), bias_correction=False
    )
    f.follow(optimizer, plain.rsgd(f, plain.rmsprop(f, 0.9), 0.02))


@pytest.mark.parametrize("amsgrad", [False, True])
def test_adam_and_ramsgrad(f, amsgrad):
    optimizer = rsto.RiemannianAdam(f.params, LR, betas=(0.9, 0.6), amsgrad=amsgrad)
    f.follow(optimizer, plain.ramsgrad(f, LR, 0.9, 0.6, amsgrad))


@pytest.mark.parametrize("sides", ["L", "R", "LR"])
def test_rasa(f, sides):
    optimizer = rsto.RASA(f.params, 0.05, beta=0.7, sides=sides)
    f.follow(optimizer, plain.rsgd(f, plain.rasa(f, 0.7, sides), 0.05))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dict(rho=0.7, lr_power=0.5, rho_power=0.2), dict(rho=0.7, powers=(0.5, 0.2))),
        (dict(correction=0.3), dict(c=0.3)),
        (dict(correction=0), dict(c=0)),
        (dict(one_pass=True, correction=0.1), dict(one_pass=True, c=0.1)),
        (dict(one_pass=True, correction=0), dict(one_pass=True, c=0)),
        (dict(one_pass=True, correction=1), dict(one_pass=True)),
        (dict(one_pass=True), dict(one_pass=True, c=0.1, powers=(1 / 3, 0))),
    ],
    ids=str,
)
def test_rsrm_options(f, ours, theirs):
    f.follow(rsto.RSRM(f.params, LR, **ours), plain.rsrm(f, plain.descend(f), LR, **theirs))


def test_rsrm_large_first_batch(f):
    optimizer = rsto.RSRM(f.params, LR, full_closure=f.closure())
    f.follow(optimizer, plain.rsrm(f, plain.descend(f), LR, large_first=True))
    assert optimizer.full_closure_calls == 1


@pytest.mark.parametrize("plus", [False, True])
def test_rsvrg_centroid(f, plus):
    optimizer = refreshing(rsto.RSVRG, f, snapshot="centroid", sgd_first_period=plus)

    def centroid(iterates):
        return f.M.centroid(zip(*iterates, strict=True))

    f.follow(optimizer, plain.rsvrg(f, plain.descend(f), LR, PERIOD, centroid, plus))


def test_rsvrg_random_snapshot_is_any_iterate_of_the_period():
    f, full_points, drawn = Problem("exact"), [], []

    def full_closure():
        full_points.append(f.point())
        f.closure()()

    def choose(iterates):
        gaps = [np.abs(w[0] - full_points[-1][0]).max() for w in iterates]
        drawn.append(int(np.argmin(gaps)))
        return iterates[drawn[-1]]

    optimizer = rsto.RSVRG(f.params, 0.02, period=3, full_closure=full_closure, snapshot="random")
    iterates = plain.rsvrg(f, plain.descend(f), 0.02, 3, choose)
    for t in range(1, 50):
        optimizer.step(f.closure(t))
        assert f.distance(next(iterates)) < 1e-10
    assert set(drawn) == {0, 1, 2}


def test_rsvrg_plus(f):
    optimizer = refreshing(rsto.RSVRG, f, sgd_first_period=True)
    f.follow(optimizer, plain.rsvrg(f, plain.descend(f), LR, PERIOD, plus=True))
    assert optimizer.full_closure_calls == 2


@pytest.mark.parametrize(
    ("cls", "reference"), [(rsto.RSVRG, plain.rsvrg), (rsto.RSPIDER, plain.rspider)]
)
def test_partial_correction(f, cls, reference):
    f.follow(refreshing(cls, f, correction=0.4), reference(f, plain.descend(f), LR, PERIOD, c=0.4))


def test_rspider_normalized(f):
    optimizer = refreshing(rsto.RSPIDER, f, normalize=True)
    f.follow(optimizer, plain.rspider(f, plain.normalized(f), LR, PERIOD))


def test_rspider_epsilon_rule(f):
    norms, epsilon = [], 0.4 * f.M.norm(f.start, f.gradient(f.start))
    optimizer = refreshing(rsto.RSPIDER, f, 0.3, normalize=True, epsilon=epsilon)
    step = plain.normalized(f, epsilon)
    f.follow(optimizer, plain.rspider(f, step, 0.3, PERIOD, estimates=norms))
    assert min(norms) < 2 * epsilon < max(norms)


def test_rsrg_plus(f):
    optimizer = refreshing(rsto.RSPIDER, f, period=50, restart_ratio=0.85)
    f.follow(optimizer, plain.rspider(f, plain.descend(f), LR, 50, gamma=0.85), steps=20)
    assert 1 < optimizer.full_closure_calls < 10


def test_wanted_batch_size(f):
    optimizer, norms = refreshing(rsto.RSPIDER, f, batch_scale=1e5), []
    assert optimizer.wanted_batch_size == 1
    iterates = plain.rspider(f, plain.descend(f), LR, PERIOD, estimates=norms)
    for t in range(1, 7):
        optimizer.step(f.closure(t))
        next(iterates)
        assert optimizer.wanted_batch_size == math.ceil(1e5 * (LR * norms[-1]) ** 2)


@pytest.mark.parametrize("name", PROXIMAL)
@pytest.mark.parametrize("gamma", [None, 0.25])
@pytest.mark.parametrize("penalty", ["L1", "L21"])
def test_proximal_methods(name, gamma, penalty):
    f = Problem("sparse" if penalty == "L1" else "rows")
    prox = plain.soft_threshold(0.3) if penalty == "L1" else plain.row_threshold(0.6)
    ours = rsto.L1(0.3) if penalty == "L1" else rsto.L21(0.6)
    f.follow(*build(name, f, plain.proximal(f, prox, gamma), prox=ours, gamma=gamma), steps=6)


@pytest.mark.parametrize("name", PROXIMAL)
def test_proximal_methods_with_adam_scaling(name):
    f = Problem("sparse")
    step = plain.adam_proximal(f, plain.soft_threshold(0.2), 0.999, bounded=name != "RProxSGD")
    f.follow(*build(name, f, step, prox=rsto.L1(0.2), precondition="adam"), steps=6)


@pytest.mark.parametrize("name", SMOOTH)
def test_weight_decay_joins_every_gradient(name):
    f = Problem("default", weight_decay=0.3)
    f.follow(*build(name, f, plain.descend(f), weight_decay=0.3))


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("limit", [2.0, 100.0])
def test_clipping_takes_the_joint_norm_and_spares_the_memory(name, limit):
    f = Problem("default")
    assert 2 < f.M.norm(f.start, f.gradient(f.start)) < 50
    f.follow(*build(name, f, plain.clipped(f, limit), max_grad_norm=limit))


RULES = {
    "adam": lambda f, bounded: plain.rmsprop(f, 0.999, True, bounded),
    "rasa": lambda f, bounded: plain.rasa(f, 0.99, "LR", bounded),
    "orthogonal": lambda f, _: plain.orthogonal(f, plain.quintic),
}


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("rule", RULES)
def test_every_estimator_with_every_rule(name, rule):
    f = Problem("default")
    f.follow(*build(name, f, RULES[rule](f, name != "RSGD"), precondition=rule), steps=6)


def test_the_orthogonal_rule_is_near_the_polar_factor():
    f = Problem("default")
    factors = map(polar_factor, f.M.entries(f.start, f.gradient(f.start, 1)))
    rsto.RSGD(f.params, 1e-6, precondition="orthogonal").step(f.closure(1))
    moves = f.M.entries(f.start, 1e6 * (f.start - f.point()))
    exact = f.M.entries(f.start, f.M.from_entries(f.start, factors))
    for move, wanted in zip(moves, exact, strict=True):
        assert np.linalg.norm(move - wanted) < 0.33 * np.linalg.norm(wanted)


@pytest.mark.parametrize("name", ["RSRM", "RSVRG", "RSPIDER"])
def test_groups_with_rules_of_their_own(name):
    f = Problem("sparse")

    class Part:
        """The problem, as one group sees it."""

        def __init__(self, part):
            self.M, self.start = Product(f.M.factors[part]), type(f.start)(f.start[part])
            self.gradient = lambda x, t: f.gradient(current[0], t)[part]

    parts, current = [slice(0, 1), slice(1, 3), slice(3, 5)], [None]
    steps = [
        plain.proximal(Part(parts[0]), plain.soft_threshold(0.3)),
        plain.rmsprop(Part(parts[1]), 0.999, bias_correction=True, bounded=True),
        plain.descend(Part(parts[2])),
    ]

    def step(x, v, eta, t):
        current[0], cls = x, type(x)
        rows = zip(steps, parts, [1, 0.25, 2], strict=True)
        return cls(y for s, p, c in rows for y in s(cls(x[p]), cls(v[p]), c * eta, t))

    groups = [
        dict(params=f.params[parts[0]], prox=rsto.L1(0.3)),
        dict(params=f.params[parts[1]], precondition="adam", lr=0.25 * LR),
        dict(params=f.params[parts[2]], lr=2 * LR),
    ]
    f.follow(*build(name, f, step, params=groups))
