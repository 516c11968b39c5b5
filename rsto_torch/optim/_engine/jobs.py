"""Say in a kernel's terms what an estimator, a rule and a group's options do, if a kernel can."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from rsto_torch._precision import noise_of
from rsto_torch.kernels import compiled_supports, jobs
from rsto_torch.kernels.jobs import LARGEST_OPTION, Job
from rsto_torch.kernels.matrices import Matrices, matrices_of
from rsto_torch.kernels.reference.sizes import KEYS as SIZE_KEYS
from rsto_torch.manifolds._block_space import parts_in
from rsto_torch.manifolds._orthonormalize import LENGTHS, SHORT_MOVES
from rsto_torch.optim._chunks.parts import numbered
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._chunks.state import Store
from rsto_torch.optim._engine.recurrence import moment_keys, recurrence_of
from rsto_torch.optim._engine.settings import Settings
from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim.estimators import Estimator, Momentum, OnePassMomentum, Sample
from rsto_torch.optim.estimators.recursive import SteadyMomentum
from rsto_torch.optim.rules import Adam, Rule
from rsto_torch.optim.rules.adam import USUAL_MOVE, Angular
from rsto_torch.optim.rules.orthogonal import Muon, ScaledPolar

#: The weights, the gradients and each entry of the state of some parameters, by name; and any
#: `Job.earlier`.
Operands = dict[str, list[Tensor]]
#: `Job.trusts_weights` and `Job.trusts_state`.
Trust = tuple[bool, bool]
_Found = tuple[Any, list[tuple[str, ...]]] | None  # a kernel's method, and `Terms.keys`


def parts_of(stack: Stack) -> tuple[Matrices, ...]:
    """The matrices of each part of a constrained stack, if a kernel has exactly its equations."""
    (estimator, rule), geometry, shape = stack.schema.method, stack.geometry, stack.whole.shape
    parts, each = matrices_of(geometry, shape), parts_in(geometry, shape)
    if type(estimator) in (OnePassMomentum, SteadyMomentum) and type(rule) in (ScaledPolar, Muon):
        return parts if all(part.geometry.mixed for part in each) else ()
    if not parts or each[0].cuts or parts[0].learns or stack.sharded:
        return ()
    isotropic = type(rule) is Adam and not rule.entrywise
    if stack.triton:
        is_adam = type(estimator) is Estimator and (isotropic or type(rule) is Angular)
        return parts if is_adam and not parts[0].whole else ()
    if type(estimator) not in (Estimator, Momentum) or not (isotropic or type(rule) is Rule):
        return ()
    clips = stack.schema.group["max_grad_norm"] is not None
    halves = stack.form.dtype is not stack.form.storage_dtype
    suits = stack.backend and not halves and compiled_supports(geometry, parts[0], clips)
    return parts if suits else ()


@dataclass(slots=True)
class Terms:
    """What all the jobs of some like parameters share in one step.

    Attributes:
        keys: The entries of the state, for each part.
        room: The bytes that a batch may hold.
    """

    method: Any
    keys: list[tuple[str, ...]]
    group: Group
    lr: Any
    room: int
    noise: float
    captured: bool

    def job(
        self,
        part: Matrices | None,
        tensors: Operands,
        keys: tuple[str, ...],
        counts: Any,
        trust: Trust,
    ) -> Job:
        """That of one part, whose state has these keys."""
        state, clips = list(map(tensors.__getitem__, keys)), self.group["max_grad_norm"] is not None
        given = tensors["weights"], tensors["gradients"], state, self.lr, counts
        limits = self.room, self.noise, LENGTHS[self.captured]
        masters, (earlier,) = tensors.get("master", []), tensors.get("earlier", [None])
        return Job(self.method, part, *given, masters, *limits, clips, *trust, earlier)


def terms_of(store: Store, settings: Settings, room: int) -> Terms | None:
    """None if the group's present options are beyond the kernels."""
    stack, group = store.stack, settings.groups[store.stack.group]
    method, count = (
        stack.schema.method,
        0 if (captured := group["capturable"]) else store.counts.value,
    )
    lr = settings.size(stack, count)
    known = 0 if isinstance(lr, Tensor) else lr
    if known > LARGEST_OPTION or group["weight_decay"] > LARGEST_OPTION:
        return None
    found: _Found
    if stack.narrow:
        rests = stack.penalty is not None and not (isinstance(lr, Tensor) or lr)
        found = None if settings.refreshes or rests else recurrence_of(store, group)
    elif captured and _is_unknown(group):
        return None
    elif isinstance(method.rule, ScaledPolar):
        too_long = known * method.rule.longest > SHORT_MOVES[1]
        if stack.flat or (too_long and any(part and part.orthonormal for part in stack.parts)):
            return None
        found = _muon(store, method, group, count)
    else:
        found = _adam_or_sgd(store, method, group)
    noise = noise_of(stack.form.storage_dtype, not count)
    return found and Terms(found[0], found[1], group, lr, room, noise, captured)


