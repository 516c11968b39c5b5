"""What the trials share: columns in odd units, and the dtypes that hold them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

Random = np.random.Generator


class Trial(NamedTuple):
    """A problem, its data, and the relative error of what the problem holds."""

    problem: nn.Module
    data: Any
    error: Callable[[], float]


def units(random: Random, count: int) -> np.ndarray:
    """Half the time, these span all six decades."""
    exponents = random.uniform(-3, 3, count)
    if random.random() < 0.5:
        exponents[random.permutation(count)[:2]] = -3, 3
    return 10**exponents


def shifts(random: Random, count: int) -> np.ndarray:
    """Half the time none, and otherwise up to a thousand times the spread."""
    return random.standard_normal(count) * 10 ** random.uniform(0, 3) * (random.random() < 0.5)


def raw(random: Random, z: np.ndarray) -> np.ndarray:
    """Standardised columns, shifted and put into odd units."""
    columns = z.shape[1]
    return (z + shifts(random, columns)) * units(random, columns + 1)[:columns]


def correlated(random: Random, rows: int, columns: int) -> np.ndarray:
    """Columns of variance 1."""
    mixing = np.eye(columns) + random.uniform(0, 0.5) * random.standard_normal((columns, columns))
    return random.standard_normal((rows, columns)) @ (mixing / np.linalg.norm(mixing, axis=0))


def dtypes(random: Random) -> tuple[torch.dtype, type]:
    """The problem's and the data's."""
    pairs = [(torch.float64, np.float64)] * 2 + [
        (torch.float32, d) for d in (np.float64, np.float32)
    ]
    return pairs[random.integers(4)]


def seeded(random: Random) -> torch.Generator:
    """A generator for torch that follows from this one."""
    return torch.Generator().manual_seed(int(random.integers(2**31)))


def array(parameter: Tensor) -> np.ndarray:
    """In float64."""
    return parameter.detach().double().numpy()
