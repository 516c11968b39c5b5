"""`Step.update` as one node for ``torch.compile``.

Dynamo sees only which tensors go in. The compiler behind it then runs the ordinary update on its
own stand-ins for them, and records the operations. Importing this module imports the compiler.
"""

import contextlib
import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import guard_scalar

from rsto_torch.optim._capture import LIVING
from rsto_torch.optim._capture.checks import COUNTERS
from rsto_torch.optim._capture.products import ExactProducts
from rsto_torch.optim._chunks.base import Whole
from rsto_torch.optim._engine.transaction import Transaction
from rsto_torch.optim._replay.closures import Closure
from rsto_torch.optim._step import Step

#: Whether a step refreshes, and for each chunk which parameters had no gradient in the first call.
Pattern = tuple[Any, ...]


def step(optimizer: Any, closure: Closure | None, full_closure: Closure | None) -> Any:
    """The closures outside the graph, then the update as one node."""
    if not _is_wanted(optimizer._key):
        return _uncompiled_step(optimizer, closure, full_closure)
    loss, earlier, pattern = None, [], ()
    if closure is not None or full_closure is not None or optimizer.estimator.paired:
        loss, earlier, pattern = _evaluate(optimizer, closure, full_closure)
    good = _update(optimizer, earlier, pattern)
    if pattern or optimizer.defaults["on_nonfinite"] == "raise":
        _finish(optimizer, good, pattern)
    return loss


@torch.compiler.disable
def _uncompiled_step(optimizer: Any, closure: Closure | None, full_closure: Closure | None) -> Any:
    return optimizer._step(closure, full_closure)


@torch.compiler.disable
def _is_capturable(key: str) -> bool:
    """Hidden from Dynamo, which compiles `_is_wanted` by itself once it has passed over `step`."""
    if capturable := all(group["capturable"] for group in LIVING[key].param_groups):
        LIVING[key]._begin()  # it may edit the groups, which a guard on them would not survive
    return capturable


@torch.compiler.assume_constant_result
def _is_wanted(key: str) -> bool:
    """Runs for real when a graph is traced, before Dynamo has read the groups.

    It traces every group as capturable, and on a GPU makes them so.
    """
    if not _is_capturable(key):
        return False
    if torch.__version__ < "2.13":  # the code that 2.8's Inductor writes corrupts memory
        raise RuntimeError(
            "Compiling a capturable step needs torch 2.13 or later, and this is "
            f"{torch.__version__}. Upgrade torch, or call optimizer.step without torch.compile."
        )
    return True


@torch.compiler.disable
def _evaluate(optimizer: Any, closure: Closure | None, full_closure: Closure | None) -> Any:
    """Also returns what a first call has found, as tensors and the constants that place them."""
    with Transaction() as transaction:
        optimizer._current_plan()
        (step := Step(optimizer, transaction)).evaluate(closure, full_closure)
        transaction.undo.clear()
    begun = step.found
    found = [(c.gradients[1 + (begun.refresh is not None)], c.missing) for c in begun.chunks]
    earlier = [gradient for gradient, _ in found if gradient is not None]
    if isinstance(begun.full_loss, Tensor | float):
        earlier.append(torch.as_tensor(begun.full_loss).detach())
    optimizer._pending = earlier
    masks = [None if gradient is None else tuple(sorted(missing)) for gradient, missing in found]
    return begun.loss, earlier, (begun.refresh is not None, *masks)


@torch.compiler.disable
def _finish(optimizer: Any, good: Tensor, pattern: Pattern) -> None:
    """The host's part, which counts a step towards its period whether or not it was good."""
    optimizer._pending = None
    if optimizer.defaults["on_nonfinite"] == "raise" and not good:
        raise FloatingPointError(
            f"Step {optimizer.steps + 1} failed: a gradient or a new point is not finite. "
            'Parameters and state are unchanged. Pass on_nonfinite="skip" to drop such steps.'
        )
    if pattern:
        optimizer._progress.update(optimizer._advance([], pattern[0]))
        optimizer._plan.edits.mark_clean()


