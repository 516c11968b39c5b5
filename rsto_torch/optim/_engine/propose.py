"""From chunks to their new points and state: read, estimate, direct, size, retract.

Nothing is written here.
"""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from rsto_torch._geoopt import geoopt
from rsto_torch._precision import noise_of
from rsto_torch.manifolds._block_space import BlockSpace
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._space import Mixed, Route, Space
from rsto_torch.optim._auto.measure import AutoStep
from rsto_torch.optim._chunks import sizes
from rsto_torch.optim._chunks.base import Chunk
from rsto_torch.optim._chunks.parts import direct, each_part
from rsto_torch.optim._chunks.proposal import Proposal, joint
from rsto_torch.optim._engine import curvature, exchanged
from rsto_torch.optim._engine.ranks import failed_elsewhere
from rsto_torch.optim.estimators import Sample
from rsto_torch.optim.estimators.base import State
from rsto_torch.optim.rules import Direction
from rsto_torch.optim.rules.proximal import curved_move, flat_move, inner_step
from rsto_torch.prox import L1, L21

if TYPE_CHECKING:
    from rsto_torch.optim._engine.step import Step


class NotFinite(Exception):
    """An equation has raised an exception on gradients that are not finite, as ``eigh`` does."""


def propose(step: "Step", chunk: Chunk, route: Route) -> Proposal:
    """Step one chunk alone. `Route.SAFE` is taken only where the fast one fails."""
    proposal = _read(step, chunk, None)
    try:
        _estimate(step, proposal)
        _direct(step, proposal)
        _move(step, proposal)
    except Exception:
        if _is_spoiled(step, proposal.sample):
            raise NotFinite from None
        raise
    if not step.observers:  # so that the temporaries of the stages, and of chunks, do not add up
        proposal.release()
    _retract(step, proposal, route)
    if type(proposal.space).carry is Space.carry and not proposal.method.estimator.paired:
        del proposal.move
    return proposal


def propose_together(step: "Step", chunks: Sequence[Chunk], route: Route) -> list[Proposal]:
    """The same stages, where between them there are sums over all chunks, or over ranks."""
    plan, proposals = step.plan, list[Proposal]()
    for _ in range(plan.ties.depth):  # once, unless parameters share their memory
        proposals = estimated(step, chunks, plan.ties.starts(proposals) if proposals else None)
        if not plan.chunk_bytes:
            _measure_clips(step, proposals, lambda members: members)
        general = [proposal for proposal in proposals if proposal.terms is None]
        _each(step, exchanged.move, [proposal for proposal in proposals if proposal.terms])
        _each(step, _direct, general)
        auto = _size_jointly(step, general)
        _each(step, _move, general)
        _each(step, _retract, general, route)
        if auto is not None:
            auto.review(proposals, step.full_loss)
            step.tuning, step.judge.alarm = auto.tuning, auto.alarm
    if plan.curvatures:
        curvature.follow(step, proposals)
    return proposals


def estimated(step: "Step", chunks: Sequence[Chunk], starts: Any = None) -> list[Proposal]:
    """Proposals as far as their estimates."""
    proposals = [_read(step, chunk, starts) for chunk in chunks]
    _each(step, _estimate, [proposal for proposal in proposals if proposal.sample])
    return proposals


def _each(step: "Step", stage: Callable[..., None], proposals: list[Proposal], *args: Any) -> None:
    """Run a stage that may call the user's code. If that raises on one rank, it does on all."""
    shared = step.plan.ranks.mesh_groups and any(map(_calls_users_code, proposals))
    spoiled, faults = 0, []
    for proposal in proposals:
        try:
            stage(step, proposal, *args)
        except Exception as error:
            if _is_spoiled(step, proposal.sample):
                spoiled = 1
            elif shared:  # this rank must still take part in the others' sums
                faults.append(error)
            else:
                raise
    raised, spoiled = step.plan.ranks.highest([len(faults), spoiled]) if shared else (0, spoiled)
    if raised:
        raise faults[0] if faults else failed_elsewhere()
    if spoiled:
        raise NotFinite


def _calls_users_code(proposal: Proposal) -> bool:
    space, penalty = proposal.space, proposal.stack.penalty
    if space.kind == "geoopt" and type(space.options[0]) not in vars(geoopt.manifolds).values():
        return True
    return not (proposal.method.takes_parts and (penalty is None or type(penalty) in (L1, L21)))


