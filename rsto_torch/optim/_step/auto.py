"""``lr="auto"``: measure each group's gradients, and apply the step that follows from them."""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

from rsto_torch.optim._distributed.sharding import is_sharded
from rsto_torch.optim._step import auto_rule as rule
from rsto_torch.optim._step.work import Work, joint
from rsto_torch.optim.estimators.base import State


class AutoStep:
    """One step's changes to the state of the groups whose step is automatic.

    Attributes:
        tuning: The new state of each such group, by its index.
        alarm: Whether some group has long been unable to measure.
    """

    def __init__(self, works: list[Work], tuning: dict[int, State], period: int | None) -> None:
        self._period = period  # None for RSRM
        self.tuning = dict(tuning)
        self.alarm: Tensor | None = None
        self._groups: dict[int, list[Work]] = {}
        for work in works:
            self._groups.setdefault(work.stack.group, []).append(work)

    def propose(self) -> None:
        """Multiply each step by the size found for its group."""
        for index, works in self._groups.items():
            extent = rule.Extent(*joint(works, _extent).unbind())
            if index in self.tuning:
                state, count = self.tuning[index], max(work.sample.count for work in works)
                if (state["step"].dtype, state["step"].device) != (
                    extent.size.dtype,
                    extent.size.device,
                ):
                    state = {key: value.to(extent.size) for key, value in state.items()}
                if paired := [work for work in works if _is_paired(work, self._period)]:
                    pair = rule.Pair(*joint(paired, _pair).unbind())
                    state = rule.measure(state, pair, extent, count)
                state = rule.choose(
                    state, extent, count, count ** -works[0].group.get("lr_power", 0)
                )
            else:
                state = rule.start(extent)
            self.tuning[index] = state
            works[0].watched.append(state["means"] + (extent.length + state["slopes"]))
            alarm = state["doubt"] > rule.ALARM
            self.alarm = alarm if self.alarm is None else self.alarm | alarm.to(self.alarm.device)
            for work in works:
                step = state["step"].to(work.stack.device, work.stack.dtype.to_real())
                work.step = (
                    work.step * step * _graft(work) if _is_reshaped(work) else work.step * step
                )

    def review(self, every: list[Work], full_loss: Any) -> None:
        """Once the moves are known, learn from a refresh how the last period went."""
        if self._period is None:
            return
        level = _level(every, full_loss)
        for index, works in self._groups.items():
            state, multiplier = self.tuning[index], float(works[0].group["lr"])
            step = multiplier * state["step"]
            if works[0].sample.full_gradient is not None:
                before = state["gain"]
                if known := [work for work in works if work.estimator.anchor in work.reading.state]:
                    advance, distance = joint(known, _progress).unbind()
                    pace = torch.where(step > 0, advance / step, 0)
                    state = rule.review(state, pace, distance, multiplier)
                if level is not None:
                    state = rule.restrain(state, level.to(before), before)
                for work in works:
                    work.state[work.estimator.anchor] = work.space.point
            self.tuning[index] = {**state, "elapsed": state["elapsed"] + step}


def _level(works: list[Work], loss: Any) -> Tensor | None:
    """The objective, if a refresh has returned its loss and all groups pull the same way."""
    if isinstance(loss, Tensor) and loss.numel() == 1 and not is_sharded(loss):
        loss = loss.detach().real.reshape(())
    elif not isinstance(loss, Real):
        return None
    if len(signs := {-1 if work.group["maximize"] else 1 for work in works}) > 1:
        return None
    level = joint(works, _regularizer)
    return level + signs.pop() * (loss.to(level) if isinstance(loss, Tensor) else float(loss))


def _regularizer(work: Work) -> Tensor:
    point, group = work.space.point, work.group
    value = point.real.new_zeros(())
    if group["weight_decay"] and (work.stack.flat or not group["decoupled_weight_decay"]):
        value = value + group["weight_decay"] / 2 * point.abs().square().sum()
    if work.stack.penalty is not None:
        value = value + work.stack.penalty(_as_given(work)).sum()
    return value


def _scaled(work: Work, vector: Tensor) -> Tensor:
    divisor = work.direction.divisor
    return vector if divisor is None else vector / divisor


def _is_reshaped(work: Work) -> bool:
    """Whether the rule has set the direction's length with no regard to the estimate's."""
    return work.direction.divisor is None and work.direction.vector is not work.estimate


def _graft(work: Work) -> Tensor:
    """The factor that gives such a direction the length of the estimate."""
    space, vector = work.space, work.direction.vector
    length = space.dot(vector, vector)
    return (space.dot(work.estimate, work.estimate) / length.clamp_min(1)).sqrt()


def _extent(work: Work) -> Tensor:
    """The entries of a `rule.Extent`."""
    space = work.space
    vector = work.estimate if _is_reshaped(work) else _scaled(work, work.direction.vector)
    size, length = space.size(), space.dot(vector, vector)
    if work.stack.penalty is not None:
        # The penalty pulls too, even where the loss does not.
        value = work.stack.penalty(_as_given(work)).sum().nan_to_num(posinf=0)
        length = length + _scaled(work, value / size.clamp_min(1).sqrt()).square().mean()
    gradient = _scaled(work, _batch_gradient(work))
    return torch.stack([size, length, space.dot(gradient, gradient)])


def _as_given(work: Work) -> Tensor:
    stack, point = work.stack, work.space.point
    return stack.unpack(point) if stack.flat else stack.layout.orient(point)


def _batch_gradient(work: Work) -> Tensor:
    """Where the norm is fixed the Euclidean one, which costs nothing and is no shorter."""
    embedded = work.space.fixes_norm
    return work.sample.gradient if embedded else work.sample.riemannian


def _is_paired(work: Work, period: int | None) -> bool:
    sample = work.sample
    return sample.reference is not None and (sample.reference_gradient is not None or period == 1)


def _pair(work: Work) -> Tensor:
    """The entries of a `rule.Pair`. With a period of 1, two full gradients make the pair."""
    sample, space, divisor = work.sample, work.space, work.direction.divisor
    assert sample.reference is not None
    if sample.reference_gradient is None:
        old = work.estimator.at_reference(work.reading.state)
    else:
        old = sample.reference_riemannian
    gradient = sample.gradient if sample.full_gradient is None else sample.full_gradient
    change = space.gradient_plus(gradient, old, -1.0, sample.reference)
    back = space.towards(sample.reference.point)
    distance = space.dot(back, back)
    run = distance if divisor is None else space.dot(back, back * divisor)
    rise = space.dot(change, _scaled(work, change))
    whole = space.dot(_batch_gradient(work), _scaled(work, _batch_gradient(work)))
    return torch.stack([rise, -space.dot(change, back), run, distance, whole])


def _progress(work: Work) -> Tensor:
    """<this move, the last period's whole move>, and the squared length of the latter."""
    space = work.space
    back = space.towards(work.reading.state[work.estimator.anchor])
    return torch.stack([-work.scale * space.dot(work.move, back), space.dot(back, back)])
