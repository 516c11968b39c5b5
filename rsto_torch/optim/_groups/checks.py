"""Check a group's options and parameters, and look up their geometries and names."""

import difflib
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from rsto_torch import kernels
from rsto_torch._shards.dtensor import is_sharded, why_unknown
from rsto_torch._slots import Origin
from rsto_torch.manifolds._adapter import geometry_of
from rsto_torch.manifolds._space import Geometry, Space
from rsto_torch.manifolds._validate import check_kind
from rsto_torch.optim._declarations import Option
from rsto_torch.optim._groups.options import REQUIREMENTS, WHOLE_OPTIMIZER, check
from rsto_torch.optim._hosts.internals import is_flattened
from rsto_torch.optim.rules import rule_of
from rsto_torch.optim.rules.soap import Soap
from rsto_torch.prox import L1, bind
from rsto_torch.prox._penalties import acts_as

Group = dict[str, Any]

# The step would act on these, even in an optimizer that does not offer them.
_METHOD = ("prox", "precondition", "normalize", "auto_lr")
# Groups that were copied from torch's optimizers bring these along.
_TORCHS = {"momentum", "dampening", "nesterov", "betas", "eps", "amsgrad", "rho"}
_SYNONYMS = {
    **dict.fromkeys(("learning_rate", "learningrate", "step_size"), "lr"),
    **dict.fromkeys(("wd", "decay"), "weight_decay"),
    **dict.fromkeys(("beta1", "beta2"), "betas"),
    **{"epsilon": "eps", "penalty": "prox"},
}


def manifold_in(group: Mapping[str, Any], parameter: Tensor) -> Any:
    """A parameter's own manifold, or else its group's, or None."""
    return getattr(parameter, "manifold", group.get("manifold"))


def geometry_in(group: Mapping[str, Any], parameter: Tensor) -> Geometry:
    """The geometry in which a parameter of this group is stepped."""
    return geometry_of(manifold_in(group, parameter), parameter.shape)


def names(groups: Iterable[Group], model: torch.nn.Module | None) -> dict[Tensor, str]:
    """Each parameter's name in the model or its group, or else its position."""
    found = {}
    for number, group in enumerate(groups):
        given = dict(enumerate(group.get("param_names") or ()))
        for index, parameter in enumerate(group["params"]):
            found[parameter] = given.get(index, f"group{number}.param{index}")
    if model is not None:
        found.update((parameter, name) for name, parameter in model.named_parameters())
    return found


def check_options(
    group: Group, defaults: Mapping[str, Any], declared: Mapping[str, Option], optimizer: str
) -> None:
    """Check the options that this optimizer reads, alone and together."""
    for name in (*_METHOD, *WHOLE_OPTIMIZER):
        whole = name in WHOLE_OPTIMIZER
        if whole and name in group and name in defaults and group[name] != defaults[name]:
            fix = "It applies to a whole optimizer: pass it to the constructor."
        elif not whole and group.get(name) and name not in defaults:
            fix = "Leave it out, or use an optimizer that takes it."
        else:
            continue
        raise ValueError(
            f"{name}={group[name]!r} is not an option of a group of {optimizer}. {fix}"
        )
    options = {key: value for key, value in group.items() if key in defaults}
    check(declared, **options)
    penalised, normalized = options.get("prox") is not None, options.get("normalize")
    if penalised and (normalized or not rule_of(options.get("precondition")).takes_penalty):
        other = "normalize=True" if normalized else f"precondition={group['precondition']!r}"
        raise ValueError(
            f"prox={group['prox']!r} cannot be combined with {other}, which would change the "
            "weight of the penalty. Use precondition='adam', or separate groups."
        )
    if normalized and options.get("auto_lr"):
        raise ValueError("With normalize=True, lr is the length of each move. Give a number as lr.")
    if options.get("epsilon") is not None and not normalized:
        raise ValueError(f"epsilon={group['epsilon']} has no effect without normalize=True.")
    if options.get("nesterov") and (group["momentum"] == 0 or group["dampening"] != 0):
        raise ValueError("nesterov=True needs a momentum above 0, and dampening=0.")


def report_near_misses(keys: Iterable[Any], options: Iterable[str], optimizer: str) -> None:
    """Warn of each unknown key that looks as if it were meant for the optimizer."""
    known = {*options, "manifold", "params", "param_names"}
    for key in keys:
        if not isinstance(key, str) or key in known or key in _TORCHS:
            continue
        word = key.lower()
        # Such as "initial_lr" or "weight_decay_scale": about an option, but not a slip for it.
        derived = any(word.startswith(f"{k}_") or word.endswith(f"_{k}") for k in known)
        close = [] if derived else difflib.get_close_matches(word, known, 1, 0.8)
        if (meant := _SYNONYMS.get(word)) in known or close:
            advice = f"Did you mean {meant if meant in known else close[0]!r}?"
        elif key in REQUIREMENTS and key not in WHOLE_OPTIMIZER:
            advice = "It is an option of another optimizer."
        else:
            continue
        warnings.warn(
            f"{optimizer} keeps the group's entry {key!r}, but does not use it. {advice}",
            stacklevel=2,
        )


