"""Each parameter's ``state["step"]``: a tensor as in torch, but on memory of Python's.

Thousands of them can then be read and advanced without one tensor operation.
"""

from array import array
from itertools import repeat
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from rsto_torch.optim._hosts.internals import no_dispatch

_FLOAT32_LIMIT = 2**24  # beyond it, float32 no longer counts

Cell = array
#: The memory behind each count that we have made, by its address.
Cells = dict[int, Cell]


def new(count: int, cells: Cells) -> tuple[Tensor, Cell]:
    """A count, and its memory."""
    double = count >= _FLOAT32_LIMIT or torch.get_default_dtype() is torch.float64
    cell = array("d" if double else "f", [count])
    with no_dispatch(), torch.inference_mode(False):
        tensor = torch.frombuffer(cell, dtype=torch.float64 if double else torch.float32)
        tensor = tensor.squeeze_()
    cells[cell.buffer_info()[0]] = cell
    return tensor, cell


def cell_of(step: Any, cells: Cells) -> Cell | None:
    """The memory behind an entry, if we have made it."""
    return cells.get(step.data_ptr()) if type(step) is Tensor else None


def value_of(step: Any, cells: Cells) -> int:
    """What an entry counts, whoever has made it."""
    cell = cell_of(step, cells)
    return int(cell[0] if cell is not None else 0 if step is None else step)


def all_equal(cells: list[Cell], count: int) -> bool:
    """Whether nobody has written another number into these."""
    return list(map(getitem, cells, repeat(0))).count(count) == len(cells)


def set_all(cells: list[Cell], count: int) -> bool:
    """Write a number into these, and say whether the next will fit too."""
    for cell in cells:
        cell[0] = count
    return count != _FLOAT32_LIMIT