def _is_spoiled(step: "Step", sample: Sample | None) -> bool:
    """Whether an input is not finite, or so large that its squares are not."""
    if sample is None:
        return False
    inputs = sample.space.point, sample.gradient, sample.reference_gradient, sample.full_gradient
    finite = (t is None or math.isfinite(t.abs().square().sum()) for t in inputs)
    return step.judge.looks and not all(finite)


def _read(step: "Step", chunk: Chunk, starts: dict[int, Tensor] | None) -> Proposal:
    """``starts`` says where a tied parameter's forerunners have left it."""
    optimizer, plan, stack = step.optimizer, step.plan, chunk.stack
    group = plan.groups[stack.group]
    estimator, rule = method = optimizer._method(stack.geometry, group)
    # The point may be a view of the parameter, unless it may be read after that is written: by a
    # tied weight's state, a monitor that measures or transports there, or a user's estimator.
    own = plan.together and id(stack.params[0]) in plan.ties.tied
    if step.observers or estimator.paired:
        kind, options = stack.geometry[:2]
        uses_point = kind.metric_varies or step.refresh is not None or kind.waits(options)
        own = own or bool(step.observers and uses_point) or not (stack.flat or method.takes_parts)
    point, state, count, gradients = chunk.read(own)
    space = origin = chunk.geometry.at(point)
    if starts and id(stack.params[0]) in starts:
        origin = space.at(starts[id(stack.params[0])])
    if plan.capturable and (not method.takes_parts or space.waits(space.options)):
        gradients = [g if g is None else step.judge.watch(g).nan_to_num(0, 0, 0) for g in gradients]
    # Two gradients must be decayed at the points where they were taken.
    decayed_at = point if estimator.paired else origin.point
    size, growth = step.size(stack, count), None
    terms = exchanged.terms_for(step, chunk, method)
    known = method, state, size, space, origin
    if terms and not step.observers and group["max_grad_norm"] is None:
        return Proposal(chunk, stack, group, *known, None, terms=terms)  # type: ignore[arg-type]
    if chunk.geometry.learns:
        slopes = _prepared(gradients[0 if step.refresh is None else 2], point, group)
        if stack.penalty is not None:  # only L1 is allowed
            slopes = torch.add(slopes, point.sign(), alpha=stack.penalty.mu)
        growth = sizes.growth(space, slopes, state, count + 1, size)
    if (space.mixed and space.orthonormal) or growth is not None:
        group = {**group, "weight_decay": 0.0}  # a normal vector, which must not turn the point
    sample = Sample(space, _prepared(gradients[0], decayed_at, group), count + 1)
    sample.transposed, sample.averaged = chunk.form.layout.transposed, estimator.averages
    sample.gain = estimator.gain(group)
    if (reference := state.get("reference") if estimator.paired else None) is not None:
        sample.reference = space.at(reference)
    if step.refresh is not None:
        sample.full_gradient = _prepared(gradients[2], point, group)
        step.judge.watch(sample.gradient)
    elif reference is not None:
        sample.reference_gradient = _prepared(gradients[1], reference, group)
    if not stack.flat and (rule.normalizes or group.get("normalize")):
        coarsest = torch.bfloat16 if space.mixed is Mixed.PROJECTIONS else stack.form.storage_dtype
        sample.drop_normal(noise_of(coarsest, isinstance(count, int) and not count))
    return Proposal(chunk, stack, group, *known, sample, growth=growth, terms=terms)


def _prepared(gradient: Tensor | None, point: Tensor, group: dict[str, Any]) -> Tensor:
    """The gradient of what is minimised, with its weight decay. A missing one is zero."""
    gradient = torch.zeros_like(point) if gradient is None else gradient
    if group["maximize"]:
        gradient = -gradient
    if group["weight_decay"] and not group["decoupled_weight_decay"]:
        return torch.add(gradient, point, alpha=group["weight_decay"])
    return gradient


def _estimate(step: "Step", proposal: Proposal) -> None:
    estimator, sample, old = proposal.method.estimator, proposal.sample, proposal.old
    proposal.estimate, changes = estimator.update(sample, old, proposal.group)
    if old and step.plan.capturable and not estimator.starts_at_zero(proposal.group):
        changes = _unless_first(proposal, changes)
    proposal.state = {**(old if step.refresh is None else estimator.forget(old)), **changes}


def _unless_first(proposal: Proposal, changes: State) -> State:
    """Where the count is on the device, a state may be there before the first good step."""
    sample = copy.copy(proposal.sample)
    sample.reference = sample.reference_gradient = None
    estimate, first = proposal.method.estimator.update(sample, {}, proposal.group)
    is_first = torch.as_tensor(sample.count == 1)
    if estimate is not proposal.estimate:
        proposal.estimate = torch.where(is_first, estimate, proposal.estimate)
    both = {key: torch.where(is_first, first[key], changes[key]) for key in first if key in changes}
    return {**changes, **both}


