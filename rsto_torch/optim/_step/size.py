"""Size: from each direction and step size to a tangent move."""

import torch
from torch import Tensor

from rsto_torch.optim._step.auto import AutoStep
from rsto_torch.optim._step.work import Step, Work, joint
from rsto_torch.optim.rules import Direction
from rsto_torch.optim.rules.proximal import curved_move, flat_move, inner_step


def size(step: Step, works: list[Work], period: int | None) -> None:
    """Fill in each move, and what ``lr="auto"`` has measured."""
    if automatic := [work for work in works if work.group.get("auto_lr")]:
        auto = AutoStep(automatic, step.measured, period)
        auto.propose()
        _find_moves(works)
        auto.review(works, step.full_loss)
        step.tuning, step.alarm = auto.tuning, auto.alarm
    else:
        _find_moves(works)


def _find_moves(works: list[Work]) -> None:
    normalized = []
    for work in works:
        group = work.group
        if group["decoupled_weight_decay"] and group["weight_decay"] and work.stack.flat:
            shrunk = work.origin.point * (1 - work.step * group["weight_decay"])
            work.origin = work.origin.at(shrunk)
        if group.get("normalize"):
            normalized.append(work)
    if normalized:
        _normalize(normalized)
    for work in works:
        if work.stack.penalty is not None:
            _proximal_move(work)
        elif isinstance(work.step, float):
            work.move, work.scale = work.direction.scaled(work.space), -float(work.step)
        else:
            work.move, work.scale = work.direction.scaled(work.space) * work.step, -1.0


def _normalize(works: list[Work]) -> None:
    for work in works:
        work.direction = Direction(work.direction.scaled(work.space))
    norm = joint(works, lambda w: w.space.dot(w.direction.vector, w.direction.vector)).sqrt()
    works[0].watched.append(norm)
    for work in works:
        # Zhou et al.'s min(lr, lr |v| / (2 epsilon)) / |v| is lr / max(|v|, 2 epsilon).
        floor = 2 * (work.group["epsilon"] or 0) or torch.finfo(norm.dtype).tiny ** 0.5
        work.step = work.step / norm.clamp_min(floor).to(work.stack.device)


def _proximal_move(work: Work) -> None:
    """The move (step / gamma) * zeta, with zeta the subproblem's solution at gamma."""
    stack, step, (vector, divisor, _) = work.stack, work.step, work.direction
    work.watched.append(vector)  # a penalty's prox may clamp an infinity away
    if not isinstance(step, Tensor) and (step := float(step)) == 0:
        work.move, work.scale = vector, 0.0
        return
    gamma = inner_step(step, work.group.get("gamma"))
    inner = gamma if divisor is None else gamma / divisor
    if stack.flat:
        x, v = stack.unpack(work.origin.point), stack.unpack(vector)
        move = stack.pack(flat_move(x, v, inner, stack.penalty))
    else:
        start = work.reading.state.get("multiplier")
        problem = work.origin, stack.layout, vector, inner, stack.penalty
        move, result = curved_move(*problem, start, blind=work.group["capturable"])
        work.state["multiplier"], work.iterations = result.multiplier, result.iterations
    if isinstance(step, Tensor):
        work.move, work.scale = move * (step / gamma), 1.0
    else:
        work.move, work.scale = move, float(step / gamma)
