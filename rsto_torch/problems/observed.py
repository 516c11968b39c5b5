"""A partly observed matrix, stored and batched by its observed entries alone."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rsto_torch._arrays import as_tensor


class Entries(NamedTuple):
    """The observed entries of a batch of rows, one row after another."""

    counts: Tensor  # (rows,): how many entries each row has
    columns: Tensor  # (entries,)
    values: Tensor  # (entries,)
    positions: Tensor  # (entries,): each one's index in ObservedMatrix.values
    width: int  # the matrix's number of columns


class ObservedMatrix(torch.utils.data.Dataset[Entries]):
    """The known entries ``values[k]`` at ``(rows[k], columns[k])`` of a (samples, features) matrix.

    Indexing with a slice or with row numbers gives a batch for the completion problems. The
    attributes ``rows``, ``columns`` and ``values`` are sorted by row, then by column.
    """

    def __init__(
        self, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
    ) -> None:
        rows, columns, values = map(as_tensor, (rows, columns, values))
        if not (rows.shape == columns.shape == values.shape and values.ndim == 1):
            shapes = [tuple(part.shape) for part in (rows, columns, values)]
            raise ValueError(f"rows, columns and values must be equally long vectors: {shapes}.")
        for name, index, size in (("rows", rows, shape[0]), ("columns", columns, shape[1])):
            if index.is_floating_point():
                raise TypeError(f"{name} must hold integers; got {index.dtype}.")
            outside = index[(index < 0) | (index.long() >= size)]
            if len(outside):
                raise ValueError(f"{name} holds {int(outside[0])}, outside 0 to {size - 1}.")
        if not values.isfinite().all():
            raise ValueError("values holds NaN or infinity. Leave unknown entries out.")
        keys, order = (rows.long() * shape[1] + columns.long()).sort()
        repeated = keys[1:][keys.diff() == 0]
        if len(repeated):
            entry = divmod(int(repeated[0]), shape[1])
            raise ValueError(f"Entry {entry} is given twice. Keep one value, or their mean.")
        self.shape = tuple(shape)
        self.rows, self.columns, self.values = keys // shape[1], keys % shape[1], values[order]
        self._counts = torch.bincount(self.rows, minlength=shape[0])
        self._starts = self._counts.cumsum(0) - self._counts

    @classmethod
    def from_dense(cls, matrix: Tensor) -> "ObservedMatrix":
        """Read a (samples, features) tensor, array or table that has NaN at its unknown entries."""
        if (matrix := as_tensor(matrix)).ndim != 2:
            raise ValueError(f"The shape must be (samples, features); got {tuple(matrix.shape)}.")
        rows, columns = torch.where(~matrix.isnan())
        return cls(rows, columns, matrix[rows, columns], (matrix.shape[0], matrix.shape[1]))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> Entries:
        counts = self._counts[index].reshape(-1)
        shifts = self._starts[index].reshape(-1) - (counts.cumsum(0) - counts)
        positions = shifts.repeat_interleave(counts)
        positions += torch.arange(len(positions), device=positions.device)
        columns, values = self.columns[positions], self.values[positions]
        return Entries(counts, columns, values, positions, self.shape[1])

    def loader(
        self, batch_size: int, *, shuffle: bool = False, generator: torch.Generator | None = None
    ) -> torch.utils.data.DataLoader:
        """Return a ``DataLoader`` over batches of rows. The default collation cannot join them."""
        data = torch.utils.data
        order = data.RandomSampler(self, generator=generator) if shuffle else range(len(self))
        batches = data.BatchSampler(order, batch_size, drop_last=False)
        return data.DataLoader(self, batch_size=None, sampler=batches, generator=generator)
