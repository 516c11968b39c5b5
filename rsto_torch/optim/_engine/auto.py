"""``lr="auto"``: measure each group's gradients, and apply the step that follows from them."""

import functools
import operator
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch import kernels
from rsto_torch._shards.collectives import count_ranks, summed
from rsto_torch._shards.dtensor import is_sharded
from rsto_torch.kernels.reference import auto as rule
from rsto_torch.kernels.reference.auto import Tuning
from rsto_torch.kernels.reference.scalars import Scalar, larger, number, quietly, where
from rsto_torch.manifolds._space import Space
from rsto_torch.optim._chunks.proposal import Proposal, joint
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._groups.checks import Group


class Sums(NamedTuple):
    """What has been measured of a stack whose proposal is not held.

    Attributes:
        count: As `Sample.count`.
        resize: Takes the factor on the stack's step.
        extent: The entries of a `rule.Extent`, and ``pair`` those of any `rule.Pair`.
        progress: On a refresh that ends a period, its `_progress` before that factor.
        regularizer: On a refresh, its `_regularizer`.
    """

    stack: Stack
    count: Any
    resize: Callable[[Tensor], None]
    extent: Sequence[Tensor]
    pair: Sequence[Tensor] = ()
    progress: Sequence[Tensor] = ()
    regularizer: Tensor | None = None


def sums_of(part: Proposal, period: int | None, resize: Callable[[Tensor], None]) -> Sums:
    """Those of a two-gradient proposal that has its direction, by the plain rule."""
    like, anchor = part.space.point.real.new_empty(()), part.method.estimator.anchor
    pair = _pair(part) if _is_paired(part, period) else ()
    progress: Sequence[Scalar] = ()
    if (refreshed := part.sample.full_gradient is not None) and anchor in part.old:
        part.move, part.scale = part.direction.vector * part.size, -1.0
        progress = _progress(part)
    found = ([_like(value, like) for value in each] for each in (_extent(part), pair, progress))
    regularizer = _regularizer(part) if refreshed else None
    return Sums(part.stack, part.sample.count, resize, *found, regularizer)  # type: ignore[arg-type, call-arg]


def apply(part: Proposal, step: Scalar) -> None:
    """Multiply its step by that of its group. On a refresh, keep where the period begins."""
    if isinstance(step, Tensor):
        step = step.to(part.stack.device, part.stack.form.dtype.to_real())
    part.size = part.size * step
    if _is_reshaped(part):
        part.size = part.size * _graft(part)
    if part.sample.full_gradient is not None and (anchor := part.method.estimator.anchor):
        part.state[anchor] = part.space.point


class _Group(NamedTuple):
    parts: list[Proposal]
    sums: list[Sums]

    @property
    def stacks(self) -> list[Stack]:
        return [part.stack for part in self.parts] + [each.stack for each in self.sums]

    @property
    def refreshes(self) -> bool:
        if self.parts:
            return self.parts[0].sample.full_gradient is not None
        return self.sums[0].regularizer is not None


