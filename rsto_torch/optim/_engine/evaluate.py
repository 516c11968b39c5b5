"""Call the closures at the right points, and find which parameters have gradients."""

from numbers import Real
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from rsto_torch._precision import full_precision
from rsto_torch._shards import dtensor
from rsto_torch._shards.collectives import count_ranks, summed
from rsto_torch._slots import is_superseded
from rsto_torch.optim._chunks.base import Whole
from rsto_torch.optim._chunks.redistributed import to_step
from rsto_torch.optim._chunks.rows import is_sparse
from rsto_torch.optim._chunks.stack import missing_in
from rsto_torch.optim._engine.judge import explain_shapes
from rsto_torch.optim._engine.reproject import reproject_edited
from rsto_torch.optim._hosts import accelerate, lightning
from rsto_torch.optim._replay import given
from rsto_torch.optim._replay.closures import CLOSURE_EXAMPLE, Closure
from rsto_torch.optim._replay.side_effects import Buffers

if TYPE_CHECKING:
    from rsto_torch.optim._engine.step import Step

_CURRENT, _REFERENCE, _FULL = range(3)  # the places in `Whole.gradients`


def evaluate(step: "Step", closure: Closure | None, full_closure: Closure | None) -> bool:
    """Take the full or the reference gradient, if one is due; then the current one.

    Returns whether there must now be a gradient.
    """
    optimizer, plan, paired = step.optimizer, step.plan, step.optimizer.estimator.paired
    wrapping = _checked(step, closure) if closure is not None or paired else lightning.UNWRAPPED
    step.refresh = optimizer._refresh(plan, full_closure)
    reproject_edited(step)
    if closure is None:
        return False
    # Lightning calls training_step and not the module, which a hook would have seen.
    trained = None if wrapping is lightning.UNWRAPPED else cast(Any, closure).args[0]
    closure, caller = step.transaction.interruptible(closure), optimizer._caller
    if (micro_batches := accelerate.accumulation_steps()) > 1:
        closure = accelerate.checked(closure, plan.trainable, micro_batches)
    buffers = caller.effects.buffers(plan.model, trained) if paired else Buffers(plan.model)
    step.transaction.undo.append(buffers.restore)
    caller.begin()
    others = caller.neighbours.gradients()
    if paired:
        outside = _set_aside(step)
        step.chunks = list(map(Whole, plan.stores))
        if step.refresh is not None:
            _take_full_gradient(step, step.refresh, buffers)
        else:
            _take_reference_gradient(step, closure, buffers)
        if outside:
            closure = _must_discard(step, closure, outside)
    params = plan.trainable
    if optimizer._owner:  # the gradients of the other ranks' shares must not pile up either
        params = [p for group in optimizer._owner().param_groups for p in group["params"]]
    accumulate = wrapping.accumulated > 1 or wrapping.placeholder
    step.loss = caller.last(closure, params, plan.groups, accumulate)
    if others:
        caller.neighbours.spend(others)
    if not paired:  # as in torch, a closure may edit groups, state and parameters
        optimizer._current_plan()
        reproject_edited(step)
    return not (wrapping.may_skip or wrapping.placeholder)


def _checked(step: "Step", closure: Closure | None) -> lightning.Wrapping:
    """Refuse what cannot give this method its gradients."""
    if closure is not None and not callable(closure):
        raise TypeError(f"closure must be a function, not {closure!r}:{CLOSURE_EXAMPLE}")
    wrapping, plan, name = lightning.wrapping_of(closure), step.plan, type(step.optimizer).__name__
    if not step.optimizer.estimator.paired:
        return wrapping
    if closure is None or wrapping.placeholder:
        raise ValueError(
            f"{name} takes two gradients on each batch, so step() needs a closure:"
            f"{CLOSURE_EXAMPLE}\n\nWhere the loop passes none, use RiemannianMuon, "
            "RiemannianAdam, RSGD or RSRM(one_pass=True)."
        )
    if wrapping.accumulated > 1:
        raise ValueError(
            f"With accumulate_grad_batches={wrapping.accumulated}, Lightning's closure replays "
            f"only the last micro-batch, and {name} needs both gradients on all of them. Use "
            "a larger batch, a one-gradient optimizer, or manual optimization with a closure "
            "that loops over the micro-batches."
        )
    if wrapping.clipped_by:
        raise ValueError(
            f"With {wrapping.clipped_by}, Lightning clips each of a batch's two gradients, which "
            f"biases the difference that {name} takes. Leave it out, and give {name} "
            "max_grad_norm, which clips the estimate."
        )
    if plan.lazy:
        raise ValueError(
            f"{plan.name(plan.lazy[0])} belongs to a lazy module that has not been called, "
            f"and {name} needs its value before the closure runs. Call the model once first."
        )
    return wrapping


