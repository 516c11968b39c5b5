"""The host's side of a launch: tables of addresses, and numbers that may be on the device.

Parameters keep their own storage. So a kernel finds them through a table, which has a row of
addresses for each of their tensors, and then what the kernel needs to know of their shapes.
"""

import collections
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from rsto_torch.kernels.jobs import Job, Kernel, is_capturing

#: The rows of a table. Gradients have their own, since their addresses may change in every step.
#: Its ``width`` is the number of parameters.
WEIGHTS, MASTERS, COUNTS, STATE, SHAPES = map(tl.constexpr, (0, 1, 2, 3, 6))
DTYPES = {torch.float32: tl.float32, torch.bfloat16: tl.bfloat16, torch.float16: tl.float16}

_MOST_TABLES = 4096
_TABLES: collections.OrderedDict[Hashable, Tensor] = collections.OrderedDict()
#: Those that a CUDA graph reads, which are never freed.
_CAPTURED: dict[Hashable, Tensor] = {}


def launch(kernel: Any, programs: int, /, *arguments: Any, **named: Any) -> None:
    """Run a kernel on the device of its first argument."""
    with torch.cuda.device_of(arguments[0]):
        kernel[(programs,)](*arguments, **named, enable_fp_fusion=True)


def table_of(numbers: tuple[int, ...], device: torch.device) -> Tensor:
    """These on the device. Nothing may write to the result."""
    key, capturing = (device, numbers), is_capturing(device)
    if (table := _TABLES.get(key)) is not None:
        _TABLES.move_to_end(key)
        return _CAPTURED.setdefault(key, table) if capturing else table
    # The numbers travel as a kernel's arguments, which unlike a copy neither waits for the device
    # nor leaves a graph reading the host's memory.
    table = torch.zeros(len(numbers), dtype=torch.int64, device=device)
    torch._foreach_add_(table.unbind(), numbers)
    if not capturing:  # or else it is filled only by a replay
        _TABLES[key] = table
        if len(_TABLES) > _MOST_TABLES:
            _TABLES.popitem(last=False)
    return table


@functools.cache
def one(device: torch.device, dtype: torch.dtype = torch.float32) -> Tensor:
    """The number. Nothing may write to it."""
    return torch.ones((), dtype=dtype, device=device)


@functools.cache
class Constants:
    """The fields of a frozen dataclass, as one constant argument of a kernel."""

    def __init__(self, fields: Hashable) -> None:
        for name, value in vars(fields).items():  # Triton 3.7 takes no bare number from an object
            setattr(self, name, tl.constexpr(value) if isinstance(value, int | float) else value)
        self._text = repr(fields)

    def __repr__(self) -> str:
        return self._text  # by which Triton finds what it has compiled


def logarithm(decay: float) -> float:
    """That of a decay, from which a kernel finds its powers. It is finite for zero."""
    return math.log(decay) if decay else -1e3


class Twin(Kernel):
    """A kernel in Triton.

    Attributes:
        aligned: Whether it takes every address for a multiple of 16 bytes.
    """

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        counts = job.counts if isinstance(job.counts, list) else []
        rows = [job.weights, job.masters, counts, *job.state, job.gradients]
        *self._rows, self._gradients = (tuple(map(Tensor.data_ptr, row)) for row in rows)
        self.aligned = True
        self.count = float(job.counts) if isinstance(job.counts, int) else 0.0
        self.sign = -1.0 if job.method.maximize else 1.0
        self.types = dict(STORED=DTYPES[job.weights[0].dtype], GIVEN=DTYPES[job.gradients[0].dtype])

    @property
    def name(self) -> str:
        """For a user."""
        shape = " × ".join(map(str, self.job.matrices.sides)) if self.job.matrices else "any shape"
        return f"{type(self).__name__} for {shape} in {self.job.weights[0].dtype}"

    @property
    def variant(self) -> tuple[Any, ...]:
        """Equal for two that run the same compiled code on the same shape."""
        job = self.job
        matrices = job.matrices and job.matrices._replace(offsets=())
        flags = self.aligned, job.captured, job.clips, len(job.state)
        dtypes = job.weights[0].dtype, job.gradients[0].dtype
        return type(self), job.device, matrices, dtypes, flags, getattr(job.method, "angular", 0)

    def shapes(self) -> Sequence[int]:
        """The end of the table."""
        raise NotImplementedError

    @functools.cached_property
    def tables(self) -> tuple[Tensor, Tensor, int]:
        """The table, that of the gradients, and the length of their rows."""
        length, device = len(self._gradients), self.job.device
        rows = [*self._rows, *[()] * (SHAPES.value - len(self._rows))]
        numbers = sum((row or (0,) * length for row in rows), ()) + tuple(self.shapes())
        return table_of(numbers, device), table_of(self._gradients, device), length

    def scalar(self, value: Any, dtype: torch.dtype = torch.float32) -> Tensor:
        """A tensor on the device; 1 for anything else, so that both run the same code."""
        if isinstance(value, Tensor):
            return value.to(self.job.device, dtype)
        return one(self.job.device, dtype)

    @functools.cached_property
    def lr(self) -> tuple[Tensor, float]:
        """Two factors of the step."""
        return self.scalar(lr := self.job.lr), 1.0 if isinstance(lr, Tensor) else lr
