"""Step by a kernel the whole matrices that ranks have exchanged. It works on copies of them."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from rsto_torch import kernels
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._chunks.redistributed import Redistributed
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim._engine.jobs import Terms, terms_of

if TYPE_CHECKING:
    from rsto_torch.optim._engine.step import Step


def terms_for(step: "Step", chunk: Chunk, method: Method) -> Terms | None:
    """None for what the general step takes: a first step, a second attempt, or no matrix."""
    if not (isinstance(chunk, Redistributed) and chunk.stack.parts and chunk.held) or step.retries:
        return None
    terms = terms_of(step, chunk.store, method)
    begun = terms and all(key in chunk.store.columns for keys in terms.keys for key in keys)
    return terms if begun else None


def move(step: "Step", proposal: Proposal) -> None:
    """Fill in the new points and state."""
    chunk, stack, terms, count = (
        proposal.chunk,
        proposal.stack,
        proposal.terms,
        len(proposal.chunk.held),
    )
    assert isinstance(chunk, Redistributed)

    def copy(stacked: Tensor) -> Tensor:
        return stacked.clone(memory_format=torch.contiguous_format)

    point, residual = (
        copy(chunk.unpack(t)) for t in (proposal.space.point, proposal.old["residual"])
    )
    sizes = {key: copy(proposal.old[key]) for keys in terms.keys for key in keys[1:]}
    tensors = dict(weights=list(point), gradients=list(chunk.unpack(chunk.gradient).contiguous()))
    for part, keys in zip(stack.parts, terms.keys, strict=True):
        state = [list(residual), *(list(sizes[key].view(count, -1)) for key in keys[1:])]
        job = terms.job(step, chunk.store, part, state=state, **tensors)
        kernel = kernels.choose(job, stack.triton)
        assert kernel is not None
        step.judge.errors += [(error, stack) for error in kernel.check()]
        for batch in kernel.batches():
            kernel.prepare(batch, None)(True)
    proposal.point = chunk.form.pack(point, count)
    proposal.state = {**proposal.old, **sizes, "residual": chunk.form.pack(residual, count)}
