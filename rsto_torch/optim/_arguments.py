"""Complete and check the constructor's options, a new group, and a group that has been edited."""

import math
import warnings
from operator import is_

from torch import Tensor
from torch.nn.parameter import is_lazy

from rsto_torch._shards.dtensor import is_sharded
from rsto_torch._slots import recover
from rsto_torch.manifolds._validate import SLACK, fault, has_values, on_manifold
from rsto_torch.optim._core import Core
from rsto_torch.optim._declarations import Option
from rsto_torch.optim._groups import checks
from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim._groups.options import KEYWORDS, WHOLE_OPTIMIZER, check
from rsto_torch.optim._hosts import internals, lightning
from rsto_torch.optim.rules import Rule, rule_options

_USUAL = rule_options(None, {})


def declared(optimizer: Core, group: Group) -> dict[str, Option]:
    """The options of the estimator, and of a rule that is given as an object."""
    rules = [r for r in (optimizer.rule, group.get("precondition")) if isinstance(r, Rule)]
    return {k: v for part in (optimizer.estimator, *rules) for k, v in part.takes.items()}


def complete(optimizer: Core, defaults: Group, options: Group) -> Group:
    """All of an optimizer's options, as keywords from which its class builds a twin."""
    takes = declared(optimizer, {**defaults, **options})
    own = {name: option.default for name, option in takes.items()}
    defaults = {**KEYWORDS, **own, **defaults}
    if "momentum" in defaults and "adam_betas" in options:
        options["betas"] = options.pop("adam_betas")
    defaults.update({key: options.pop(key) for key in list(options) if key in defaults})
    if "precondition" in defaults:
        defaults = {**rule_options(defaults["precondition"], options), **defaults}
    elif options:
        name, (key, value) = type(optimizer).__name__, options.popitem()
        raise TypeError(f"{name} got the unexpected keyword argument {key}={value!r}.")
    if "auto_lr" in defaults and isinstance(defaults["lr"], str) and defaults["lr"] == "auto":
        defaults.update(lr=1.0, auto_lr=True)
    check(takes, **defaults)
    # torch's cyclic schedulers would cycle "betas" and not "momentum" if they saw both.
    if "momentum" in defaults and "betas" in defaults:
        defaults["adam_betas"] = defaults.pop("betas")
    unset = [key for key in ("model", "full_closure") if defaults.get(key) is None]
    return {key: value for key, value in defaults.items() if key not in unset}


def defaults_for(optimizer: Core, group: Group) -> Group:
    """A group's defaults: the constructor's, and those that the group's own rule declares."""
    defaults = {
        "betas" if key == "adam_betas" else key: value
        for key, value in optimizer.defaults.items()
        if key not in WHOLE_OPTIMIZER
    }
    if isinstance(rule := group.get("precondition"), Rule):
        unset = [name for name in rule.takes if defaults.get(name) is _USUAL.get(name)]
        defaults.update({name: rule.takes[name].default for name in unset})
    return defaults


def add_group(optimizer: Core, given: Group, listed: Group) -> None:
    """Check a new group, whose parameters torch has listed, and then fill in its options."""
    defaults = defaults_for(optimizer, given)
    group = {**defaults, **given, **_read_lr(optimizer, given), **listed}
    _check_options(optimizer, group, defaults)
    _check_params(optimizer, group)
    _check_fused(optimizer, group)
    checks.report_near_misses(given, defaults, type(optimizer).__name__)
    given.update(group)


def _check_edited(optimizer: Core, group: Group, before: Group) -> None:
    """Check a group that differs from the copy ``before`` in more than its ``lr``."""
    defaults = defaults_for(optimizer, group)
    _check_options(optimizer, {**defaults, **group}, defaults)
    if not before.get("fused"):
        _check_fused(optimizer, {**defaults, **group})
    checks.report_near_misses(group.keys() - before, defaults, type(optimizer).__name__)
    group.update({**defaults, **group})


def check_edits(optimizer: Core) -> bool:
    """Check the groups that have been edited, replaced or appended; say whether there were any."""
    groups, checked, edited = optimizer.param_groups, optimizer._checked, False
    if len(checked) != len(groups):
        checked[:] = [*checked, *({} for _ in groups)][: len(groups)]
    for index, group in enumerate(groups):
        before = checked[index]
        lr = before["lr"] = group.get("lr")
        if len(group) != len(before) or not all(map(is_, group.values(), before.values())):
            _check_edited(optimizer, group, before)
            checked[index], edited = dict(group), True
        elif not (type(lr) is float and 0 <= lr < math.inf) and not _stays_on_device(group):
            check(lr=lr)
    return edited