class AutoStep:
    """One step's changes to the state of the groups whose step is automatic.

    Attributes:
        tuning: The new state of each such group, by its index.
        alarm: Whether some group has long been unable to measure.
    """

    def __init__(
        self, parts: list[Proposal], sums: list[Sums], tuning: dict[int, Tuning], period: int | None
    ) -> None:
        self.tuning = dict(tuning)
        self.alarm: Any = None
        self._period = period  # None for RSRM
        self._groups: dict[int, _Group] = {}
        for part in parts:
            self._groups.setdefault(part.stack.group, _Group([], [])).parts.append(part)
        for each in sums:
            self._groups.setdefault(each.stack.group, _Group([], [])).sums.append(each)

    def propose(self, watch: Callable[[Scalar], Any]) -> None:
        """Multiply each step by its group's size. ``watch`` gets what must be finite."""
        for index, group in self._groups.items():
            with quietly():
                known = [each.extent for each in group.sums]
                extent = rule.Extent(*_totals(group.parts, _extent, None, known))
                state = self.tuning[index] = self._next(group, self.tuning.get(index), extent)
                means = state["smoothness"] + state["curvature"]
                watch(means + extent.length + state["slopes"])
            alarm = state["doubt"] > rule.ALARM
            self.alarm = alarm if self.alarm is None else _like(alarm, self.alarm) | self.alarm
            for each in group.sums:
                each.resize(state["step"])
            for part in group.parts:
                apply(part, state["step"])

    def _next(self, group: _Group, state: Tuning | None, extent: rule.Extent) -> Tuning:
        (parts, sums), stacks = group, group.stacks
        has_pairs = stacks[0].schema.method.estimator.paired
        for part in () if has_pairs else parts:
            _keep_start(part)
        if state is None:
            return rule.start(extent, has_pairs)
        size, step = extent.size, state["step"]
        if type(step) is not type(size) or (
            isinstance(size, Tensor) and not _is_beside(step, size)
        ):
            state = {key: _like(value, size) for key, value in state.items()}
        count = _count([part.sample.count for part in parts] + [s.count for s in sums], size)
        power = stacks[0].schema.group.get("lr_power", 0)
        paired = [part for part in parts if _is_paired(part, self._period)]
        if (known := [each.pair for each in sums if each.pair]) or paired:
            pair = rule.Pair(*_totals(paired, _pair, size, known))
            # A compiler is to trace the reference.
            triton = type(size) is Tensor and all([stack.triton for stack in stacks])
            follow = kernels.for_auto(size, triton, bool(stacks[0].schema.group["fused"]))
            state = follow(state, pair, extent, count, _eps(stacks), power)
        elif has_pairs:
            state = rule.choose(state, extent, count, count**-power)
        else:
            travel = rule.Travel(*_totals(parts, _travel, size))
            state = rule.by_distance(state, extent, travel, count**-power)
        if isinstance(count, Tensor):  # the first step may have been dropped on the device
            first = rule.start(extent, has_pairs)
            return {key: where(count == 1, value, state[key]) for key, value in first.items()}
        return state

    def review(self, every: list[Proposal], groups: list[Group], full_loss: Any) -> None:
        """Once the moves are known, learn from a refresh how the last period went."""
        if self._period is None:
            return
        others = [each for group in self._groups.values() for each in group.sums]
        level = None if full_loss is None else _level(every, others, groups, full_loss)
        for index, group in self._groups.items():
            state, multiplier = self.tuning[index], groups[index]["lr"]
            multiplier = multiplier if groups[index]["capturable"] else float(multiplier)
            step = multiplier * state["step"]
            if group.refreshes:
                with quietly():
                    state = _reviewed(group, state, step, multiplier, level)
            self.tuning[index] = {**state, "elapsed": state["elapsed"] + step}


def _reviewed(
    group: _Group, state: Tuning, step: Scalar, multiplier: Scalar, level: Tensor | None
) -> Tuning:
    before, found = state["gain"], [each.progress for each in group.sums if each.progress]
    known = [(advance * state["step"].to(advance), distance) for advance, distance in found]
    if (parts := [p for p in group.parts if p.method.estimator.anchor in p.old]) or known:
        advance, distance = _totals(parts, _progress, before, known)
        state = rule.review(state, where(step > 0, advance / step, 0.0), distance, multiplier)
    if level is not None:
        state = rule.restrain(state, _like(level, before), before, _eps(group.stacks))
    return state


def _is_beside(first: Tensor, second: Tensor) -> bool:
    return (first.dtype, first.device) == (second.dtype, second.device)


def _like(value: Scalar, other: Scalar) -> Scalar:
    if isinstance(other, Tensor):
        return value.to(other) if isinstance(value, Tensor) else other.new_full((), value)
    return value if type(value) is type(other) else type(other)(float(value))


def _eps(stacks: list[Stack]) -> float:
    return min([torch.finfo(stack.form.dtype).eps for stack in stacks])


def _count(counts: list[Any], like: Scalar) -> Scalar:
    if not isinstance(counts[0], Tensor):
        return max(counts)
    return functools.reduce(larger, [count.max().to(like) for count in counts])