def _set_aside(step: "Step") -> list[tuple[Tensor, Tensor]]:
    """Take away the gradients from outside the closure, until a failure puts them back."""
    params = step.plan.trainable
    if given.age(given.first_gradient(params), step.plan.groups) < 2:  # see `given.is_spent`
        return []
    outside = [(p, p.grad) for p in params if p.grad is not None]
    given.clear(params)

    def put_back() -> None:
        given.clear(params)
        for parameter, gradient in outside:
            parameter.grad = gradient

    # Before the first step, they may be left over from other training.
    if not step.optimizer._caller.used:
        return []
    step.transaction.undo.append(put_back)
    return outside


def _must_discard(step: "Step", closure: Closure, outside: list[tuple[Tensor, Tensor]]) -> Closure:
    """The closure, which is now refused unless it would have zeroed those gradients itself."""

    def call() -> Any:
        parameter, gradient = outside[0]
        parameter.grad = witness = torch.zeros_like(gradient)
        writes, loss = given.writes(witness), closure()
        # DistributedDataParallel may add to it, and then put a view of its bucket in its place.
        kept = parameter.grad is witness or given.writes(witness) > writes
        kept = kept and not step.optimizer._caller.zeroed
        if kept and any(dtensor.whole(each).any() for _, each in outside):
            raise ValueError(
                f"Gradients were computed outside the closure, and {type(step.optimizer).__name__} "
                "cannot add them, since it needs each one at two points. To accumulate "
                "micro-batches, loop over them inside the closure. To discard them, call "
                "optimizer.zero_grad() in it."
            )
        return loss

    return call


def _call_first(
    step: "Step", closure: Closure, buffers: Buffers, slot: int, number: int | None
) -> Any:
    plan, caller = step.plan, step.optimizer._caller
    plan.ranks.drop_gathered()
    loss = caller.first(closure, plan.trainable, plan.model, buffers, plan.devices, number)
    for chunk in step.chunks:
        chunk.take_gradient(slot)
    return loss


def _displace(step: "Step", chunks: list[Whole]) -> None:
    """Note where parameters are. All are read before any is written, as two may share memory."""
    displaced = step.transaction.displaced
    displaced.append(step.plan.ranks.drop_gathered)
    for chunk in chunks:
        stack = chunk.stack
        displaced.append(stack.writer(stack.gather(stack.params, own=True), stack.params))


def _take_full_gradient(step: "Step", full_closure: Closure, buffers: Buffers) -> None:
    """Call the closure over all data, at the point where the estimator's new period starts."""
    plan, estimator = step.plan, step.optimizer.estimator
    if estimator.relocates:
        _displace(step, moving := [chunk for chunk in step.chunks if chunk.stack.trainable])
        starts = []
        for chunk in map(to_step, moving):
            point, state, *_ = chunk.read(own=True)
            with full_precision(plan.device_types):
                starts.append((chunk, estimator.restart(chunk.geometry.at(point), state)))
        for chunk, start in starts:
            chunk.move_to(start)
    closure = step.transaction.interruptible(full_closure)
    loss = _call_first(step, closure, buffers, _FULL, step.optimizer._clock)
    found = any(chunk.has_gradient for chunk in step.chunks)
    if plan.trainable and not plan.ranks.highest([found])[0]:
        raise _no_gradient("full_closure")
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    shared = not distributed or getattr(full_closure, "_spans_ranks", False)
    step.full_loss = loss if shared else _mean_over_ranks(step, loss)