def clip_in_passes(step: "Step", chunks: list[Chunk]) -> None:
    """Find the clipping factors of a large model. Each estimate is then made again."""
    _measure_clips(step, chunks, lambda some: (estimated(step, [chunk])[0] for chunk in some))


def _measure_clips(
    step: "Step", items: Iterable[Any], estimates: Callable[[list[Any]], Iterable[Proposal]]
) -> None:
    """Find the factor for each ``max_grad_norm``, from the estimates of chunks or proposals."""
    members: dict[float, list[Any]] = {}
    for item in items:
        if (limit := step.plan.groups[item.stack.group]["max_grad_norm"]) is not None:
            members.setdefault(float(limit), []).append(item)
    squares: dict[float, list[Tensor]] = {}
    for limit, chosen in members.items():
        squares[limit] = [joint(estimates(chosen), lambda p: p.space.dot(p.estimate, p.estimate))]
    for move in step.kernel_moves:
        if (limit := step.plan.groups[move.chunks[0].stack.group]["max_grad_norm"]) is not None:
            squares.setdefault(float(limit), []).extend(move.squares(step))
    for limit, (total, *others) in squares.items():
        if others:
            total = torch.stack([total, *(other.to(total.device) for other in others)]).sum()
        step.clips[limit] = (limit / step.judge.watch(total.sqrt())).clamp(max=1)


def _direct(step: "Step", proposal: Proposal) -> None:
    rule, sample, group = proposal.method.rule, proposal.sample, proposal.group
    if group["max_grad_norm"] is not None:
        # Only the step is clipped: a clipped memory would bias every later estimate.
        factor = step.clips[float(group["max_grad_norm"])].to(proposal.stack.device)
        is_gradient = sample.is_riemannian(proposal.estimate)
        proposal.unclipped = proposal.estimate if step.observers else None
        proposal.estimate = proposal.estimate * factor
        if is_gradient:
            sample.riemannian = proposal.estimate
        else:
            sample.gain = sample.gain * factor
    proposal.direction, changes = direct(rule, proposal.estimate, sample, proposal.old, group)
    if changes:
        proposal.state.update(changes)
        for key in changes if rule.watched else ():
            if key in rule.watched or key.rpartition("_")[0] in rule.watched:  # a block's
                step.judge.watch(changes[key], proposal.stack)


def _size_jointly(step: "Step", proposals: list[Proposal]) -> AutoStep | None:
    """Apply ``lr="auto"`` and ``normalize``, which take sums over all chunks."""
    auto, normalized = None, []
    if automatic := [p for p in proposals if p.group.get("auto_lr")]:
        auto = AutoStep(automatic, step.measured, step.progress.get("period"))
        auto.propose(step.judge.watch)
    for proposal in proposals:
        if proposal.group.get("normalize"):
            proposal.direction = Direction(proposal.direction.scaled(proposal.space))
            normalized.append(proposal)
    if normalized:
        squares = joint(normalized, lambda p: p.space.dot(p.direction.vector, p.direction.vector))
        norm = step.judge.watch(squares.sqrt())
        for proposal in normalized:
            # Zhou et al.'s min(lr, lr |v| / (2 epsilon)) / |v| is lr / max(|v|, 2 epsilon).
            floor = 2 * (proposal.group["epsilon"] or 0) or torch.finfo(norm.dtype).tiny ** 0.5
            proposal.divisor = norm.clamp_min(floor).to(proposal.stack.device)
    return auto


def _move(step: "Step", proposal: Proposal) -> None:
    space, origin, size, stack = proposal.space, proposal.origin, proposal.size, proposal.stack
    if stack.flat and proposal.group["decoupled_weight_decay"] and proposal.group["weight_decay"]:
        origin = origin.at(origin.point * (1 - size * proposal.group["weight_decay"]))
    if proposal.divisor is not None:
        size = proposal.size = size / proposal.divisor
    if stack.penalty is not None:
        step.judge.watch(proposal.direction.vector, stack)  # a prox may clamp an infinity away
        move, scale = _proximal_move(proposal, origin)
    elif isinstance(size, float):
        move, scale = proposal.direction.scaled(space), -float(size)
    else:
        move, scale = proposal.direction.scaled(space) * size, -1.0
    proposal.origin, proposal.move, proposal.scale = origin, move, scale


