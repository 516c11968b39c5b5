"""The other ranks that take part in a step, and must come to the same decisions."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from rsto_torch._shards import dtensor
from rsto_torch._shards.collectives import agreed, summed
from rsto_torch.optim._chunks.shards import Shards
from rsto_torch.optim._hosts import fsdp

#: What a rank that has met an exception sends as its verdict. No count of ranks is as large.
ABORTED = 2.0**30


class Ranks:
    """In one process, and under DistributedDataParallel, there are none.

    Attributes:
        mesh_groups: Process groups that span the model's meshes; with ``spans_world``, all ranks.
        groups: Those, or else that of the ``ZeroRedundancyOptimizer`` that shares out the model.
        device: Where every rank keeps what it sends, even one that has nothing to step.
        stacks: The stacks of DTensors.
    """

    def __init__(self, params: list[Tensor], model: torch.nn.Module | None, zero: Any) -> None:
        everything = [*params, *(() if model is None else model.parameters())]
        self.mesh_groups = dtensor.mesh_groups(everything)
        self.spans_world = dtensor.spans_world(everything)
        self.groups = self.mesh_groups or ([] if zero is None else [zero.process_group])
        shared = params if zero is None else [p for g in zero.param_groups for p in g["params"]]
        self.device = shared[0].device if shared else torch.device("cpu")
        self.stacks: list[Shards] = []
        self._gatherers = fsdp.gatherers(params)

    def drop_gathered(self) -> None:
        """Have FSDP gather anew. After a forward pass alone, it would keep the old weights."""
        for module in self._gatherers:
            module.reshard()

    def highest(self, levels: Sequence[int]) -> Sequence[int]:
        """The highest level that any rank of the meshes has given in each place."""
        return agreed(levels, self.mesh_groups, self.device) if self.mesh_groups else levels

    def verdict(self, error: Tensor | float) -> Tensor:
        """The number of ranks whose error is not below 1."""
        if isinstance(error, Tensor):
            return summed((~(error < 1)).to(self.device, torch.float32), self.groups)
        return self._sum(float(not error < 1))

    def abort(self) -> None:
        """Answer those who wait for a verdict. Ranks of a mesh have agreed on the fault already."""
        if not self.mesh_groups:
            self._sum(ABORTED)

    def _sum(self, value: float) -> Tensor:
        return summed(torch.full((), value, dtype=torch.float32, device=self.device), self.groups)


def failed_elsewhere() -> RuntimeError:
    """The error of a rank whose own step has raised none."""
    return RuntimeError(
        "The step has raised an exception on another rank, whose traceback shows the cause. "
        "Parameters and state are unchanged."
    )