def _is_unknown(group: Group) -> bool:
    """Whether a captured step needs a number that the host does not know, such as its count."""
    numbers = (*group.get("betas", ()), group["weight_decay"], group.get("correction"))
    counted = group.get("lr_power") or group.get("rho_power")
    return bool(counted) or any(isinstance(number, Tensor) for number in numbers)


def _muon(store: Store, method: Method, group: Group, count: int) -> _Found:
    (estimator, rule), stack = method, store.stack
    if (type(rule) is Muon and group["betas"][0]) or group["correction"] > LARGEST_OPTION:
        return None
    assert isinstance(estimator, OnePassMomentum)
    sample: Any = Sample(None, None, count + 1)  # type: ignore[arg-type]
    begun = group["capturable"] or "residual" in store.columns
    memory = float(estimator.memory(sample, group)) if begun else 0.0
    decay = 0.0 if group["decoupled_weight_decay"] else float(group["weight_decay"])
    numbers = float(group["correction"]), float(group["eps"]), decay
    keys = [
        (
            "residual",
            *(numbered(key, stack.geometry, number) for key in SIZE_KEYS if part and part.learns),
        )
        for number, part in enumerate(stack.parts)
    ]
    return jobs.Muon(memory, *numbers, bool(group["maximize"])), keys


def _adam_or_sgd(store: Store, method: Method, group: Group) -> _Found:
    (estimator, rule), flat = method, store.stack.flat
    if type(estimator) not in (Estimator, Momentum):
        return None
    momentum = float(group["momentum"]) if type(estimator) is Momentum else 0.0
    decay = float(group["weight_decay"]), bool(group["decoupled_weight_decay"]), group["maximize"]
    if type(rule) is Rule:
        first, dampening = (
            "momentum_buffer" not in store.columns,
            float(group.get("dampening") or 0),
        )
        sgd = jobs.SGD(momentum, dampening, bool(momentum and group.get("nesterov")), first, *decay)
        return sgd, [("momentum_buffer",) if momentum else ()]
    if type(rule) not in (Adam, Angular) or momentum or not group.get("bias_correction", True):
        return None
    assert isinstance(rule, Adam)
    if not rule.is_bounded(group) or (rule.entrywise and not group["betas"][0]):
        return None
    if (angular := type(rule) is Angular and not flat) and group.get("amsgrad"):
        return None
    betas: Any = tuple(map(float, group["betas"]))
    adam = jobs.Adam(betas, float(group["eps"]), *decay, USUAL_MOVE * angular)
    return adam, [moment_keys(group)]


def fits(terms: Terms, parts: Sequence[Matrices | None], state: Operands) -> bool:
    """Whether each entry but the first has the size that a kernel on these matrices will write."""
    for part, keys in zip(parts, terms.keys, strict=True):
        if part is not None:
            full = getattr(terms.method, "angular", 0) or getattr(terms.method, "paired", 0)
            each = part.sides if full else part.slices
            wanted = len(part.offsets) * each[0] * each[1]
            if any(tensor.numel() != wanted for key in keys[1:] for tensor in state[key]):
                return False
    return True
