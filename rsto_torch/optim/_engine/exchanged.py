"""Step by a kernel the whole matrices that ranks have exchanged. It works on copies of them."""

from functools import partial

import torch

from rsto_torch import kernels
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.redistributed import Redistributed
from rsto_torch.optim._engine.jobs import Terms, fits, terms_of
from rsto_torch.optim._engine.judge import Judge
from rsto_torch.optim._engine.settings import Settings


def terms_for(chunk: Chunk, settings: Settings, room: int) -> Terms | None:
    """None for what the general step takes: a first step, or no matrix."""
    if not (isinstance(chunk, Redistributed) and chunk.stack.parts and chunk.held):
        return None
    terms, columns = terms_of(chunk.store, settings, room), chunk.store.columns
    if terms is None or not all(key in columns for keys in terms.keys for key in keys):
        return None
    states = ([columns[key].tensors for key in keys] for keys in terms.keys)
    return terms if all(map(partial(fits, terms), chunk.stack.parts, states)) else None


def move(proposal: Proposal, judge: Judge) -> None:
    """Fill in the new points and state."""
    chunk, stack, terms, old = proposal.chunk, proposal.stack, proposal.terms, proposal.old
    assert isinstance(chunk, Redistributed)
    copy, count = partial(torch.clone, memory_format=torch.contiguous_format), len(chunk.held)
    point, residual = copy(chunk.unpack(proposal.space.point)), copy(chunk.unpack(old["residual"]))
    sizes = {key: copy(old[key]) for keys in terms.keys for key in keys[1:]}
    tensors = dict(weights=list(point), gradients=list(chunk.unpack(chunk.gradient).contiguous()))
    for part, keys in zip(stack.parts, terms.keys, strict=True):
        state = [list(residual), *(list(sizes[key].view(count, -1)) for key in keys[1:])]
        job = terms.job(stack, part, state=state, counts=chunk.store.counts.value, **tensors)
        kernel = kernels.choose(job, stack.triton)
        assert kernel is not None
        judge.errors += [(error, stack) for error in kernel.check()]
        for batch in kernel.batches():
            kernel.prepare(batch, None)(True)
    proposal.point = chunk.form.pack(point, count)
    proposal.state = {**old, **sizes, "residual": chunk.form.pack(residual, count)}