def _retract(step: "Step", proposal: Proposal, route: Route) -> None:
    space, origin, stack = proposal.space, proposal.origin, proposal.stack
    move, scale = proposal.move, proposal.scale
    if origin is not space and stack.penalty is None:
        move = origin.transport(space, move)
    if step.plan.capturable and origin.orthonormal:  # there will be no second try
        route = Route.NO_READ
    first = Route.FAST if route is Route.SAFE else route
    try:
        # A captured step cannot reproject, so its retraction must take points from afar.
        if space.mixed and isinstance(proposal.size, float) and not step.plan.capturable:
            length = proposal.size * proposal.method.rule.longest
            point, error = origin.retract_within(move, scale, first, length)
        else:
            point, error = origin.retract(move, scale, first)
        if route is Route.SAFE:
            point, error = _safely(origin, move, scale, point, error)
        # Our own retractions leave no drift to remove, but some of geoopt's do.
        every = space.kind == "geoopt" and proposal.group.get("stabilize")
        if every and (proposal.chunk.store.counts.value + 1) % every == 0:
            point = curvature.projected(step, proposal.chunk, point)
    except torch.linalg.LinAlgError:  # eigh and svd refuse NaN
        if not (step.judge.looks or step.plan.capturable or stack.shard_groups):
            raise
        point, error = torch.full_like(origin.point, torch.nan), math.nan
    if proposal.growth is not None:
        point = point.addcmul_(point, step.judge.watch(proposal.growth[0], stack))
        proposal.state.update(proposal.growth[1])
    proposal.point, proposal.error = point, error
    if error is not None:
        step.judge.errors.append((error, stack))
    elif step.plan.capturable:
        step.judge.watch(point, proposal.stack)
    if stack.form.storage_dtype is torch.float16:
        step.judge.watch(point.half().float(), proposal.stack)


def _safely(origin: Space, move: Tensor, scale: float, point: Tensor, error: Any) -> Any:
    """Repeat by the safe route the retraction of each matrix whose error is too large."""
    if isinstance(error, Tensor) and error.ndim:
        if len(chosen := too_large(error)):
            part = origin.at(origin.point[chosen])
            point[chosen], error = part.retract(move[chosen], scale, Route.SAFE)
        return point, error
    if isinstance(error, Tensor) and origin.split.divided:
        error = origin.split.sum(error.clone())  # the ranks must try again together
    return (point, error) if error < 1 else origin.retract(move, scale, Route.SAFE)


def too_large(error: Tensor) -> Tensor:
    """The matrices in whose row an error is not below 1."""
    return (~(error < 1)).any(1).nonzero().flatten()


def _proximal_move(proposal: Proposal, origin: Space) -> tuple[Tensor, float]:
    """The move (size / gamma) * zeta, with zeta the subproblem's solution at gamma."""
    chunk, size, (vector, divisor, _) = proposal.chunk, proposal.size, proposal.direction
    if not isinstance(size, Tensor) and (size := float(size)) == 0:
        return vector, 0.0
    gamma, penalty = inner_step(size, proposal.group.get("gamma")), chunk.stack.penalty
    inner = gamma if divisor is None else gamma / divisor
    if chunk.stack.flat:
        x, v = chunk.unpack(origin.point), chunk.unpack(vector)
        move = chunk.form.pack(flat_move(x, v, inner, penalty), len(x))
    elif isinstance(origin, BlockSpace):
        moves, fixed = [], proposal.group["capturable"]
        steps = origin.cut(torch.ones_like(vector) * inner)
        pieces = zip(origin.cut(vector), steps, strict=True)
        for part, space, old, new in each_part(origin, proposal.old, proposal.state):
            piece, own = next(pieces)
            if isinstance(space, FixedNormSpace):
                own = space.from_slices(space.to_columns(own)[:, :1])
            else:
                own = own[:, :1, :1]
            subproblem = space, part.layout, piece, own, penalty
            move, result = curved_move(*subproblem, old.get("multiplier"), fixed)
            new["multiplier"] = result.multiplier
            moves.append(move)
        move = origin.join(moves)
    else:
        problem = origin, chunk.form.layout, vector, inner, penalty
        start, fixed = proposal.old.get("multiplier"), proposal.group["capturable"]
        move, result = curved_move(*problem, start, fixed)
        proposal.state["multiplier"], proposal.iterations = result.multiplier, result.iterations
    return (move * (size / gamma), 1.0) if isinstance(size, Tensor) else (move, float(size / gamma))