def check_geometry_kept(group: Group, parameter: Tensor, name: str, origin: Origin | None) -> None:
    """Refuse a manifold parameter that FSDP has flattened; report one that became a plain one."""
    manifold = manifold_in(group, parameter)
    if origin is not None:
        name, manifold = f"{name} ({origin.name})", manifold or origin.manifold
    if is_flattened(parameter) and manifold is not None:
        raise ValueError(
            f"{name} is on the {manifold}, but FullyShardedDataParallel has flattened it, and a "
            "step needs its shape. Shard with torch.distributed.fsdp.fully_shard instead."
        )
    if origin is not None and origin.is_gathered:
        raise ValueError(
            f"{name} is the copy that FSDP has gathered for a forward pass, and not the sharded "
            "weight. Call model.reshard() before model.parameters(), or build the optimizer first."
        )
    if origin is not None and "manifold" not in group:
        warnings.warn(
            f"{name} was on the {manifold}, but has been replaced by a plain parameter, so it is "
            "stepped as Euclidean. Call rsto.constrain on it again; or, if that is meant, give "
            "its group the entry 'manifold': None.",
            stacklevel=2,
        )


def check_parameter(group: Group, parameter: Tensor) -> None:
    """Check, without reading a value, that a parameter can be stepped on its manifold."""
    if not (parameter.is_floating_point() or parameter.is_complex()):
        raise TypeError(
            f"A parameter of shape {tuple(parameter.shape)} has dtype {parameter.dtype}, which "
            "has no gradient. Cast it with .float(), or leave it out of the optimizer."
        )
    if parameter.layout is not torch.strided:
        raise TypeError(
            f"A parameter of shape {tuple(parameter.shape)} has layout {parameter.layout}. Its "
            "gradient may be sparse, but it must be dense itself: use .to_dense()."
        )
    if is_sharded(parameter) and (cause := why_unknown(parameter)):
        raise ValueError(
            f"A DTensor of shape {tuple(parameter.shape)} cannot be stepped: {cause}. Use "
            "Shard and Replicate."
        )
    if (manifold := manifold_in(group, parameter)) is not None:
        check_kind(parameter, manifold)
        if any(map(is_sharded, manifold.parameters())):
            raise ValueError(
                f"The {manifold} has a parameter of its own, such as a curvature, that has been "
                "sharded. Every rank needs it whole: name it in fully_shard's ignored_params."
            )


def check_method(group: Group, parameter: Tensor, method: Any, optimizer: str) -> None:
    """Refuse an estimator and a rule that do not suit the parameter's geometry."""
    geometry, (estimator, rule) = geometry_in(group, parameter), method
    if geometry.space.isotropic and (estimator.paired or isinstance(rule, Soap)):
        cause = "takes two gradients" if estimator.paired else "has precondition='soap'"
        raise ValueError(
            f"{optimizer} {cause}, which a SpectralBall does not allow. Use RiemannianMuon, "
            "RiemannianAdam, RSGD or RSRM(one_pass=True), with their own rules."
        )
    # A learnt size's own step is a share of an angle.
    scaled = group.get("auto_lr") or group.get("normalize")
    if (scaled or not rule.turns) and geometry.learns:
        raise ValueError(
            f"{optimizer} cannot train the learnt size of a weight on the "
            f"{manifold_in(group, parameter)}. Use RiemannianMuon, for_model, or a number as lr "
            "with precondition='muon', 'angular' or 'soap'. Or keep the size: pass None in the "
            "place of 'learn'."
        )


def why_not_fused(group: Group, parameter: Tensor) -> str | None:
    """Why no compiled kernel, ours or torch's, can step a parameter of this kind."""
    geometry = geometry_in(group, parameter)
    if geometry.space is not Space and is_sharded(parameter):
        return "it is both constrained and sharded"
    kind = f"{parameter.dtype} on the {manifold_in(group, parameter)}"
    return kernels.why_none(geometry, parameter, kind)


def bind_penalty(group: Group, parameter: Tensor, geometry: Geometry) -> Any:
    """The group's penalty for this parameter, if there is one and the pair can work."""
    penalty, kind = group.get("prox"), geometry.space.kind
    if penalty is None:
        return None
    kind = {"canonical stiefel": "stiefel", "rotation": "stiefel"}.get(kind, kind)
    kind = "fixed norm" if kind in ("scaled stiefel", "blocks") else kind
    if kind not in ("euclidean", "stiefel", "sphere", "fixed norm") or parameter.is_complex():
        where = parameter.dtype if parameter.is_complex() else manifold_in(group, parameter)
        raise ValueError(
            f"prox={penalty!r} works on real Stiefel, rotation, sphere and Euclidean parameters, "
            f"not on {where}. Put that parameter in a group with 'prox': None."
        )
    if kind == "fixed norm":
        if not (isinstance(penalty, L1) and acts_as(penalty, L1)):
            raise ValueError(
                f"On a Sphere, prox must be L1, not {penalty!r}, and so it must on Blocks and on a "
                "Stiefel with a scale. Put that parameter in a group with another 'prox'."
            )
        return penalty
    shape = tuple(parameter.shape)
    if geometry.space is not Space and geometry.ndim > 2:
        shape = geometry.layout(shape)[1:3]
    return bind(penalty, shape, kind)
