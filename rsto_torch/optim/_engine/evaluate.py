"""Call the closures at the right points."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from rsto_torch._shards import dtensor
from rsto_torch.optim._chunks.base import Whole
from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim._engine.first_call import FirstCall
from rsto_torch.optim._engine.gradients import Gradients
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._engine.transaction import Transaction
from rsto_torch.optim._hosts import accelerate, lightning
from rsto_torch.optim._replay import given
from rsto_torch.optim._replay.closures import CLOSURE_EXAMPLE, Caller, Closure
from rsto_torch.optim._replay.side_effects import Buffers
from rsto_torch.optim.estimators import Estimator


class Evaluator(NamedTuple):
    """Calls the closures of one step, for the optimizer of this ``name``."""

    plan: Plan
    transaction: Transaction
    caller: Caller
    estimator: Estimator
    name: str

    def call(
        self,
        closure: Closure,
        wrapping: lightning.Wrapping,
        params: list[Tensor],
        clock: int,
        found: Gradients,
    ) -> None:
        """Take the full or the reference gradient, if one is due; then the current one.

        The stale gradients of ``params`` are dropped. ``clock`` numbers a refresh.
        """
        plan, transaction, caller, estimator, name = self
        # Lightning calls training_step and not the module, which a hook would have seen.
        trained = None if wrapping is lightning.UNWRAPPED else cast(Any, closure).args[0]
        closure, paired = transaction.interruptible(closure), estimator.paired
        if (micro_batches := accelerate.accumulation_steps()) > 1:
            closure = accelerate.checked(closure, plan.trainable, micro_batches)
        buffers = caller.effects.buffers(plan.model, trained) if paired else Buffers(plan.model)
        transaction.undo.append(buffers.restore)
        caller.begin()
        others = caller.neighbours.gradients()
        if paired:
            outside = _set_aside(plan, caller.used, transaction.undo)
            found.chunks = list(map(Whole, plan.stores))
            first = FirstCall(plan, transaction, caller, buffers, found.chunks)
            if found.refresh is not None:
                found.full_loss = first.over_all_data(found.refresh, estimator, clock)
            else:
                first.at_references(closure)
            if outside:
                closure = _must_discard(closure, outside, caller, name)
        accumulate = wrapping.accumulated > 1 or wrapping.placeholder
        found.loss = caller.last(closure, params, plan.groups, accumulate)
        if others:
            caller.neighbours.spend(others)


def checked(closure: Closure | None, plan: Plan, paired: bool, name: str) -> lightning.Wrapping:
    """Refuse what cannot give this method its gradients."""
    if closure is not None and not callable(closure):
        raise TypeError(f"closure must be a function, not {closure!r}:{CLOSURE_EXAMPLE}")
    wrapping = lightning.wrapping_of(closure)
    if not paired:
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


def _set_aside(plan: Plan, has_stepped: bool, undo: list[Write]) -> list[tuple[Tensor, Tensor]]:
    """Take away the gradients from outside the closure, until a failure puts them back."""
    params = plan.trainable
    if given.age(given.first_gradient(params), plan.groups) < 2:  # see `given.is_spent`
        return []
    outside = [(p, p.grad) for p in params if p.grad is not None]
    given.clear(params)

    def put_back() -> None:
        given.clear(params)
        for parameter, gradient in outside:
            parameter.grad = gradient

    # Before the first step, they may be left over from other training.
    if not has_stepped:
        return []
    undo.append(put_back)
    return outside


def _must_discard(
    closure: Closure, outside: list[tuple[Tensor, Tensor]], caller: Caller, name: str
) -> Closure:
    """The closure, which is now refused unless it would have zeroed those gradients itself."""

    def call() -> Any:
        parameter, gradient = outside[0]
        parameter.grad = witness = torch.zeros_like(gradient)
        writes, loss = given.writes(witness), closure()
        # DistributedDataParallel may add to it, and then put a view of its bucket in its place.
        kept = parameter.grad is witness or given.writes(witness) > writes
        kept = kept and not caller.zeroed
        if kept and any(dtensor.whole(each).any() for _, each in outside):
            raise ValueError(
                f"Gradients were computed outside the closure, and {name} "
                "cannot add them, since it needs each one at two points. To accumulate "
                "micro-batches, loop over them inside the closure. To discard them, call "
                "optimizer.zero_grad() in it."
            )
        return loss

    return call
