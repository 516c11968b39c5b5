"""Say as one `Recurrence` what a method does to narrow orthonormal matrices."""

from typing import Any

from torch import Tensor

from rsto_torch.kernels.jobs import LARGEST_OPTION, NARROW, Recurrence
from rsto_torch.kernels.matrices import matrices_of
from rsto_torch.manifolds.stiefel import StiefelSpace
from rsto_torch.optim._chunks.stack import Stack
from rsto_torch.optim._chunks.state import Store
from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim.estimators import (
    SVRG,
    Estimator,
    Momentum,
    OnePassMomentum,
    RecursiveMomentum,
    Spider,
)
from rsto_torch.optim.estimators.recursive import SteadyMomentum
from rsto_torch.optim.rules import Adam, Rule
from rsto_torch.optim.rules.adam import LEAST_EPS
from rsto_torch.optim.rules.orthogonal import Muon, ScaledPolar

#: The entries in which each estimator keeps s, and any reference point.
_KEYS: dict[type, tuple[str, ...]] = {
    Estimator: (),
    Momentum: ("momentum_buffer",),
    OnePassMomentum: ("residual",),
    SteadyMomentum: ("residual",),
    Spider: ("estimate", "reference"),
    RecursiveMomentum: ("estimate", "reference"),
    SVRG: ("full_gradient", "reference"),
}
_RULES: dict[type, Any] = {Rule: "plain", Adam: "adam", ScaledPolar: "polar", Muon: "polar"}
_NUMBERS = "weight_decay", "correction", "momentum", "dampening", "rho", "eps"


def moment_keys(group: Group) -> tuple[str, ...]:
    """The entries in which Adam keeps its moments, in the order in which kernels take them."""
    return ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")[: 3 if group.get("amsgrad") else 2]


def is_narrow(stack: Stack) -> bool:
    """Whether its matrices and its method are of a kind that a `Recurrence` can describe."""
    (estimator, rule), geometry, group = stack.schema.method, stack.geometry, stack.schema.group
    if not issubclass(geometry.space, StiefelSpace) or geometry.mixed or stack.sharded:
        return False
    parts = matrices_of(geometry, stack.whole.shape)
    if not parts or min(parts[0].sides) > NARROW or geometry.options[0] != "qr":
        return False
    if type(estimator) not in _KEYS or type(rule) not in _RULES:
        return False
    if isinstance(rule, Adam) and (rule.entrywise or type(estimator) is not Estimator):
        return False
    plain = type(rule) is Rule
    if group.get("auto_lr") and not (plain and estimator.paired):
        return False
    return (plain or stack.penalty is None) and all(map(Tensor.is_contiguous, stack.params))


def recurrence_of(store: Store, group: Group) -> tuple[Recurrence, Any] | None:
    """That of the next step, and `Terms.keys`; or None if the general step must take it."""
    (estimator, rule), captured = store.stack.schema.method, group["capturable"]
    kind, keys, name = type(estimator), _KEYS[type(estimator)], _RULES[type(rule)]
    given = *map(group.get, _NUMBERS), *group.get("betas", ())
    if captured and any(isinstance(number, Tensor) for number in given):
        return None  # the host does not know it
    if getattr(estimator, "keep", False) or (name != "plain" and group["eps"] < LEAST_EPS):
        return None
    if (type(rule) is Muon and group["betas"][0]) or group.get("correction", 0) > LARGEST_OPTION:
        return None
    found: dict[str, Any] = dict(
        decay=0 if group["decoupled_weight_decay"] else group["weight_decay"],
        lr_power=group.get("lr_power", 0) if captured else 0,  # or else it is in the step
        gain=estimator.gain(group),
        eps=0 if name == "plain" else group["eps"],
    )
    if name == "adam":
        keys = moment_keys(group)
        found.update(memory=group["betas"][0], correction=0, second=group["betas"][1])
    elif kind is Momentum and group["momentum"]:
        found.update(memory=group["momentum"], dampening=group.get("dampening") or 0)
        found.update(ahead=group["momentum"] * bool(group.get("nesterov")))
    elif kind in (Estimator, Momentum):
        keys = ()
    elif kind in (Spider, SVRG):
        found.update(memory=group["correction"])
    else:
        found.update(correction=group["correction"], spent=group["correction"] * (len(keys) == 1))
        if kind is SteadyMomentum:
            found.update(memory=group["momentum"])
        else:
            found.update(memory=1, rho=group["rho"], rho_power=group["rho_power"])
    penalised = store.stack.penalty is not None
    if penalised and (found["lr_power"] or "multiplier" not in store.columns):
        return None
    if not all(key in store.columns for key in keys):
        if estimator.paired:
            return None
        if not captured and name != "adam":  # the first estimate is the gradient
            found.update(memory=0, rho=0, dampening=0)
    numbers: Any = {key: float(value) for key, value in found.items()}
    flags = group["maximize"], estimator.paired, kind is SVRG, group.get("auto_lr")
    return Recurrence(name, *map(bool, (*flags, penalised)), **numbers), [keys]
