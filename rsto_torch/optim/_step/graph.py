"""A capturable step as one node for ``torch.compile``.

Dynamo sees only which tensors go in. The compiler behind it then runs the ordinary step on its own
stand-ins for them, and records the operations. Importing this module imports the compiler.
"""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import guard_scalar

from rsto_torch.optim._hosts.internals import uncompiled
from rsto_torch.optim._replay.closures import Closure
from rsto_torch.optim._step import evaluate
from rsto_torch.optim._step.captured import COUNTERS
from rsto_torch.optim._step.device_state import DeviceState
from rsto_torch.optim._step.interface import LIVING
from rsto_torch.optim._step.mend import mend
from rsto_torch.optim._step.stack import Gathered
from rsto_torch.optim._step.work import Reading, Step

#: For each stack, whether it has a gradient at the reference point and a full one, and for whom.
Pattern = tuple[Any, ...]


def step(optimizer: Any, closure: Closure | None, full_closure: Closure | None) -> Any:
    """The closures outside the graph, then the update as one node."""
    if not _is_wanted(optimizer._key):
        return optimizer._uncompiled_step(closure, full_closure)
    loss, earlier, pattern = None, [], ()
    if closure is not None or full_closure is not None or optimizer.estimator.paired:
        loss, earlier, pattern = _before_update(optimizer, closure, full_closure)
    good = _update(optimizer, earlier, pattern)
    if pattern or optimizer.defaults["on_nonfinite"] == "raise":
        _after_update(optimizer, good)
    return loss


@torch.compiler.assume_constant_result
def _is_wanted(key: str) -> bool:
    """Runs for real when a graph is traced, before Dynamo has read the groups.

    It traces every group as capturable, and on a GPU makes them so.
    """
    if not all(group["capturable"] for group in LIVING[key].param_groups):
        return False
    if torch.__version__ < "2.13":  # the code that 2.8's Inductor writes corrupts memory
        raise RuntimeError(
            "Compiling a capturable step needs torch 2.13 or later, and this is "
            f"{torch.__version__}. Upgrade torch, or call optimizer.step without torch.compile."
        )
    return True


@uncompiled
def _before_update(optimizer: Any, closure: Closure | None, full_closure: Closure | None) -> Any:
    plan = optimizer._current_plan()
    wrapping = optimizer._check_closure(closure, plan)
    with Step(plan, optimizer._refresh(plan, full_closure), optimizer._tuning) as begun:
        mend(begun)
        optimizer._call(begun, closure, wrapping)
        begun.committed = True
    earlier, pattern = _first_gradients(begun)
    if isinstance(begun.full_loss, Tensor | float):
        earlier.append(torch.as_tensor(begun.full_loss).detach())
    optimizer._pending = earlier, begun
    return begun.loss, earlier, pattern


@uncompiled
def _after_update(optimizer: Any, good: Tensor) -> None:
    pending, optimizer._pending = optimizer._pending, None
    if optimizer.defaults["on_nonfinite"] == "raise" and not good:
        raise FloatingPointError(
            f"Step {optimizer.steps + 1} failed: a gradient or a new point is not finite. "
            'Parameters and state are unchanged. Pass on_nonfinite="skip" to drop such steps.'
        )
    if pending is not None:
        optimizer._tick(pending[1])


def _update(optimizer: Any, earlier: list[Tensor], pattern: Pattern) -> Tensor:
    """Take the step, given what `_first_gradients` returns. True if it was good."""
    options = [
        guard_scalar(value)  # so that another value compiles again, and is not ignored
        for group in optimizer.param_groups
        for value in (*group.values(), *group.get("betas", ()))
        if isinstance(value, (bool, int, float))
    ]
    rules = [group.get("precondition") for group in optimizer.param_groups]
    _prepare(optimizer._key, (*options, *rules), pattern)
    with torch.no_grad():  # Dynamo passes over a frame that has no tensor and does not name torch
        return _advance(optimizer._key, _inputs(optimizer), earlier, pattern)


def _first_gradients(step: Step) -> tuple[list[Tensor], Pattern]:
    """What a step's first call has found, as tensors and the constants that place them."""
    found = [g for r in step.readings for g in (r.reference_gradient, r.full_gradient)]
    pattern = [g and (tuple(g.present or ()),) for g in found]
    return [g.tensor for g in found if g], (step.refresh is not None, *pattern)


def _inputs(optimizer: Any) -> list[Any]:
    tensors = [optimizer._progress[key] for key in COUNTERS]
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
    earlier = optimizer._pending[0] if pattern else []
    optimizer._current_plan()
    _take(optimizer, _inputs(optimizer), earlier, pattern, dry=True)
    optimizer._plan.expire()
    optimizer._current_plan()


@torch.compiler.allow_in_graph
def _advance(key: str, given: list[Any], earlier: list[Tensor], pattern: Pattern) -> Tensor:
    return _take(LIVING[key], given, earlier, pattern, dry=False)


def _take(
    optimizer: Any, given: list[Any], earlier: list[Tensor], pattern: Pattern, dry: bool
) -> Tensor:
    stand_ins = dict(zip(map(id, _inputs(optimizer)), given, strict=True))

    def swap(value: Any) -> Any:
        if isinstance(value, dict):
            return value if dry else {key: swap(item) for key, item in value.items()}
        return tuple(map(swap, value)) if type(value) is tuple else stand_ins.get(id(value), value)

    plan = copy.copy(optimizer._plan)
    plan.groups, plan.states = list(map(swap, plan.groups)), []
    states = optimizer.state if dry else {}
    for store in optimizer._plan.states:
        params = store.stack.params
        stack = store.stack.subset(range(len(params)))
        stack.params, stack.given = list(map(swap, params)), [swap(p.grad) for p in params]
        states.update({swap(p): swap(optimizer.state[p]) for p in params if p in optimizer.state})
        plan.states.append(DeviceState(stack, states, store.owns))
    refreshed, *masks = pattern or (False,)
    with torch.no_grad():
        step = Step(plan, (lambda: None) if refreshed else None, swap(optimizer._tuning))
        step.readings = list(map(Reading.of, plan.states))
        tensors = iter(earlier)
        found = [mask and Gathered(next(tensors), list(mask[0]) or None) for mask in masks]
        for index, reading in enumerate(step.readings if masks else ()):
            reading.reference_gradient, reading.full_gradient = found[2 * index : 2 * index + 2]
        step.full_loss = next(tensors, None)
        evaluate.collect(step, None)
        return optimizer._take_on_device(step, swap(optimizer._progress), dry)
