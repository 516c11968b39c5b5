"""The losses that people fit, on raw columns. SciPy judges each answer on standardised ones."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.solve_trials.draws import (
    Random,
    Trial,
    array,
    correlated,
    dtypes,
    raw,
    shifts,
)

#: From the inputs, the targets and the parameters.
Loss = Callable[..., Tensor]
#: From the columns' means and spreads, and the parameters, to those for standardised columns.
Standardise = Callable[..., Sequence[np.ndarray]]


class Fit(nn.Module):
    """A loss and its parameters."""

    def __init__(self, loss: Loss, start: Sequence[Any], dtype: torch.dtype) -> None:
        super().__init__()
        self.loss = loss
        self.values = nn.ParameterList(torch.tensor(value, dtype=dtype) for value in start)

    def forward(self, batch: Any) -> Tensor:
        """The mean loss."""
        return self.loss(*batch, *self.values)


def _trial(
    random: Random,
    loss: Loss,
    data: tuple[np.ndarray, np.ndarray],
    start: Sequence[Any],
    truth: Sequence[Any],
    standardise: Standardise,
    symmetries: int | None = None,
) -> Trial:
    """The error is the share of the loss that SciPy can still gain.

    SciPy starts near the answer. On a plateau it would stay there too. So it also starts from the
    ``truth``, which is for standardised columns, if the Hessian has more null directions than the
    loss has ``symmetries``. A convex loss has None, and SciPy always does.
    """
    dtype, stored = dtypes(random)
    x, y = (part.astype(stored) if part.dtype.kind == "f" else part for part in data)
    problem, exact = Fit(loss, start, dtype), x.astype(np.float64)
    mean, spread = exact.mean(0), exact.std(0)
    batch = [torch.tensor((exact - mean) / spread), torch.tensor(y)]
    batch = [part.double() if part.is_floating_point() else part for part in batch]

    def cost(flat: Tensor) -> Tensor:
        parts = flat.split([p.numel() for p in problem.values])
        return loss(*batch, *map(Tensor.view_as, parts, problem.values))

    def with_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value = cost(point := torch.tensor(flat, requires_grad=True))
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    def error() -> float:
        answer = standardise(mean, spread, *map(array, problem.values))
        answer, usual = (np.concatenate(list(map(np.ravel, each))) for each in (answer, truth))
        hessian = torch.autograd.functional.hessian(cost, torch.tensor(answer)).nan_to_num()
        curvatures = torch.linalg.eigvalsh(hessian)
        starts = [answer * (1 + 1e-4 * random.standard_normal(len(answer)))]
        if symmetries is None or curvatures[symmetries] <= 1e-13 * max(curvatures[-1], 1):
            starts.append(usual)
        ends = (scipy.optimize.minimize(with_gradient, each, jac=True, tol=1e-9) for each in starts)
        least = min(end.fun for end in ends)
        return max(with_gradient(answer)[0] - least, 0) / max(abs(least), 1e-3)

    return Trial(problem, (x, y), error)


def _layer(random: Random, inputs: int, outputs: int) -> list[np.ndarray]:
    """A weight and a bias, as ``nn.Linear`` draws them."""
    return [random.uniform(-1, 1, shape) / inputs**0.5 for shape in ((outputs, inputs), outputs)]


def _first_layer(mean: Any, spread: Any, weight: Any, bias: Any, *rest: Any) -> list[np.ndarray]:
    return [weight * spread, bias + weight @ mean, *rest]


def _linear(random: Random, outputs: int) -> tuple[np.ndarray, np.ndarray, Any, Any]:
    """Raw inputs, a true layer's outputs, a start, and that layer."""
    columns = random.integers(1, 9)
    z = correlated(random, random.integers(150, 500), columns)
    weight, bias = truth = [2 * part for part in _layer(random, columns, outputs)]
    return raw(random, z), z @ weight.T + bias, _layer(random, columns, outputs), truth


def logistic(random: Random) -> Trial:
    """Half the time with a sigmoid before the loss, which is then capped and saturates sooner."""
    (x, logits, start, truth), capped = _linear(random, 1), random.random() < 0.5

    def loss(x: Tensor, y: Tensor, *layer: Tensor) -> Tensor:
        logits = functional.linear(x, *layer)
        if capped:
            return functional.binary_cross_entropy(logits.sigmoid(), y)
        return functional.binary_cross_entropy_with_logits(logits, y)

    y = (logits > random.logistic(size=logits.shape)).astype(float)
    return _trial(random, loss, (x, y), start, truth, _first_layer)


def softmax(random: Random) -> Trial:
    """Three or four classes. A shift of all their weights changes nothing."""
    x, logits, start, truth = _linear(random, random.integers(3, 5))

    def loss(x: Tensor, y: Tensor, *layer: Tensor) -> Tensor:
        return functional.cross_entropy(functional.linear(x, *layer), y)

    y = (logits + random.gumbel(size=logits.shape)).argmax(1)
    return _trial(random, loss, (x, y), start, truth, _first_layer)