def _update(optimizer: Any, earlier: list[Tensor], pattern: Pattern) -> Tensor:
    options = [
        guard_scalar(value)  # so that another value compiles again, and is not ignored
        for group in optimizer.param_groups
        for key, value in (*group.items(), *enumerate(group.get("betas", ())))
        if key != "capturable" and isinstance(value, (bool, int, float))  # Dynamo guards that one
    ]
    options += map(guard_scalar, optimizer._traced()[1])
    rules = [group.get("precondition") for group in optimizer.param_groups]
    names = [rule if rule is None or isinstance(rule, str) else id(rule) for rule in rules]
    names += [id(group.get("prox")) for group in optimizer.param_groups]
    names += [group["precision"] for group in optimizer.param_groups]
    _prepare(optimizer._key, (*options, *names), pattern)
    with torch.no_grad():  # Dynamo passes over a frame that has no tensor and does not name torch
        return _node(optimizer._key, _inputs(optimizer), earlier, pattern)


def _inputs(optimizer: Any) -> list[Any]:
    tensors = [optimizer._progress[key] for key in COUNTERS] + optimizer._traced()[0]
    for group in optimizer.param_groups:
        tensors += [v for v in (group["lr"], *group.get("betas", ())) if isinstance(v, Tensor)]
        for parameter in group["params"]:
            tensors += [parameter, parameter.grad]
            if parameter in optimizer.state:
                tensors += [v for v in optimizer.state[parameter].values() if isinstance(v, Tensor)]
    for state in optimizer._tuning.values():
        tensors += state.values()
    return tensors


@torch.compiler.assume_constant_result
def _prepare(key: str, options: Any, pattern: Pattern) -> None:
    """Runs for real when a graph is traced: plan, and create the state by a dropped step."""
    optimizer = LIVING[key]
    optimizer._current_plan()
    _run(optimizer, None, optimizer._pending if pattern else [], pattern)
    optimizer._plan.expire()
    optimizer._current_plan()


@torch.compiler.allow_in_graph
def _node(key: str, given: list[Any], earlier: list[Tensor], pattern: Pattern) -> Tensor:
    return _run(LIVING[key], given, earlier, pattern)


def _run(optimizer: Any, given: list[Any] | None, earlier: list[Tensor], pattern: Pattern) -> Any:
    """The update, on stand-ins for the `_inputs`; or without them, dropped and not counted."""
    with Transaction() as transaction, ExactProducts() if given else contextlib.nullcontext():
        step = Step(optimizer, transaction)
        found, step.stand_ins, step.verdict.on_nonfinite = step.found, {}, "skip"
        if given is None:
            step.verdict.checks, step.verdict.errors = True, [(math.nan, None)]
            step.progress = copy.deepcopy(step.progress)
        else:
            _stand_in(step, dict(zip(map(id, _inputs(optimizer)), given, strict=True)))
        (refreshed, *masks), tensors = pattern or (False,), iter(earlier)
        found.refresh, found.chunks = refreshed or None, list(map(Whole, step.plan.stores))
        for chunk, mask in zip(found.chunks, masks, strict=False):
            if mask is not None:
                chunk.note_gradient(1 + refreshed, next(tensors), frozenset(mask))
        found.full_loss = next(tensors, None)
        return torch.as_tensor(step.update())


def _stand_in(step: Step, stand_ins: dict[int, Any]) -> None:
    def swap(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: swap(item) for key, item in value.items()}
        return tuple(map(swap, value)) if type(value) is tuple else stand_ins.get(id(value), value)

    real, plan, states = step.plan, copy.copy(step.plan), step.optimizer.state
    plan.groups, plan.stores = list(map(swap, real.groups)), []
    for store in real.stores:
        params, stack = store.stack.params, copy.copy(store.stack)
        stack.params, stack.given = list(map(swap, params)), [swap(p.grad) for p in params]
        entries = {swap(p): swap(states[p]) for p in params if p in states}
        plan.stores.append(store.subset(stack, entries))
    step.plan, step.progress, step.stand_ins = plan, swap(step.progress), stand_ins
    step.measured = step.tuning = swap(step.measured)
