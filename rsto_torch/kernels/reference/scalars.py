"""Arithmetic on scalars that are either tensors, which stay on their device, or NumPy's floats.

On the CPU the floats cost a twentieth as much. Unlike Python's, they divide by zero as tensors do.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Scalar = Any
number = np.float64


def quietly() -> Any:
    """A context in which the floats overflow and turn into NaN without a warning."""
    return np.errstate(all="ignore")


def constant(value: float, like: Scalar) -> Scalar:
    """A number of the same kind as another."""
    return torch.full_like(like, value) if isinstance(like, Tensor) else number(value)


def where(condition: Scalar, chosen: Scalar, other: Scalar) -> Scalar:
    """One or the other."""
    if type(condition) is np.bool_:
        value = chosen if condition else other
        return value if type(value) is number else number(value)
    return torch.where(condition, chosen, other)


def larger(first: Scalar, second: Scalar) -> Scalar:
    """The maximum, or NaN if either is. Only the second may be a plain number."""
    if type(first) is not number:
        return first.clamp(min=second)
    return first if first >= second or first != first else number(second)


def smaller(first: Scalar, second: Scalar) -> Scalar:
    """The minimum, likewise."""
    if type(first) is not number:
        return first.clamp(max=second)
    return first if first <= second or first != first else number(second)


def within(value: Scalar, least: float, most: float) -> Scalar:
    """The nearest number in a range, taking NaN for zero."""
    return smaller(larger(where(value == value, value, 0.0), least), most)
