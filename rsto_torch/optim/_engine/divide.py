"""Choose for each chunk whether its proposal is held until the verdict, or its move is bounded."""

from collections.abc import Hashable
from itertools import filterfalse
from typing import Any

from torch import Tensor

from rsto_torch.manifolds._linalg import gram_distance
from rsto_torch.manifolds._validate import SLACK
from rsto_torch.optim._chunks.base import Chunk, Whole
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.redistributed import to_step
from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim._engine.exchanged import ExchangedMove
from rsto_torch.optim._engine.jobs import terms_of
from rsto_torch.optim._engine.kernel_moves import KernelMove
from rsto_torch.optim._engine.moves import Move
from rsto_torch.optim._engine.output import Output
from rsto_torch.optim._engine.piecewise import PiecewiseMove, is_bounded
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._engine.propose import Proposer
from rsto_torch.optim._engine.reproject import constrained_shards, reproject
from rsto_torch.optim._engine.staged import StagedMove, is_staged
from rsto_torch.optim._engine.stages import too_large
from rsto_torch.optim._engine.verdict import bad_input, largest

Division = tuple[list[Chunk], list[Move]]


def divide(chunks: list[Chunk], proposer: Proposer, output: Output, traced: bool) -> Division:
    """The held chunks, each in the form in which it is stepped, and the moves, largest first."""
    if proposer.settings.holds:
        return list(map(to_step, chunks)), []
    plan, (chunks, moves) = proposer.plan, _by_kernels(chunks, proposer, output, traced)
    if plan.chunk_bytes:
        bounded = [chunk for chunk in chunks if type(chunk) is Whole and is_bounded(chunk, plan)]
        others = [PiecewiseMove(chunk, proposer, output) for chunk in bounded]
        at_once = max([plan.chunk_bytes, *(move.piece for move in others)])
        if sum(move.size for move in others) > at_once:  # or else there is no memory to save
            left = set(chunks).difference(bounded)
            chunks, moves = [chunk for chunk in chunks if chunk in left], [*others, *moves]
        moves.sort(key=lambda move: -move.largest)
    return list(map(to_step, chunks)) if plan.ranks.stacks else chunks, moves


def _by_kernels(chunks: list[Chunk], proposer: Proposer, output: Output, traced: bool) -> Division:
    """The chunks that are left, and the moves of the others."""
    plan = proposer.plan
    alike: dict[Hashable, list[Whole]] = {}
    for chunk in chunks:
        if (stack := chunk.stack).parts and type(chunk) is Whole:
            alone = stack.compiled or stack.redistributed or is_staged(stack)
            alike.setdefault(chunk if alone else _kind(chunk, plan), []).append(chunk)
    if not alike:
        return chunks, []
    taken: set[Chunk] = set()
    moves: list[Move] = []
    for same in alike.values():
        if terms := terms_of(same[0].store, proposer.settings, plan.room):
            stack = same[0].stack
            kind = (
                StagedMove if is_staged(stack) else KernelMove if stack.in_place else ExchangedMove
            )
            if (move := kind(terms, proposer, output, traced)).take(same):
                moves.append(move)
                taken.update(move.chunks)
    return list(filterfalse(taken.__contains__, chunks)), moves


def _kind(chunk: Chunk, plan: Plan) -> Any:
    """Equal for two chunks that one launch can step."""
    stack, store, form = chunk.stack, chunk.store, chunk.form
    shape = stack.geometry.role if stack.flat else (stack.geometry, form.shape)
    history = plan.capturable or store.counts.value, *store.columns
    return stack.group, form.storage_dtype, form.as_real, stack.device, shape, history


def reconsider(
    held: list[Chunk], moves: list[Move], failed: Any, plan: Plan, undo: list[Write]
) -> Division:
    """After a bad verdict, reproject what is off its manifold, and hold what is in doubt."""
    # Exchanged matrices are copies, and all ranks must agree on them.
    exchanged = [move for move in moves if type(move) is ExchangedMove]
    doubtful = [m for m in moves if m not in exchanged and not largest(m.check()) < 1]
    params = [p for move in doubtful for chunk in move.chunks for p in chunk.stack.params]
    reproject(plan, undo, _suspects(failed) + params, constrained_shards(plan))
    failed.clear()
    # What is not finite fails its check again, at no cost in memory.
    still = [m for m in doubtful if not (largest(m.check()) < 1 or any(map(bad_input, m.chunks)))]
    held = held + [to_step(chunk) for move in exchanged + still for chunk in move.chunks]
    return held, [move for move in moves if move not in exchanged + still]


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