#: Each with its symmetries, or None if it is convex.
_ROBUST = (
    (lambda error: functional.huber_loss(error, 0 * error.detach(), reduction="none"), None),
    (lambda error: (1 + error.square()).sqrt(), None),
    (lambda error: error.square().log1p(), 0),
    (lambda error: 1 - (-error.square() / 8).exp(), 0),
)


def robust(random: Random) -> Trial:
    """Regression with outliers, under Huber's loss, a smooth one like it, Cauchy's or Welsch's."""
    (x, y, start, truth), (price, symmetries) = _linear(random, 1), _ROBUST[random.integers(4)]
    y = y + random.standard_t(2, y.shape) / 2 + (level := shifts(random, 1))

    def loss(x: Tensor, y: Tensor, *layer: Tensor) -> Tensor:
        return price(functional.linear(x, *layer) - y).mean()

    truth = truth[0], truth[1] + level
    return _trial(random, loss, (x, y), start, truth, _first_layer, symmetries)


_CURVES = (torch.sigmoid, lambda t: (-t.square() / 2).exp(), lambda t: 1 / (1 + t.square()))


def curve(random: Random) -> Trial:
    """A logistic curve or a peak. Half start from ones, as SciPy does, and half from a guess."""
    z, shape = correlated(random, random.integers(30, 200), 1), _CURVES[random.integers(3)]
    truth = np.array([random.uniform(1, 10), random.uniform(-0.5, 0.5), random.uniform(1, 3)])

    def model(x: Tensor, height: Any, middle: Any, rate: Any) -> Tensor:
        return height * shape(rate * (x[:, 0] - middle))

    def loss(x: Tensor, y: Tensor, values: Tensor) -> Tensor:
        return (model(x, *values) - y).square().mean()

    def standardise(mean: Any, spread: Any, values: Any) -> list[np.ndarray]:
        return [(values - [0, mean[0], 0]) * [1, 1 / spread[0], spread[0]]]

    x = raw(random, z)
    y = model(torch.tensor(z), *truth).numpy() + random.normal(0, 0.05 * truth[0], len(z))
    guess = np.array([y.max(), x.mean(), 1 / x.std()])
    start = guess if random.random() < 0.5 else np.ones(3)
    return _trial(random, loss, (x, y), [start], [truth], standardise, 0)


def mixture(random: Random) -> Trial:
    """Two or three Gaussians with diagonal covariances. They start at samples, with deviation 1."""
    count, columns, rows = random.integers(2, 4), random.integers(1, 4), random.integers(150, 400)
    means = 2 * random.standard_normal((count, columns)) + 3 * np.arange(count)[:, None]
    z = means[random.integers(count, size=rows)] + random.standard_normal((rows, columns))

    def loss(x: Tensor, _: Tensor, means: Tensor, log_sizes: Tensor, logits: Tensor) -> Tensor:
        costs = ((x[:, None] - means) / log_sizes.exp()).square() / 2 + log_sizes
        return -(logits.log_softmax(0) - costs.sum(2)).logsumexp(1).mean()

    def standardise(mean: Any, spread: Any, means: Any, log_sizes: Any, logits: Any) -> Any:
        return (means - mean) / spread, log_sizes - np.log(spread), logits

    x, zeros = raw(random, z / z.std(0)), (np.zeros_like(means), np.zeros(count))
    truth = standardise(z.mean(0), z.std(0), means, *zeros)
    return _trial(random, loss, (x, np.zeros(rows)), [x[:count], *zeros], truth, standardise, 1)


def network(random: Random) -> Trial:
    """One hidden layer of up to three tanh units learns another of its size, under noise."""
    columns, width = random.integers(1, 5), random.integers(1, 4)
    z = correlated(random, random.integers(150, 400), columns)
    start, truth = ([*_layer(random, columns, width), *_layer(random, width, 1)] for _ in range(2))
    truth[0] *= 3

    def model(x: Tensor, *values: Tensor) -> Tensor:
        return functional.linear(functional.linear(x, *values[:2]).tanh(), *values[2:])

    def loss(x: Tensor, y: Tensor, *values: Tensor) -> Tensor:
        return (model(x, *values) - y).square().mean()

    y = model(*map(torch.tensor, (z, *truth))).numpy() + random.normal(0, 0.02, (len(z), 1))
    return _trial(random, loss, (raw(random, z), y), start, truth, _first_layer, 0)


def ica(random: Random) -> Trial:
    """The likelihood of up to four mixed sources with logistic densities, from the identity."""
    columns, rows = random.integers(2, 5), random.integers(200, 500)
    mixing = np.eye(columns) + random.standard_normal((columns, columns)) / 2
    z = random.laplace(size=(rows, columns)) @ mixing.T

    def loss(x: Tensor, _: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        sources = functional.linear(x, weight, bias)
        costs = functional.softplus(sources, threshold=50) * 2 - sources
        return costs.sum(1).mean() - weight.slogdet().logabsdet

    x, start = raw(random, z / z.std(0)), (np.eye(columns), np.zeros(columns))
    truth = np.linalg.inv(mixing) * z.std(0), start[1]
    return _trial(random, loss, (x, np.zeros(rows)), start, truth, _first_layer, 0)
