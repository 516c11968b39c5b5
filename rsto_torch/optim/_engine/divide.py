"""Choose for each chunk whether its proposal is held until the verdict, or its move is bounded."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from rsto_torch.manifolds._linalg import gram_distance
from rsto_torch.manifolds._validate import SLACK
from rsto_torch.optim._chunks.base import Chunk, Whole
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.redistributed import to_step
from rsto_torch.optim._chunks.spans import spans_of
from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim._engine.bounded import Bounded, Streamed, is_bounded
from rsto_torch.optim._engine.judge import bad_input, largest
from rsto_torch.optim._engine.kernel_moves import KernelMove
from rsto_torch.optim._engine.output import Output
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._engine.propose import Proposer
from rsto_torch.optim._engine.reproject import constrained_shards, reproject
from rsto_torch.optim._engine.stages import too_large

Division = tuple[list[Chunk], list[Bounded]]
_COPIES = 9  # about as many of a piece as its general step holds


def divide(
    chunks: Sequence[Chunk],
    moves: Sequence[KernelMove],
    proposer: Proposer,
    output: Output,
) -> Division:
    """The held chunks, each in the form in which it is stepped, and the bounded moves."""
    plan, held, streamed = proposer.plan, [], []
    claimed = {chunk for move in moves for chunk in move.chunks}
    for chunk in (chunk for chunk in chunks if chunk not in claimed):
        stack = chunk.stack
        if (stack.shortcut == "spans" or plan.chunk_bytes) and type(chunk) is Whole:
            method = stack.schema.method
            if stack.shortcut == "spans" and (spans := spans_of(chunk.store, method)):
                spans.whole, spans.new, chunk = chunk, chunk.new, spans
            elif plan.chunk_bytes and is_bounded(chunk, method, plan):
                streamed.append(Streamed(chunk, method, proposer, output))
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


def reconsider(
    held: list[Chunk], bounded: list[Bounded], failed: Any, plan: Plan, undo: list[Write]
) -> Division:
    """After a bad verdict, reproject what is off its manifold, and hold what is in doubt."""
    doubtful = [move for move in bounded if not largest(move.check()) < 1]
    params = [p for move in doubtful for chunk in move.chunks for p in chunk.stack.params]
    reproject(plan, undo, _suspects(failed) + params, constrained_shards(plan))
    failed.clear()
    for move in doubtful:
        # What is not finite fails its check again, at no cost in memory.
        if not (largest(move.check()) < 1 or any(map(bad_input, move.chunks))):
            held, bounded = [*held, *move.chunks], [other for other in bounded if other is not move]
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
