"""Find which parameters have gradients."""

from collections.abc import Sequence
from typing import Any

from rsto_torch._slots import is_superseded
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.rows import is_sparse
from rsto_torch.optim._chunks.stack import missing_in
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._engine.verdict import explain_shapes
from rsto_torch.optim._replay.closures import CLOSURE_EXAMPLE

CURRENT, REFERENCE, FULL = range(3)  # the places in `Whole.gradients`


class Gradients:
    """What the closures of a step have found.

    Attributes:
        refresh: The closure over all data, if this step calls one.
        required: Whether there must be a gradient.
        chunks: Those that have gradients; ``idle`` are the others.
    """

    loss: Any = None
    full_loss: Any = None
    refresh: Any = None
    required = False
    chunks: Any = ()
    idle: Sequence[Chunk] = ()


def collect(found: Gradients, plan: Plan, traced: bool) -> None:
    """Find the gradients at the current point, and set apart the parameters that have none."""
    chunks, complete, some = found.chunks, True, False
    for chunk in chunks:
        try:
            chunk.take_gradient(CURRENT, bool(plan.chunk_bytes or chunk.stack.in_place))
        except RuntimeError as error:
            explain_shapes(plan, error)
            raise
        complete, some = complete and not chunk.missing, some or chunk.has_gradient
    if plan.tables and not traced:
        _report_sparse_gradients(plan)
    if plan.ranks.stacks:
        plan.ranks.drop_gathered()
        if not plan.capturable:
            complete, some = False, _agree_on_gradients(chunks, plan, some)
    if complete and some:
        return
    found.chunks, found.idle = moving, idle = [], []
    if not some:
        return _check_skip(plan, found.required)
    for chunk in chunks:
        if 0 < len(chunk.missing) < len(chunk.held):
            moving.append(chunk.subset([i for i in chunk.held if i not in chunk.missing]))
            idle.append(chunk.subset(sorted(chunk.missing)))
            plan.expire()
        else:
            (idle if chunk.missing else moving).append(chunk)


def _agree_on_gradients(chunks: Sequence[Chunk], plan: Plan, found: bool) -> bool:
    """A sharded parameter moves if any rank has a gradient for it. The others take zeros."""
    chunks = [chunk for chunk in chunks if chunk.stack.sharded]
    flags = [index not in chunk.missing for chunk in chunks for index in chunk.held]
    present = iter(plan.ranks.highest([*flags, found]))
    for chunk in chunks:
        chunk.missing = missing_in([next(present) or None for _ in chunk.held])
    return bool(next(present))


def _check_skip(plan: Plan, required: bool) -> None:
    """Raise unless it can be right that there is no gradient at all."""
    if any(map(is_superseded, plan.geometries)):
        raise RuntimeError(
            "This optimizer's parameters have no gradient, since sharding, to_empty(), "
            "load_state_dict(assign=True) or a move to another kind of device has "
            "replaced them in the model. After those, build the optimizer again."
        )
    learns = any(parameter.requires_grad for parameter in plan.trainable)
    if required and learns:
        raise no_gradient("closure")


def _report_sparse_gradients(plan: Plan) -> None:
    for parameter in plan.tables:
        if is_sparse(parameter.grad) and id(parameter) not in plan.alone:
            plan.warn(
                "sparse",
                f"A parameter of shape {tuple(parameter.shape)} has a sparse gradient, which is "
                "made dense: each step costs the whole table, and momentum moves rows that the "
                "batch did not touch. Use SparseRiemannianAdam or SparseRiemannianSGD.",
            )


def no_gradient(name: str) -> RuntimeError:
    """The error for the closure of this name."""
    return RuntimeError(
        f"The {name} produced no gradient for any parameter of this optimizer. It must call "
        "backward() on a loss that depends on them; if the model's parameters were replaced, "
        f"build the optimizer again.{CLOSURE_EXAMPLE}"
    )
