"""Parameters that share memory. As in torch, each moves on from where the one before it ended."""

from collections.abc import Iterable

import torch
from torch import Tensor

from rsto_torch.optim._chunks.proposal import Proposal


def _span(tensor: Tensor) -> tuple[int, int]:
    """The addresses at which a tensor's memory begins and ends."""
    last = sum((n - 1) * stride for n, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + (last + 1) * tensor.element_size()


def _stand_ins(params: list[Tensor], dtype: torch.dtype) -> list[Tensor]:
    """Tensors of zeros that overlap just as these do."""
    starts, ends = zip(*map(_span, params), strict=True)
    origin, size = min(starts), params[0].element_size()
    memory = torch.zeros((max(ends) - origin) // size, dtype=dtype, device=params[0].device)
    return [
        memory.as_strided(p.shape, p.stride(), (start - origin) // size)
        for p, start in zip(params, starts, strict=True)
    ]


def _neighbourhoods(params: list[Tensor]) -> Iterable[list[Tensor]]:
    """The sets of parameters whose spans overlap, each in the optimizer's order."""
    found: list[list[int]] = []
    kind, reach = None, 0
    for other, (start, end), index in sorted(
        ((str(p.device), str(p.dtype)), _span(p), index) for index, p in enumerate(params)
    ):
        if other != kind or start >= reach:
            found.append([])
            kind, reach = other, 0
        found[-1].append(index)
        reach = max(reach, end)
    return ([params[i] for i in sorted(indices)] for indices in found if len(indices) > 1)


class Ties:
    """Which of these parameters overlap.

    Attributes:
        tied: Their ids. Each has a stack to itself.
        depth: The most parameters that move one after another; 1 if there is no tie.
    """

    def __init__(self, params: list[Tensor]) -> None:
        self.tied: set[int] = set()
        self.depth = 1
        self._sets: list[list[Tensor]] = []
        self._followers: set[int] = set()
        for neighbours in _neighbourhoods(params):
            # Interleaved slices of one tensor have overlapping spans, but no entry in common.
            depths = []
            for turns in _stand_ins(neighbours, torch.int16):
                depths.append(int(turns.max()) + 1)
                turns.fill_(depths[-1])
            if max(depths) > 1:
                self._sets.append(neighbours)
                self.tied.update(map(id, neighbours))
                self._followers.update(
                    id(p) for p, depth in zip(neighbours, depths, strict=True) if depth > 1
                )
                self.depth = max(self.depth, *depths)

    def starts(self, proposals: list[Proposal]) -> dict[int, Tensor]:
        """Where each follower starts, given the new points of those that move."""
        starts, moves = {}, {id(p.stack.params[0]): (p.stack, p.point) for p in proposals}
        for params in self._sets:
            copies = _stand_ins(params, params[0].dtype)
            for parameter, values in zip(params, copies, strict=True):
                values.copy_(parameter)
            for parameter, values in zip(params, copies, strict=True):
                if id(parameter) in moves:
                    stack, point = moves[id(parameter)]
                    if id(parameter) in self._followers:
                        starts[id(parameter)] = stack.gather([values], own=True)
                    stack.writer(point, [values])()
        return starts