def _mean_over_ranks(step: "Step", loss: Any) -> Tensor | None:
    """The loss of a refresh, if ``lr="auto"`` wants it and every rank can be asked."""
    plan, groups = step.plan, step.plan.ranks.mesh_groups
    if not (plan.ranks.spans_world and any(group.get("auto_lr") for group in plan.groups)):
        return None
    if not (isinstance(loss, Real) or (isinstance(loss, Tensor) and loss.numel() == 1)):
        return None
    stack = plan.stores[0].stack
    loss = torch.as_tensor(dtensor.whole(loss), dtype=stack.form.dtype, device=stack.device)
    return summed(loss.detach(), groups) / count_ranks(groups)


def _take_reference_gradient(step: "Step", closure: Closure, buffers: Buffers) -> None:
    """Call the closure at the reference points, if there are any yet, and come back."""
    if not (anchored := [chunk for chunk in step.chunks if "reference" in chunk.store.columns]):
        return
    _displace(step, anchored)
    for chunk in anchored:
        chunk.stack.write(chunk.state()["reference"])
    _call_first(step, closure, buffers, _REFERENCE, None)
    step.transaction.come_back()


def collect(step: "Step", needs_gradient: bool) -> None:
    """Find the gradients at the current point, and set apart the parameters that have none."""
    plan, complete, found = step.plan, True, False
    chunks = step.chunks = step.chunks or step.optimizer._chunks()
    for chunk in chunks:
        try:
            chunk.take_gradient(_CURRENT, bool(plan.chunk_bytes or chunk.stack.shortcut))
        except RuntimeError as error:
            explain_shapes(plan, error)
            raise
        complete, found = complete and not chunk.missing, found or chunk.has_gradient
    if plan.tables and not step.traced:
        _report_sparse_gradients(step)
    if plan.ranks.stacks:
        plan.ranks.drop_gathered()
        if not plan.capturable:
            complete, found = False, _agree_on_gradients(step, found)
    if complete and found:
        return
    step.chunks, step.idle = moving, idle = [], []
    if not found:
        return _check_skip(step, needs_gradient)
    for chunk in chunks:
        if 0 < len(chunk.missing) < len(chunk.held):
            moving.append(chunk.subset([i for i in chunk.held if i not in chunk.missing]))
            idle.append(chunk.subset(sorted(chunk.missing)))
            plan.expire()
        else:
            (idle if chunk.missing else moving).append(chunk)


def _agree_on_gradients(step: "Step", found: bool) -> bool:
    """A sharded parameter moves if any rank has a gradient for it. The others take zeros."""
    chunks = [chunk for chunk in step.chunks if chunk.stack.sharded]
    flags = [index not in chunk.missing for chunk in chunks for index in chunk.held]
    present = iter(step.plan.ranks.highest([*flags, found]))
    for chunk in chunks:
        chunk.missing = missing_in([next(present) or None for _ in chunk.held])
    return bool(next(present))


def _check_skip(step: "Step", needs_gradient: bool) -> None:
    """Raise unless it can be right that there is no gradient at all."""
    plan = step.plan
    if any(map(is_superseded, plan.geometries)):
        raise RuntimeError(
            "This optimizer's parameters have no gradient, since sharding, to_empty(), "
            "load_state_dict(assign=True) or a move to another kind of device has "
            "replaced them in the model. After those, build the optimizer again."
        )
    learns = any(parameter.requires_grad for parameter in plan.trainable)
    if needs_gradient and learns and not step.optimizer._owner:
        raise _no_gradient("closure")


def _report_sparse_gradients(step: "Step") -> None:
    for parameter in step.plan.tables:
        if is_sparse(parameter.grad) and id(parameter) not in step.plan.alone:
            step.plan.warn(
                "sparse",
                f"A parameter of shape {tuple(parameter.shape)} has a sparse gradient, which is "
                "made dense: each step costs the whole table, and momentum moves rows that the "
                "batch did not touch. Use SparseRiemannianAdam or SparseRiemannianSGD.",
            )


def _no_gradient(name: str) -> RuntimeError:
    return RuntimeError(
        f"The {name} produced no gradient for any parameter of this optimizer. It must call "
        "backward() on a loss that depends on them; if the model's parameters were replaced, "
        f"build the optimizer again.{CLOSURE_EXAMPLE}"
    )
