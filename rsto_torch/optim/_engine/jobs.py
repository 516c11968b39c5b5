"""Say in a kernel's terms what an estimator, a rule and a group's options do, if a kernel can."""

from typing import Any, NamedTuple

from torch import Tensor

from rsto_torch._precision import noise_of
from rsto_torch.kernels import jobs
from rsto_torch.kernels.jobs import LARGEST_OPTION, Job
from rsto_torch.kernels.matrices import Matrices, matrices_of
from rsto_torch.kernels.reference.sizes import KEYS as SIZE_KEYS
from rsto_torch.manifolds._block_space import parts_in
from rsto_torch.manifolds._orthonormalize import LENGTHS, SHORT_MOVES
from rsto_torch.optim._chunks.parts import numbered
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._chunks.state import Store
from rsto_torch.optim._engine.settings import Settings
from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim.estimators import Estimator, Momentum, OnePassMomentum, Sample
from rsto_torch.optim.estimators.recursive import SteadyMomentum
from rsto_torch.optim.rules import Adam, Rule
from rsto_torch.optim.rules.adam import USUAL_MOVE, Angular
from rsto_torch.optim.rules.orthogonal import Muon, Turning

_Found = tuple[Any, list[tuple[str, ...]]] | None  # a kernel's method, and `Terms.keys`
_MOMENTS = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")


def parts_of(stack: Stack, method: Method) -> tuple[Matrices, ...]:
    """The matrices of each part of a constrained stack, if a kernel has exactly these equations."""
    (estimator, rule), geometry = method, stack.geometry
    each = parts_in(geometry, stack.whole.shape)
    if type(estimator) in (OnePassMomentum, SteadyMomentum) and type(rule) in (Turning, Muon):
        mixed = all(part.geometry.mixed for part in each)
        return matrices_of(geometry, stack.whole.shape) if mixed else ()
    isotropic = type(rule) is Adam and not rule.entrywise
    if type(estimator) is Estimator and (isotropic or type(rule) is Angular):
        parts = (
            matrices_of(geometry, stack.whole.shape) if stack.triton and not each[0].cuts else ()
        )
        return () if any(part.whole or part.learns for part in parts) or stack.sharded else parts
    return ()


class Terms(NamedTuple):
    """What all the jobs of some like parameters share in one step.

    Attributes:
        keys: The entries of the state, for each part.
        room: The bytes that a batch may hold.
    """

    method: Any
    keys: list[tuple[str, ...]]
    lr: Any
    room: int
    captured: bool

    def job(self, stack: Stack, matrices: Matrices | None, **tensors: Any) -> Job:
        """That of one part, on the ``weights``, ``gradients``, ``state``, ``counts`` and so on."""
        noise, lengths = noise_of(stack.form.storage_dtype, False), LENGTHS[self.captured]
        shared: Any = dict(lr=self.lr, room=self.room, noise=noise, lengths=lengths)
        return Job(self.method, matrices, **shared, **tensors)


def terms_of(store: Store, settings: Settings, room: int) -> Terms | None:
    """None if the group's present options are beyond the kernels."""
    stack, group = store.stack, settings.groups[store.stack.group]
    method = stack.schema.method
    count = 0 if (captured := group["capturable"]) else store.counts.value
    numbers = (*group.get("betas", ()), group["weight_decay"], group.get("correction"))
    if captured and (group.get("lr_power") or group.get("rho_power")):
        return None  # the host does not know the count
    if captured and any(isinstance(number, Tensor) for number in numbers):
        return None
    lr = settings.size(stack, count)
    known = 0 if isinstance(lr, Tensor) else lr
    sized_jointly = group.get("normalize") or group.get("auto_lr")
    if max(known, group["weight_decay"]) > LARGEST_OPTION or sized_jointly:
        return None
    if isinstance(method.rule, Turning):
        too_long = known * method.rule.longest > SHORT_MOVES[1]
        if not stack.parts or (too_long and any(part.orthonormal for part in stack.parts)):
            return None
        found = _muon(store, method, group, count)
    else:
        found = _adam_or_sgd(store, method, group)
    return found and Terms(*found, lr, room, captured)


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
        ("residual", *(numbered(key, stack.geometry, number) for key in SIZE_KEYS if part.learns))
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
    return adam, [_MOMENTS[: 3 if group.get("amsgrad") else 2]]


def fits(terms: Terms, matrices: Matrices, state: list[list[Tensor]]) -> bool:
    """Whether each entry but the first has the size that a kernel on these matrices will write."""
    each = matrices.sides if getattr(terms.method, "angular", 0) else matrices.slices
    wanted = len(matrices.offsets) * each[0] * each[1]
    return all(tensor.numel() == wanted for tensors in state[1:] for tensor in tensors)
