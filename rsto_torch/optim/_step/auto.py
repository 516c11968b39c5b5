"""``lr="auto"``: measure each group's gradients, and apply the step that follows from them."""

import functools
import operator
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from rsto_torch._native import kernels, threads
from rsto_torch._shards.collectives import count_ranks, summed
from rsto_torch._shards.dtensor import is_sharded
from rsto_torch.manifolds._space import Space
from rsto_torch.optim._step import auto_rule as rule
from rsto_torch.optim._step.auto_rule import Tuning
from rsto_torch.optim._step.scalars import Scalar, larger, number, quietly, where
from rsto_torch.optim._step.work import Work, joint


class AutoStep:
    """One step's changes to the state of the groups whose step is automatic.

    Attributes:
        tuning: The new state of each such group, by its index.
        alarm: Whether some group has long been unable to measure.
    """

    def __init__(self, works: list[Work], tuning: dict[int, Tuning], period: int | None) -> None:
        self.tuning = dict(tuning)
        self.alarm: Any = None
        self._period = period  # None for RSRM
        self._groups: dict[int, list[Work]] = {}
        for work in works:
            self._groups.setdefault(work.stack.group, []).append(work)

    def propose(self) -> None:
        """Multiply each step by the size found for its group."""
        for index, works in self._groups.items():
            with quietly():
                extent = rule.Extent(*_totals(works, _extent))
                state = self.tuning[index] = self._next(works, self.tuning.get(index), extent)
                means = state["smoothness"] + state["curvature"]
                works[0].watched.append(means + extent.length + state["slopes"])
            alarm = state["doubt"] > rule.ALARM
            self.alarm = alarm if self.alarm is None else _like(alarm, self.alarm) | self.alarm
            for work in works:
                step = state["step"]
                if isinstance(step, Tensor):
                    step = step.to(work.stack.device, work.stack.dtype.to_real())
                work.step = work.step * step
                if _is_reshaped(work):
                    work.step = work.step * _graft(work)

    def _next(self, works: list[Work], state: Tuning | None, extent: rule.Extent) -> Tuning:
        if state is None:
            return rule.start(extent)
        size, step = extent.size, state["step"]
        if type(step) is not type(size) or (
            isinstance(size, Tensor) and not _is_beside(step, size)
        ):
            state = {key: _like(value, size) for key, value in state.items()}
        count = _count(works, size)
        if paired := [work for work in works if _is_paired(work, self._period)]:
            pair = rule.Pair(*_totals(paired, _pair, size))
            state = rule.measure(state, pair, extent, count, _eps(works))
        state = rule.choose(state, extent, count, count ** -works[0].group.get("lr_power", 0))
        if isinstance(count, Tensor):  # the first step may have been dropped on the device
            return {key: where(count == 1, v, state[key]) for key, v in rule.start(extent).items()}
        return state

    def review(self, every: list[Work], full_loss: Any) -> None:
        """Once the moves are known, learn from a refresh how the last period went."""
        if self._period is None:
            return
        level = None if full_loss is None else _level(every, full_loss)
        for index, works in self._groups.items():
            state = self.tuning[index]
            multiplier = works[0].group["lr"]
            multiplier = multiplier if works[0].group["capturable"] else float(multiplier)
            step = multiplier * state["step"]
            if works[0].sample.full_gradient is not None:
                with quietly():
                    state = _reviewed(works, state, step, multiplier, level)
                for work in works:
                    work.state[work.estimator.anchor] = work.space.point
            self.tuning[index] = {**state, "elapsed": state["elapsed"] + step}


def _reviewed(
    works: list[Work], state: Tuning, step: Scalar, multiplier: Scalar, level: Tensor | None
) -> Tuning:
    before = state["gain"]
    if known := [work for work in works if work.estimator.anchor in work.reading.state]:
        advance, distance = _totals(known, _progress, before)
        state = rule.review(state, where(step > 0, advance / step, 0.0), distance, multiplier)
    if level is not None:
        state = rule.restrain(state, _like(level, before), before, _eps(works))
    return state


def _is_beside(first: Tensor, second: Tensor) -> bool:
    return (first.dtype, first.device) == (second.dtype, second.device)


def _like(value: Scalar, other: Scalar) -> Scalar:
    if isinstance(other, Tensor):
        return value.to(other) if isinstance(value, Tensor) else other.new_full((), value)
    return value if type(value) is type(other) else type(other)(float(value))


def _eps(works: list[Work]) -> float:
    return min([torch.finfo(work.stack.dtype).eps for work in works])


def _count(works: list[Work], like: Scalar) -> Scalar:
    counts: list[Any] = [work.sample.count for work in works]
    if not isinstance(counts[0], Tensor):
        return max(counts)
    return functools.reduce(larger, [count.max().to(like) for count in counts])


