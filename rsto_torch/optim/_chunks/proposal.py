"""What a step makes of one chunk."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from rsto_torch._shards.collectives import summed
from rsto_torch.manifolds._space import Space
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim.estimators import Sample
from rsto_torch.optim.estimators.base import State
from rsto_torch.optim.rules import Direction


@dataclass(slots=True, eq=False)
class Proposal:
    """The stages fill it in from top to bottom. None of it is visible until it is written."""

    chunk: Chunk
    stack: Stack
    group: Group
    method: Method
    old: State
    size: Any  # of the step
    space: Space  # the tangent spaces at the points where the step began
    origin: Space  # where the move starts: there too, but for ties and decoupled decay
    sample: Sample
    is_captured: bool = False  # then the host knows no value, and there is no second try
    state: State = field(init=False)
    estimate: Tensor = field(init=False)
    unclipped: Tensor | None = None  # the estimate, if clipping has replaced it
    direction: Direction = field(init=False)
    divisor: Tensor | None = None  # of the step size, under ``normalize``
    move: Tensor = field(init=False)  # the tangent move is scale * move
    scale: float = field(init=False)
    growth: tuple[Tensor, State] | None = None  # of a learnt size, and its state
    iterations: Tensor | None = None  # of a penalty's subproblem
    point: Tensor = field(init=False)
    error: Any = None  # the retraction's

    def release(self) -> None:
        """Free what only a monitor, or a sum over all chunks, would still read."""
        del self.sample, self.estimate, self.direction
        self.unclipped = None


def joint(proposals: Iterable[Proposal], measure: Callable[[Proposal], Tensor]) -> Tensor:
    """The sum of a measure over chunks, their devices and their shards."""
    parts: dict[Any, Tensor] = {}  # those that are sharded alike share a reduction
    for proposal in proposals:
        part, earlier = measure(proposal), parts.get(groups := proposal.stack.shard_groups)
        parts[groups] = part if earlier is None else earlier + part.to(earlier.device)
        del proposal  # before a generator makes the next
    total, *others = map(summed, parts.values(), parts)
    for other in others:
        total = total + other.to(total.device)
    return total
