"""The user's data as batches in the dtype of the computation. Arrays are read a batch at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from rsto_torch._arrays import as_tensor, is_table, without_labels
from rsto_torch.optim._hosts.internals import tensors_in
from rsto_torch.optim._replay import batches
from rsto_torch.problems import RobustCompletion
from rsto_torch.problems.observed import Entries, ObservedMatrix

_CHUNK = 2**18  # numbers that a pass over all data reads at a time
# An accelerator wants more for each launch. The samples are limited for the activations' sake.
_LARGE_CHUNK, _MOST_SAMPLES = 2**23, 2**14
_LARGE = 2**20
_STEPS, _BATCHES = 100, (4, 512)  # in a pass, unless that needs a batch outside these sizes


class Data:
    """What every kind of source shares.

    Attributes:
        samples: Their number; for a loader it is known after the first pass.
        numbers: How many entries they have, likewise.
        dtype: What the batches are converted to.
        has_double: Whether anything that has been read was in double precision.
    """

    samples = batch_size = numbers = 0
    has_double = False

    def __init__(self, problem: nn.Module, like: Tensor) -> None:
        self.dtype, self._device = like.dtype, like.device
        lookups = (nn.Embedding, nn.EmbeddingBag)
        self._indexes = any(isinstance(module, lookups) for module in problem.modules())

    def whole(self) -> Iterator[tuple[Any, int]]:
        """All samples, as batches with their sizes."""
        raise NotImplementedError

    def drawn(self) -> Iterator[tuple[Any, int]]:
        """The batches of the steps, for ever."""
        raise NotImplementedError

    @property
    def is_large(self) -> bool:
        """Whether the arithmetic of a pass outweighs its Python."""
        return self.numbers >= _LARGE

    def sample(self, count: int) -> list[tuple[Any, int]]:
        """Batches of about this many samples in all."""
        return list(itertools.islice(self.drawn(), -(-count // self.batch_size)))

    def _converted(self, batch: Any, first: bool = True) -> Any:
        """Integers become floats only where they are inputs: labels and indices stay."""
        if isinstance(batch, Entries):
            return Entries(*(self._converted(part, False) for part in batch))
        if type(batch) in (tuple, list):
            return type(batch)(self._converted(p, first and not i) for i, p in enumerate(batch))
        if isinstance(batch, dict):
            return {key: self._converted(part, False) for key, part in batch.items()}
        if not isinstance(batch := as_tensor(batch), Tensor):
            return batch
        dtype = batch.dtype
        self.has_double |= dtype in (torch.float64, torch.complex128)
        if batch.is_complex():
            dtype = self.dtype if self.dtype.is_complex else self.dtype.to_complex()
        elif batch.is_floating_point() or (first and not self._indexes):
            dtype = self.dtype.to_real()
        if batch.is_cpu and self._device.type == "cuda" and batch.layout is torch.strided:
            # From pinned memory the copy waits for nothing, so the host runs ahead of the device.
            pinned = torch.empty(batch.shape, dtype=batch.dtype, device="cpu", pin_memory=True)
            batch = pinned.copy_(batch.detach()).to(self._device, non_blocking=True)
        return batch.detach().to(self._device, dtype)

    def check_finite(self) -> None:
        """Name the first sample that holds NaN or infinity, if there is one."""
        start = 0
        for batch, size in self.whole():
            for part in tensors_in(batch):
                if part.shape[:1] == (size,):
                    bad = (~part.isfinite()).reshape(size, -1).any(1).nonzero()
                    if len(bad):
                        raise ValueError(
                            f"Sample {start + int(bad[0])} of the data holds NaN or infinity as "
                            f"{part.dtype}. Drop or fill it; only the completion problems take "
                            "NaN, for an unknown entry."
                        )
            start += size


class Arrays(Data):
    """Anything whose rows can be picked: tensors, NumPy's arrays or an `ObservedMatrix`."""

    def __init__(self, data: Any, problem: nn.Module, like: Tensor, batch_size: int | None) -> None:
        super().__init__(problem, like)
        self._joined = isinstance(data, tuple)
        self._parts = tuple(map(without_labels, data if self._joined else [data]))
        for part in self._parts:
            _check_array(part)
        if len(lengths := sorted({len(part) for part in self._parts})) > 1:
            raise ValueError(f"The arrays in data have {lengths} rows. Give each a row a sample.")
        if not lengths or not lengths[0]:
            raise ValueError("data has no rows. Give one row for each sample.")
        self.samples = lengths[0]
        self.numbers = sum(map(_numbers, self._parts))
        # On large data Newton's method finishes, so fewer steps that cost less Python will do.
        usual = self.samples // (_STEPS // 4 if self.is_large else _STEPS)
        self.batch_size = min(batch_size or min(max(usual, _BATCHES[0]), _BATCHES[1]), self.samples)
        width = max(self.numbers / self.samples, 1)
        more = 0 if like.is_cpu else min(int(_LARGE_CHUNK / width), _MOST_SAMPLES)
        self._chunk = max(self.batch_size, int(_CHUNK / width), more)

    def _rows(self, rows: slice | Tensor) -> Any:
        parts = tuple(_pick(part, rows) for part in self._parts)
        return self._converted(parts if self._joined else parts[0])

    def whole(self) -> Iterator[tuple[Any, int]]:
        for start in range(0, self.samples, self._chunk):
            end = min(start + self._chunk, self.samples)
            yield self._rows(slice(start, end)), end - start

    def sample(self, count: int) -> list[tuple[Any, int]]:
        order = torch.randperm(
            self.samples, generator=torch.Generator().manual_seed(0), device="cpu"
        )
        return [(self._rows(order[:count].sort().values), count)]

    def drawn(self) -> Iterator[tuple[Any, int]]:
        generator, size = torch.Generator().manual_seed(0), self.batch_size
        # If the data is on a device, their order goes there once for each pass.
        places = {part.device if isinstance(part, Tensor) else "cpu" for part in self._parts}
        place = places.pop() if len(places) == 1 else "cpu"
        while True:
            order = torch.randperm(self.samples, generator=generator, device="cpu").to(place)
            for rows in order[: self.samples // size * size].view(-1, size).sort().values:
                yield self._rows(rows), size


class Loader(Data):
    """Anything that yields its batches anew on each iteration."""

    def __init__(self, loader: Iterable[Any], problem: nn.Module, like: Tensor) -> None:
        super().__init__(problem, like)
        self._loader = loader

    def whole(self) -> Iterator[tuple[Any, int]]:
        sizes, numbers = [], 0
        for batch, size in batches.weighed(self._loader):
            sizes.append(size)
            yield (batch := self._converted(batch)), size
            numbers += sum(p.numel() for p in tensors_in(batch))
        if not sizes:
            raise ValueError("data is a loader that gives no rows. Check its drop_last.")
        self.samples, self.batch_size, self.numbers = sum(sizes), max(sizes), numbers

    def drawn(self) -> Iterator[tuple[Any, int]]:
        while True:  # the loader itself, so that it shuffles anew
            for batch, size in batches.sized(self._loader):
                yield self._converted(batch), size


class NoData(Data):
    """One empty batch, for a cost that takes none."""

    samples = batch_size = 1

    def whole(self) -> Iterator[tuple[Any, int]]:
        yield None, 1


def source(data: Any, problem: nn.Module, like: Tensor, batch_size: int | None) -> Data:
    """The reader for this kind of data."""
    robust = isinstance(problem, RobustCompletion) and isinstance(data, ObservedMatrix)
    if robust and len(data.values) != (outliers := len(cast(Tensor, problem.outliers))):
        raise ValueError(
            f"data has {len(data.values)} entries, and the problem {outliers} outliers. Give the "
            "ObservedMatrix from which the problem was built."
        )
    if isinstance(data, Tensor | np.ndarray | ObservedMatrix | tuple) or is_table(data):
        return Arrays(data, problem, like, batch_size)
    is_stream = isinstance(data, torch.utils.data.IterableDataset)
    is_rows = isinstance(data, torch.utils.data.Dataset) and not is_stream
    if is_rows or not isinstance(data, Iterable) or hasattr(data, "ndim") or type(data) is str:
        raise TypeError(
            f"data is a {type(data).__name__}. Give a tensor, a NumPy array or a DataFrame with a "
            "row for each sample, a tuple of those, an ObservedMatrix or a DataLoader."
        )
    batches.check_loader(data)
    if batch_size is not None:
        raise ValueError(f"batch_size={batch_size} cannot change a loader's batches. Leave it out.")
    return Loader(data, problem, like)


def _check_array(part: Any) -> None:
    if isinstance(part, ObservedMatrix):
        return
    if not isinstance(part, Tensor | np.ndarray):
        raise TypeError(
            f"A tuple of data must hold arrays with a row for each sample, not a "
            f"{type(part).__name__}. Give ready-made batches as a list."
        )
    if isinstance(part, np.ndarray) and (part.dtype.kind not in "biufc" or part.itemsize > 16):
        raise TypeError(f"data has dtype {part.dtype}. Convert it with .astype(float).")
    if isinstance(part, Tensor) and part.layout is not torch.strided:
        raise TypeError(f"data has layout {part.layout}. Use .to_dense(), or an ObservedMatrix.")
    if not part.ndim:
        raise ValueError("data is a single number, with no rows. Give one row for each sample.")


def _numbers(part: Any) -> int:
    return len(part.values) if isinstance(part, ObservedMatrix) else math.prod(part.shape)


def _pick(part: Any, rows: slice | Tensor) -> Any:
    if isinstance(rows, slice) or isinstance(part, ObservedMatrix):
        return part[rows]
    if isinstance(part, np.ndarray):
        return part[rows.numpy()]
    return part.index_select(0, rows.to(part.device))
