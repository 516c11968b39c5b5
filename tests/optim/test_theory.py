"""The staged methods against loops that read like the papers, on the leading eigenvector."""

import math

import pytest
import torch

import rsto_torch as rsto
from benchmarks.papers import recipes
from rsto_torch.optim import theory
from rsto_torch.optim.output import UniformIterate
from rsto_torch.optim.sampler import AdaptiveBatchSampler
from rsto_torch.optim.schedulers import follow_stages
from rsto_torch.optim.theory import Stage
from tests.devices import placed

N, L, TAU, GAP, SIGMA = 40, 2.0, 0.05, 0.7, 0.8
DATA = placed(recipes.gaussian_samples(N, 5))
START = torch.full((5, 1), 5**-0.5, dtype=torch.float64)


def draw(size, generator):
    return DATA if size >= N else DATA[torch.randint(N, (size,), generator=generator)]


def drawn_index(stage, steps):
    optimizer = torch.optim.SGD([torch.zeros(1)])
    output = UniformIterate(optimizer, seed=f"0/{stage}")
    for _ in range(steps):
        optimizer.step()
    return output.index - 1


class Reference:
    """Algorithm 1 of either paper. ``small`` gives a batch's size from the last move's length."""

    def __init__(self):
        self.x, self.moved, self.stage = START, 0.0, 0
        self.small, self.large = torch.Generator().manual_seed(1), torch.Generator().manual_seed(2)

    def project(self, x, vector):
        return vector - x * (x * vector).sum()

    def gradient(self, x, batch):
        return self.project(x, -2 * batch.T @ batch @ x / len(batch))

    def run(self, steps, period, large, small, length, uniform=True):
        iterates, previous = [], None
        for k in range(math.ceil(steps - 1e-9)):
            x, batch = self.x, draw(max(1, math.ceil(small(self.moved))), self.small)
            if k % math.ceil(period) == 0:
                v = self.gradient(x, draw(math.ceil(large), self.large))
            else:
                v = self.gradient(x, batch) - self.project(x, self.gradient(previous, batch) - v)
            previous, self.moved = x, length(v.norm().item())
            self.x = x * math.cos(self.moved) - v / v.norm() * math.sin(self.moved)
            iterates.append(self.x)
        if uniform:
            self.x = iterates[drawn_index(self.stage, len(iterates))]
        self.stage += 1
        return self.x


def library(stages, **options):
    x = rsto.StiefelParameter(START.clone(), retraction="exp")
    optimizer = rsto.RSPIDER([x], 9.0, period=1, **options)
    small, large = torch.Generator().manual_seed(1), torch.Generator().manual_seed(2)
    rows = iter(AdaptiveBatchSampler(optimizer, N, 10**6, generator=small))

    def backward(batch):
        (-(batch @ x).square().mean()).backward()

    for stage in follow_stages(optimizer, stages):
        batch = draw(stage.batch_size, small) if stage.batch_size else DATA[next(rows)]
        optimizer.step(
            lambda: backward(batch), full_closure=lambda: backward(draw(stage.refresh_size, large))
        )
    return x.detach()


def same(actual, expected):
    assert (expected - START).norm() > 0.01
    torch.testing.assert_close(actual, expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("samples", [N, None])
def test_zhou_spider(samples):
    epsilon, n0, sigma = 0.9, 2, 1.3
    size = 16 * sigma**2 / epsilon**2
    root = math.sqrt(size) if samples else sigma / epsilon
    expected = Reference().run(
        14 * L * n0 * GAP / epsilon**2,
        n0 * root,
        size,
        lambda moved: 4 * root / n0,
        lambda norm: min(epsilon / (2 * L * n0), norm / (4 * L * n0)),
    )
    stage = theory.zhou_spider(samples, L, epsilon, GAP, sigma, n0)
    same(library([stage], normalize=True), expected)


def test_zhou_gd_spider():
    reference, epsilon = Reference(), math.sqrt(GAP) / (2 * math.sqrt(TAU))
    for t in range(3):
        size = min(N, 22 * SIGMA**2 / epsilon**2)
        steps = 72 * L * GAP / 4**t / epsilon**2
        reference.run(steps, size**0.5, size, lambda _: 2 * size**0.5, lambda v: v / (2 * L))
        epsilon /= 2
    same(library(theory.zhou_gd_spider(N, L, TAU, GAP, SIGMA, 3)), reference.x)


def nonconvex(reference, epsilon, gap, period, large):
    return reference.run(
        4 * gap * L / epsilon**2,
        period,
        large,
        lambda moved: period * L**2 * moved**2 / (2 * epsilon**2),
        lambda norm: norm / (2 * L),
    )


def test_zhang_spider():
    same(library([theory.zhang_spider(N, L, 0.3, GAP)]), nonconvex(Reference(), 0.3, GAP, 7, N))
    online = nonconvex(Reference(), 0.3, GAP, 4, 2 * SIGMA**2 / 0.3**2)
    same(library([theory.zhang_spider(None, L, 0.3, GAP, SIGMA)]), online)


def test_zhang_gd1():
    reference = Reference()
    for t in range(1, 7):
        nonconvex(reference, math.sqrt(GAP / (2**t * 10 * TAU)), GAP / 2 ** (t - 1), 7, N)
    same(library(theory.zhang_gd1(N, L, TAU, GAP, 6)), reference.x)


def test_zhang_gd2():
    reference, tau = Reference(), 0.5
    period, delta = math.ceil(4 * L * tau * math.log(4)), GAP / (4 * tau)
    for _ in range(4):
        size = lambda moved: period * L**2 * moved**2 / delta  # noqa: E731
        reference.run(period, period, N, size, lambda norm: norm / (2 * L), uniform=False)
        delta /= 2
    same(library(theory.zhang_gd2(N, L, tau, GAP, 4)), reference.x)


def test_wangs_settings():
    assert theory.wang_prox_sgd(3, 0.5) == pytest.approx({"lr": 1 / 6, "gamma": 1 / 3})
    stage = theory.wang_spiderboost(400, 2, 0.1)
    assert stage == Stage(0.1, 20, 100, 400, batch_size=20, gamma=0.4)
    online = theory.wang_spiderboost(None, 2, 0.1, theta=10 / math.sqrt(2))
    assert (online.lr, online.period, online.refresh_size) == (pytest.approx(0.04), 10, 100)
    optimizer = rsto.RProxSPB([rsto.StiefelParameter(START)], 1.0, prox=rsto.L1(0.1))
    next(follow_stages(optimizer, [stage]))
    group = optimizer.param_groups[0]
    assert (group["lr"], group["gamma"], optimizer.period) == (0.1, 0.4, 20)


def start(kind, stage, *lr):
    next(follow_stages(kind([rsto.StiefelParameter(START)], *lr), [stage]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.zhang_spider(None, 1, 1, 1), "sigma"),
        (lambda: theory.zhang_gd2(9, 1, -1, 1, 1), "dominance must be positive"),
        (lambda: theory.zhou_spider(9, 1, 0, 1, 1), "epsilon must be positive"),
        (lambda: theory.wang_prox_sgd(1, 1), "eta"),
        (lambda: start(rsto.RSGD, Stage(1, 1, 1, 1), 1), "no refreshes"),
        (lambda: start(rsto.RSPIDER, Stage(1, 1, 1, 1)), "auto"),
        (lambda: start(rsto.RSPIDER, Stage(1, 1, 1, 1, epsilon=1), 1), "normalize=True"),
        (lambda: start(rsto.RSVRG, Stage(1, 1, 1, 1, batch_scale=1), 1), "adapts the batch"),
    ],
)
def test_settings_that_cannot_apply_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