def _stays_on_device(group: Group) -> bool:
    return group["capturable"] and isinstance(group["lr"], Tensor)


def _read_lr(optimizer: Core, group: Group) -> Group:
    """Whether a group's own ``lr`` is automatic, a multiple of the automatic step, or fixed."""
    if "auto_lr" not in optimizer.defaults or "lr" not in group:
        return {}
    if isinstance(lr := group["lr"], str) and lr == "auto":
        return {"lr": 1.0, "auto_lr": True}
    if "auto_lr" in group:
        return {}
    if not (optimizer._built and optimizer.param_groups and optimizer.param_groups[0]["auto_lr"]):
        return {"auto_lr": False}
    if lightning.derives_lr():
        return {"auto_lr": True}
    check(lr=lr)
    # Fine-tuning code takes a tenth of the first group's lr, which is here a multiplier.
    derived = math.isclose(lr, optimizer.param_groups[0]["lr"] / 10)
    warnings.warn(
        f"The first group's lr multiplies an automatic step, and the new group's lr={lr} is "
        f"taken as {'such a multiplier too' if derived else 'a fixed step'}. Say which it is "
        "with the entry 'auto_lr': True for a multiplier, False for a fixed step.",
        stacklevel=4,
    )
    return {"auto_lr": derived}


def _check_options(optimizer: Core, group: Group, defaults: Group) -> None:
    name, known = type(optimizer).__name__, {**optimizer.defaults, **defaults}
    checks.check_options(group, known, declared(optimizer, group), name)
    joint = group["max_grad_norm"] is not None and "max_grad_norm"
    cause = "its second gradient" if optimizer.estimator.paired else joint
    if optimizer._owner and cause:
        raise ValueError(
            f"Under ZeroRedundancyOptimizer each rank's {name} sees only some parameters, and "
            f"{cause} needs all of them. Use a one-gradient optimizer with "
            "torch.nn.utils.clip_grad_norm_, or shard with fully_shard."
        )
    optimizer._check_group(group)


def _name(optimizer: Core, group: Group, parameter: Tensor) -> str:
    groups = [*optimizer.param_groups, group]
    return checks.names(groups, optimizer.defaults.get("model"))[parameter]


def _check_fused(optimizer: Core, group: Group) -> None:
    for p in group["params"] if group["fused"] else ():
        if not is_lazy(p) and (cause := checks.why_not_fused(group, p)):
            name = _name(optimizer, group, p)
            return optimizer._cannot_fuse(f"fused=True has no kernel for {name}, since {cause}.")


def _check_params(optimizer: Core, group: Group) -> None:
    params = [p for p in group["params"] if not is_lazy(p)]
    lost, geometries, name = recover(params), {}, type(optimizer).__name__
    for p in params:
        if p in lost or internals.is_flattened(p):
            checks.check_geometry_kept(group, p, _name(optimizer, group, p), lost.get(p))
        checks.check_parameter(group, p)
        geometries[p] = checks.geometry_in(group, p)
        checks.bind_penalty(group, p, geometries[p])
        if (geometries[p].learns or geometries[p].space.isotropic) and p.requires_grad:
            checks.check_method(group, p, optimizer._method(geometries[p], group), name)
        manifold = checks.manifold_in(group, p)
        if manifold is None or is_sharded(p) or not has_values(p):
            continue  # the first step looks at shards, a stack at a time
        if fault(p, manifold, SLACK) is None:
            optimizer._plan.edits.add(p)
        elif not hasattr(p, "manifold"):  # nothing else has said that it should be there
            on_manifold(p, manifold, project=False, slack=SLACK)
    optimizer._plan.geometries.update(geometries)


def report_unconstrained(optimizer: Core) -> None:
    """Warn if nothing suggests that the caller knows every parameter to be plain."""
    for group in optimizer.param_groups:
        meant = "manifold" in group or group.get("prox") is not None or optimizer._owner
        if meant or any(hasattr(p, "manifold") for p in group["params"]):
            return
    if recover(p for group in optimizer.param_groups for p in group["params"]):
        return  # each such weight has been named
    warnings.warn(
        f"{type(optimizer).__name__} found no constrained parameter. Call rsto.constrain or "
        "rsto.constrain_hidden first. After from_pretrained, rsto.constrain(model) puts back what "
        "rsto.constraints listed. If plain weights are meant, nothing is wrong.",
        stacklevel=4,
    )