def _totals(
    parts: list[Proposal],
    measure: Callable[[Proposal], Sequence[Scalar]],
    like: Scalar = None,
    known: Sequence[Any] = (),
) -> Sequence[Scalar]:
    """Sums over stacks, of which some are ``known``.

    They are floats where the C++ kernels run, and are otherwise found without a read.
    """
    if not (known or isinstance(like, Tensor)) and all([part.stack.backend for part in parts]):
        sums: Any = map(float, measure(parts[0]))
        for part in parts[1:]:
            sums = map(operator.add, sums, map(float, measure(part)))
        return list(map(number, sums))
    if len(known) == 1 and not parts:
        return known[0] if like is None else [value.to(like) for value in known[0]]

    def stacked(part: Proposal) -> Tensor:
        like = part.space.point.real.new_empty(())
        return torch.stack([_like(value, like) for value in measure(part)])

    totals = _added([*([joint(parts, stacked)] if parts else []), *map(torch.stack, known)])
    return (totals if like is None else totals.to(like)).unbind()


def _added(terms: list[Tensor]) -> Tensor:
    return functools.reduce(lambda total, term: total + term.to(total.device), terms)


def _dot(part: Proposal, first: Tensor, second: Tensor) -> Scalar:
    if part.stack.backend and not part.space.metric_varies:
        found = part.stack.backend.dot(first, second)
        if found is not None:
            return found
    return part.space.dot(first, second)


def _level(
    parts: list[Proposal], sums: list[Sums], groups: list[Group], loss: Any
) -> Tensor | None:
    """The objective, if a refresh has returned its loss and all groups pull the same way."""
    if isinstance(loss, Tensor) and loss.numel() == 1 and not is_sharded(loss):
        loss = loss.detach().real.reshape(())
    elif not isinstance(loss, Real):
        return None
    stacks = _Group(parts, sums).stacks
    if len(signs := {-1 if groups[stack.group]["maximize"] else 1 for stack in stacks}) > 1:
        return None
    terms: Any = [joint(parts, _regularizer)] if parts else []
    level = _added(terms + [each.regularizer for each in sums])
    return level + signs.pop() * (loss.to(level) if isinstance(loss, Tensor) else float(loss))


def _regularizer(part: Proposal) -> Tensor:
    point, group = part.space.point, part.group
    value = point.real.new_zeros(())
    if group["weight_decay"] and (part.stack.flat or not group["decoupled_weight_decay"]):
        value = value + group["weight_decay"] / 2 * point.abs().square().sum()
    if part.stack.penalty is not None and point.numel():
        value = value + part.stack.penalty(_as_given(part)).sum()
    return value


def _scaled(part: Proposal, vector: Tensor) -> Tensor:
    divisor = part.direction.divisor
    return vector if divisor is None else vector / divisor


def _is_reshaped(part: Proposal) -> bool:
    """Whether the rule has set the direction's length with no regard to the estimate's."""
    return part.direction.divisor is None and part.direction.vector is not part.estimate


def _graft(part: Proposal) -> Tensor:
    """The factor that gives such a direction the length of the estimate."""
    estimate, vector = part.estimate, part.direction.vector
    if part.stack.portion is None:
        length = part.space.dot(vector, vector)
        return (part.space.dot(estimate, estimate) / length.clamp_min(1)).sqrt()
    wanted, length = _by_portion(
        part, lambda space, rows: [space.dot(v[rows], v[rows]) for v in (estimate, vector)]
    )
    factors = (wanted / length.clamp_min(1)).sqrt()
    counts = [rows.stop - rows.start for rows in _portions(part)]
    return torch.cat([f.expand(n, 1, 1) for f, n in zip(factors, counts, strict=True)])


def _portions(part: Proposal) -> list[slice]:
    """This rank's matrices of each stack that one process would make of these parameters."""
    count, held, batch = len(part.stack.params), part.chunk.held, part.chunk.form.layout.batch
    ends = [*range(0, count, part.stack.portion or count), count]
    ends = [min(max(end - held.start, 0), len(held)) * batch for end in ends]
    return list(map(slice, ends, ends[1:]))


def _by_portion(
    part: Proposal, measure: Callable[[Space, slice], Sequence[Scalar]]
) -> Sequence[Scalar]:
    """Sums over the ranks for each of the `_portions`, so that they are as in one process."""
    stack, space = part.stack, part.space
    like = space.point.real.new_empty(())
    sums = [
        torch.stack([_like(value, like) for value in measure(space.at(space.point[rows]), rows)])
        for rows in _portions(part)
    ]
    return summed(torch.stack(sums), stack.shard_groups).unbind(1)


