"""A closure over all the batches of a loader."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from rsto_torch.optim._distributed.ranks import Alone, ranks_of
from rsto_torch.optim._groups.options import check
from rsto_torch.optim._replay import batches, given
from rsto_torch.optim._replay.side_effects import Buffers
from rsto_torch.optim._replay.sums import Sums

__all__ = ["full_pass"]


def full_pass(
    loss_fn: Callable[[Any], Tensor], loader: Iterable[Any], model: torch.nn.Module | None = None
) -> "FullPass":
    """Build a ``full_closure``: the mean loss over every sample of ``loader``, and its gradient.

    A loop that is running over the same loader is not disturbed.

    Args:
        loss_fn: Returns the mean loss of a batch, and does not call ``backward()``.
        loader: Anything that yields its batches anew on each iteration. A batch is a tensor, or
            a tuple or dict of them, and weighs as much as its first tensor has rows.
        model: Has its buffers left as they were. If it is a ``DistributedDataParallel`` wrapper
            or under ``fully_shard``, the mean is over all ranks, and all must call the closure.
    """
    return FullPass(loss_fn, loader, model)


class FullPass:
    """The closure that `full_pass` returns."""

    def __init__(
        self, loss_fn: Callable[[Any], Tensor], loader: Iterable[Any], model: torch.nn.Module | None
    ) -> None:
        check(model=model)
        if not callable(loss_fn):
            raise TypeError(f"loss_fn must be a function of a batch, not {loss_fn!r}.")
        batches.check_loader(loader)
        self._loss_fn, self._loader, self._model = loss_fn, loader, model
        self._ranks = ranks_of(model)
        if type(self._ranks) is Alone and batches.length(loader) == 0:
            raise ValueError(f"loader={loader!r} is empty. Check its data set and drop_last.")

    def _present_ranks(self) -> Alone:
        """The model may have been wrapped or sharded since the last call."""
        if type(ranks := ranks_of(self._model)) is not Alone:
            self._ranks = ranks
        return self._ranks

    @property
    def period(self) -> int | None:
        """The number of batches, or None if that is unknown.

        With a distributed model all ranks must ask, and get the shortest non-empty shard's.
        """
        return self._present_ranks().period(batches.length(self._loader))

    @property
    def _spans_ranks(self) -> bool:
        """Whether all ranks get the same loss."""
        return type(self._ranks) is not Alone

    def __call__(self) -> Tensor:
        """Add the gradient of the mean loss to each ``.grad``, and return that loss."""
        given.discard()
        ranks = self._present_ranks()
        sums, buffers = Sums(ranks.parameters(self._model)), Buffers(self._model)
        complete = False
        try:
            with torch.enable_grad():
                ranks.run(self._loss_fn, batches.weighed(self._loader), sums)
            complete = sums.count > 0
        finally:
            sums.close(keep=complete)
            buffers.restore()
        if not complete:
            raise ValueError(f"loader={self._loader!r} is empty: it gave no sample.")
        return sums.loss / sums.count