def _totals(
    works: list[Work], measure: Callable[[Work], Sequence[Scalar]], like: Scalar = None
) -> Sequence[Scalar]:
    """Sums over stacks: as floats where the kernels run, and otherwise without a read."""
    if not isinstance(like, Tensor) and all([work.stack.on_host for work in works]):
        sums: Any = map(float, measure(works[0]))
        for work in works[1:]:
            sums = map(operator.add, sums, map(float, measure(work)))
        return list(map(number, sums))

    def stacked(work: Work) -> Tensor:
        like = work.space.point.real.new_empty(())
        return torch.stack([_like(value, like) for value in measure(work)])

    totals = joint(works, stacked)
    return (totals if like is None else totals.to(like)).unbind()


def _dot(work: Work, first: Tensor, second: Tensor) -> Scalar:
    if work.stack.on_host and not work.space.metric_varies:
        found = kernels.dot(first, second, threads())
        if found is not None:
            return found
    return work.space.dot(first, second)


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
    if work.stack.penalty is not None and point.numel():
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
    estimate, vector = work.estimate, work.direction.vector
    if work.stack.portion is None:
        length = work.space.dot(vector, vector)
        return (work.space.dot(estimate, estimate) / length.clamp_min(1)).sqrt()
    wanted, length = _by_portion(
        work, lambda space, part: [space.dot(v[part], v[part]) for v in (estimate, vector)]
    )
    factors = (wanted / length.clamp_min(1)).sqrt()
    counts = [part.stop - part.start for part in work.stack.portions()]
    return torch.cat([f.expand(n, 1, 1) for f, n in zip(factors, counts, strict=True)])


def _by_portion(
    work: Work, measure: Callable[[Space, slice], Sequence[Scalar]]
) -> Sequence[Scalar]:
    """Sums over the ranks for each of `Stack.portions`, so that they are as in one process."""
    stack, space = work.stack, work.space
    like = space.point.real.new_empty(())
    sums = [
        torch.stack([_like(value, like) for value in measure(space.at(space.point[part]), part)])
        for part in stack.portions()
    ]
    return summed(torch.stack(sums), stack.shard_groups).unbind(1)


def _extent(work: Work) -> Sequence[Scalar]:
    """The entries of a `rule.Extent`."""
    space = work.space
    vector = work.estimate if _is_reshaped(work) else _scaled(work, work.direction.vector)
    # The size of a flat or spherical point is its own length.
    size = _dot(work, space.point, space.point) if type(space).size is Space.size else space.size()
    length = _dot(work, vector, vector)
    if work.stack.penalty is not None:
        # The penalty pulls too, even where the loss does not.
        length = length + (_pull(work, size) if work.stack.portion is None else _shared_pull(work))
    gradient = _scaled(work, _batch_gradient(work))
    return size, length, _dot(work, gradient, gradient)


def _pull(work: Work, size: Scalar) -> Tensor:
    value = work.stack.penalty(_as_given(work)).sum().nan_to_num(posinf=0)
    return _scaled(work, value / _like(size, value).clamp_min(1).sqrt()).square().mean()


def _shared_pull(work: Work) -> Tensor:
    """This rank's share of the sum of `_pull` over the portions."""
    stack, points = work.stack, _as_given(work)
    weights = _scaled(work, points.new_ones(len(points), 1, 1)).square()

    def terms(space: Space, part: slice) -> Sequence[Scalar]:
        value = stack.penalty(points[part]).sum() if points[part].numel() else 0.0
        return value, space.size(), weights[part].sum(), len(space.point)

    value, size, weight, count = _by_portion(work, terms)
    pulls = value.nan_to_num(posinf=0).square() / size.clamp_min(1) * weight / count
    return pulls.sum() / count_ranks(stack.shard_groups)


def _as_given(work: Work) -> Tensor:
    stack, point = work.stack, work.space.point
    return stack.unpack(point) if stack.flat else stack.layout.orient(point)


def _batch_gradient(work: Work) -> Tensor:
    """Where the norm is fixed the Euclidean one, which costs nothing and is no shorter."""
    return work.sample.gradient if work.space.fixes_norm else work.sample.riemannian


def _is_paired(work: Work, period: int | None) -> bool:
    sample = work.sample
    return sample.reference is not None and (sample.reference_gradient is not None or period == 1)


def _pair(work: Work) -> Sequence[Scalar]:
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
    distance = _dot(work, back, back)
    run = distance if divisor is None else _dot(work, back, back * divisor)
    rise = _dot(work, change, _scaled(work, change))
    batch = _batch_gradient(work)
    whole = _dot(work, batch, _scaled(work, batch))
    return rise, -_dot(work, change, back), run, distance, whole


def _progress(work: Work) -> Sequence[Scalar]:
    """<this move, the last period's whole move>, and the squared length of the latter."""
    back = work.space.towards(work.reading.state[work.estimator.anchor])
    return -work.scale * _dot(work, work.move, back), _dot(work, back, back)
