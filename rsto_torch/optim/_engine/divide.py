"""Choose for each chunk whether its proposal is held until the verdict, or its move is bounded."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from rsto_torch.manifolds._linalg import gram_distance
from rsto_torch.manifolds._validate import SLACK
from rsto_torch.optim._chunks.base import Chunk, Whole
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.redistributed import to_step
from rsto_torch.optim._chunks.spans import spans_of
from rsto_torch.optim._engine import kernel_moves
from rsto_torch.optim._engine.bounded import Bounded, Streamed, is_bounded
from rsto_torch.optim._engine.judge import bad_input, largest
from rsto_torch.optim._engine.propose import too_large
from rsto_torch.optim._engine.reproject import constrained_shards, reproject

if TYPE_CHECKING:
    from rsto_torch.optim._engine.step import Step

Division = tuple[list[Chunk], list[Bounded]]
_COPIES = 9  # about as many of a piece as its general step holds


def divide(step: "Step") -> Division:
    """The held chunks, each in the form in which it is stepped, and the bounded moves."""
    plan, held, streamed = step.plan, [], []
    moves = step.kernel_moves = kernel_moves.claim(step)
    claimed = {chunk for move in moves for chunk in move.chunks}
    for chunk in (chunk for chunk in step.chunks if chunk not in claimed):
        stack = chunk.stack
        if (stack.shortcut == "spans" or plan.chunk_bytes) and type(chunk) is Whole:
            group = plan.groups[stack.group]
            method = step.optimizer._method(stack.geometry, group)
            if stack.shortcut == "spans" and (spans := spans_of(chunk.store, method)):
                chunk = spans
            elif plan.chunk_bytes and is_bounded(step, chunk, method, group):
                streamed.append(Streamed(step, chunk, method))
                continue
        held.append(to_step(chunk))
    if streamed:
        streamed.sort(key=lambda move: -move.largest)
        if sum(move.size for move in streamed) <= max(plan.chunk_bytes, streamed[0].largest):
            held, streamed = held + [move.chunks[0] for move in streamed], []  # no memory to save
    bounded: list[Any] = [*streamed, *moves]
    if plan.chunk_bytes:
        bounded.sort(key=lambda move: -move.largest * (_COPIES if type(move) is Streamed else 1))
    return held, bounded


def reconsider(step: "Step", held: list[Chunk], bounded: list[Bounded], failed: Any) -> Division:
    """After a bad verdict, reproject what is off its manifold, and hold what is in doubt."""
    doubtful = [move for move in bounded if not largest(move.check(step)) < 1]
    params = [p for move in doubtful for chunk in move.chunks for p in chunk.stack.params]
    reproject(step, _suspects(failed) + params, constrained_shards(step))
    step.judge.errors.clear()
    failed.clear()
    for move in doubtful:
        # What is not finite fails its check again, at no cost in memory.
        if not (largest(move.check(step)) < 1 or any(map(bad_input, move.chunks))):
            held, bounded = [*held, *move.chunks], [other for other in bounded if other is not move]
    step.kernel_moves = [move for move in step.kernel_moves if move in bounded]
    return held, bounded


def _suspects(proposals: list[Proposal]) -> list[Tensor]:
    """Those whose retraction has failed as it does after a write through ``.data``."""
    found: list[Tensor] = []
    for proposal in (p for p in proposals if p.error is not None and not p.stack.sharded):
        params, error = proposal.stack.params, proposal.error
        if isinstance(error, Tensor) and error.ndim:
            chosen = too_large(error)
            far = chosen[gram_distance(proposal.space.point[chosen]) > SLACK]
            found += [params[i] for i in (far // proposal.stack.form.layout.batch).tolist()]
        elif not error < 1:
            found += params
    return list(dict.fromkeys(found))