def _extent(part: Proposal) -> Sequence[Scalar]:
    """The entries of a `rule.Extent`."""
    space = part.space
    vector = part.estimate if _is_reshaped(part) else _scaled(part, part.direction.vector)
    # The size of a flat or spherical point is its own length.
    size = _dot(part, space.point, space.point) if type(space).size is Space.size else space.size()
    length = _dot(part, vector, vector)
    if part.stack.penalty is not None:
        # The penalty pulls too, even where the loss does not.
        length = length + (_pull(part, size) if part.stack.portion is None else _shared_pull(part))
    gradient = _scaled(part, _batch_gradient(part))
    return size, length, _dot(part, gradient, gradient)


def _pull(part: Proposal, size: Scalar) -> Tensor:
    value = part.stack.penalty(_as_given(part)).sum().nan_to_num(posinf=0)
    return _scaled(part, value / _like(size, value).clamp_min(1).sqrt()).square().mean()


def _shared_pull(part: Proposal) -> Tensor:
    """This rank's share of the sum of `_pull` over the portions."""
    stack, points = part.stack, _as_given(part)
    weights = _scaled(part, points.new_ones(len(points), 1, 1)).square()

    def terms(space: Space, rows: slice) -> Sequence[Scalar]:
        value = stack.penalty(points[rows]).sum() if points[rows].numel() else 0.0
        return value, space.size(), weights[rows].sum(), len(space.point)

    value, size, weight, count = _by_portion(part, terms)
    pulls = value.nan_to_num(posinf=0).square() / size.clamp_min(1) * weight / count
    return pulls.sum() / count_ranks(stack.shard_groups)


def _as_given(part: Proposal) -> Tensor:
    chunk, point = part.chunk, part.space.point
    return chunk.unpack(point) if part.stack.flat else chunk.form.layout.orient(point)


def _batch_gradient(part: Proposal) -> Tensor:
    """Where the norm is fixed the Euclidean one, which costs nothing and is no shorter."""
    return part.sample.gradient if part.space.fixes_norm else part.sample.riemannian


def _is_paired(part: Proposal, period: int | None) -> bool:
    sample = part.sample
    return sample.reference is not None and (sample.reference_gradient is not None or period == 1)


def _pair(part: Proposal) -> Sequence[Scalar]:
    """The entries of a `rule.Pair`. With a period of 1, two full gradients make the pair."""
    sample, space, divisor = part.sample, part.space, part.direction.divisor
    assert sample.reference is not None
    if sample.reference_gradient is None:
        old = part.method.estimator.at_reference(part.old)
    else:
        old = sample.reference_riemannian
    gradient = sample.gradient if sample.full_gradient is None else sample.full_gradient
    change = space.gradient_plus(gradient, old, -1.0, sample.reference)
    back = space.towards(sample.reference.point)
    distance = _dot(part, back, back)
    run = distance if divisor is None else _dot(part, back, back * divisor)
    rise = _dot(part, change, _scaled(part, change))
    batch = _batch_gradient(part)
    whole = _dot(part, batch, _scaled(part, batch))
    return rise, -_dot(part, change, back), run, distance, whole


def _keep_start(part: Proposal) -> None:
    """Keep the points at which the first good step began."""
    key, point, count = part.method.estimator.anchor, part.space.point, part.sample.count
    if key not in part.old:
        part.state[key] = point.clone()
    elif isinstance(count, Tensor):
        part.state[key] = torch.where(count == 1, point, part.old[key])


def _travel(part: Proposal) -> Sequence[Scalar]:
    """The entries of a `rule.Travel`."""
    space = part.space
    back = space.towards(part.state[part.method.estimator.anchor])
    distance = _dot(part, back, back)
    if part.stack.flat or space.fixes_norm:
        return distance, 0.0, 0.0
    return 0.0, distance, space.size()


def _progress(part: Proposal) -> Sequence[Scalar]:
    """<this move, the last period's whole move>, and the squared length of the latter."""
    back = part.space.towards(part.old[part.method.estimator.anchor])
    return -part.scale * _dot(part, part.move, back), _dot(part, back, back)
