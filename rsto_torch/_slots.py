"""Remember which of a module's parameters have a manifold, since torch replaces them by plain ones.

``to_empty``, ``load_state_dict(assign=True)`` and ``fully_shard`` share no hook, but all write to
the module's dictionary of parameters. That dictionary is also copied and pickled with the module.
"""

import copy
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch._callers import Caller, caller, is_in_a_module, is_in_checkpoint
from rsto_torch._drift import expect_constraints, has_manifold, is_constrained, is_ours
from rsto_torch._geoopt import geoopt
from rsto_torch._shards.dtensor import is_sharded, spread_of

_LOOKUPS = torch.nn.Embedding, torch.nn.EmbeddingBag
_living: "weakref.WeakValueDictionary[int, Slots]" = weakref.WeakValueDictionary()


class Origin(NamedTuple):
    """The manifold parameter that a module held under some name."""

    name: str
    kind: type
    manifold: Any
    replaced: bool = False

    @property
    def is_gathered(self) -> bool:
        """Whether a plain parameter in this place is only FSDP's stand-in for a DTensor."""
        return not (self.replaced or issubclass(self.kind, torch.nn.Parameter))


class Slots(dict[str, Any]):
    """A module's ``_parameters``. Pickled modules name this class: keep it and `Origin`."""

    #: For an embedding, whether its weight is also that of a layer. None for any other module.
    tied: bool | None = None

    def __init__(self, owner: str = "module") -> None:
        super().__init__()
        self.owner = owner
        self.origins: dict[str, Origin] = {}
        _living[id(self)] = self

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle of geoopt's parameters alone must open without this package.
        kinds = [origin.kind for origin in self.origins.values()]
        if all(kind is geoopt.ManifoldParameter for kind in kinds) and (kinds or self.tied is None):
            return OrderedDict, (), None, None, iter(self.items())
        state = {"origins": self.origins, "tied": self.tied}
        return Slots, (self.owner,), state, None, iter(self.items())

    def __copy__(self, copied: Any = lambda value: value) -> "Slots":
        twin = Slots(self.owner)
        twin.origins, twin.tied = copied(self.origins), self.tied
        for name, parameter in self.items():
            twin[name] = copied(parameter)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "Slots":
        return self.__copy__(lambda value: copy.deepcopy(value, memo))

    def __setitem__(self, name: str, new: Any) -> None:
        if not torch.compiler.is_dynamo_compiling() and (why := caller()) is not Caller.LOAN:
            new = self._admit(name, new, why)
        super().__setitem__(name, new)

    def __delitem__(self, name: str) -> None:
        if is_constrained(self.get(name)) and caller() is Caller.PARAMETRIZATION:
            object_to_parametrization(self[name])
        super().__delitem__(name)
        if name in self.origins:
            self.origins[name] = self.origins[name]._replace(replaced=True)

    def _admit(self, name: str, new: Any, why: Caller) -> Any:
        """Record a write, and return the object to store."""
        old = self.get(name)
        # prune registers the weight under a second name before it deletes the first.
        if why is Caller.PARAMETRIZATION and is_ours(new) and is_constrained(new):
            object_to_parametrization(new)
        if has_manifold(old) and new is not old:
            new = (_heir if is_sharded(old) or is_sharded(new) else _successor)(old, new, why)
        if has_manifold(new):
            if is_sharded(new):
                self.__class__ = ShardedSlots
            expect_constraints()
            vars(new).pop("_superseded", None)
            self.origins[name] = Origin(f"{self.owner}.{name}", type(new), new.manifold)
        elif old is not None and name in self.origins:
            self.origins[name] = self.origins[name]._replace(replaced=True)
        return new


class ShardedSlots(Slots):
    """Slots that hold a DTensor, which keeps its class and has only the attribute ``manifold``."""

    def items(self) -> Any:
        converting = not torch.compiler.is_dynamo_compiling() and caller() is Caller.CONVERSION
        return self._converted() if converting else super().items()

    def _converted(self) -> Iterator[tuple[str, Any]]:
        """``to`` and ``to_empty`` swap a DTensor's attributes away, and write nothing here."""
        for name, parameter in super().items():
            manifold = getattr(parameter, "manifold", None)
            yield name, parameter
            if manifold is not None and is_sharded(parameter):
                parameter.manifold = manifold


def _heir(old: Any, new: Any, why: Caller) -> Any:
    """`_successor` for a parameter that is sharded, or is being."""
    if not is_sharded(new) or hasattr(new, "manifold") or new.shape != old.shape:
        return new
    # Assigning a plain copy drops a constraint, as it does on one rank.
    if why is Caller.OTHER and spread_of(new) == spread_of(old) and new.is_meta >= old.is_meta:
        return new
    new.manifold, old._superseded = old.manifold, None
    return new


def _successor(old: Any, new: Any, why: Caller) -> Any:
    """``new``, with the geometry of ``old`` if it stands for it and is not another parameter."""
    # geoopt's constructor, called without a manifold, picks the Euclidean one.
    rebuilt = why is Caller.ACCELERATE and type(new) is geoopt.ManifoldParameter
    if not (rebuilt or type(new) is torch.nn.Parameter) or new.shape != old.shape:
        return new
    # The loaders of large models assign to a model on the meta device.
    if why is Caller.OTHER and (not old.is_meta or new.is_meta or is_in_a_module(new)):
        return new
    given = None
    if why is Caller.LOAD and is_in_checkpoint(new):
        # Weights that were tied, and are given one object, stay tied.
        given, (earlier, twin) = new, getattr(old, "_superseded", None) or (None, None)
        new = twin if earlier is given else torch.nn.Parameter(given, given.requires_grad)
    new.__class__, new.manifold = type(old), old.manifold
    old._superseded = None if given is None else (given, new)
    return new


def _name_of(parameter: Tensor) -> str:
    """A manifold parameter's name in a module that holds it, for messages."""
    for slots in list(_living.values()):
        for name, origin in slots.origins.items():
            if slots.get(name) is parameter:
                return origin.name
    return f"A parameter of shape {tuple(parameter.shape)}"


def object_to_parametrization(parameter: Any) -> None:
    """Raise; or only warn for geoopt's class, since importing us must not stop geoopt's users."""
    message = (
        f"{_name_of(parameter)} is constrained to the {parameter.manifold}. With prune, "
        "weight_norm, spectral_norm or another parametrization, the weight in use would leave "
        "that manifold. Use one or the other: to drop the constraint, first assign "
        "torch.nn.Parameter(weight.detach()) in the weight's place. For zeros on the manifold, "
        "train with prox=rsto.L1(...)."
    )
    if is_ours(parameter):
        raise ValueError(message)
    warnings.warn(message, stacklevel=2)


def is_superseded(parameter: Tensor) -> bool:
    """Whether its module now holds another object in this manifold parameter's stead."""
    return hasattr(parameter, "_superseded")


def watch(module: torch.nn.Module) -> None:
    """From now on, keep the geometry of this module's own parameters."""
    parameters = module._parameters
    if type(parameters) in (dict, OrderedDict):
        module._parameters = Slots(type(module).__name__)
    if isinstance(module._parameters, Slots):
        if isinstance(module, _LOOKUPS):
            module._parameters.tied = bool(module._parameters.tied)
        for name, parameter in list(parameters.items()):
            module._parameters[name] = parameter


def tables_of(model: torch.nn.Module) -> dict[Tensor, bool]:
    """The weights that a model looks up, and whether each is also that of another kind of layer."""
    own = [(m, p) for m in model.modules() for p in m.parameters(recurse=False)]
    layers = {p for module, p in own if not isinstance(module, _LOOKUPS)}
    return {p: p in layers for module, p in own if isinstance(module, _LOOKUPS)}


def note_tables(model: torch.nn.Module) -> None:
    """Let an optimizer that is given only parameters tell the embeddings among them."""
    tables = tables_of(model)
    for module in (module for module in model.modules() if isinstance(module, _LOOKUPS)):
        watch(module)
        if isinstance(module._parameters, Slots):
            module._parameters.tied = any(map(tables.get, module.parameters(recurse=False)))


def known_tables() -> dict[Tensor, bool]:
    """`tables_of` all modules that are watched."""
    lookups = [slots for slots in list(_living.values()) if slots.tied is not None]
    return {p: bool(slots.tied) for slots in lookups for p in slots.values() if p is not None}


def _watch_holder(module: torch.nn.Module, name: str, parameter: Any) -> None:
    if has_manifold(parameter):
        watch(module)


# A parameter is not told when a module takes it, so nothing but a global hook can see that.
torch.nn.modules.module.register_module_parameter_registration_hook(_watch_holder)


def _report_replacement(module: torch.nn.Module, name: str, new: Any) -> None:
    """Warn if a layer gives way to one that has a plain weight in its constrained one's place."""
    if torch.compiler.is_compiling() or new is None:
        return
    # A scripted module's tables are not dicts, and have no `get`.
    layers = vars(module).get("_modules", {})
    slots = getattr(layers[name], "_parameters", None) if name in layers else None
    for key, old in slots.items() if isinstance(slots, Slots) else ():
        heir = new._parameters[key] if key in new._parameters else None  # noqa: SIM401
        plain = type(heir) is torch.nn.Parameter and is_constrained(old)
        if plain and not any(p is old for p in new.parameters()):
            warnings.warn(
                f"{type(module).__name__}.{name} has been replaced by a {type(new).__name__}, so "
                f"its {key} is no longer on the {old.manifold}. If it should be, call "
                "rsto.constrain on it again, before building the optimizer.",
                stacklevel=3,
            )


torch.nn.modules.module.register_module_module_registration_hook(_report_replacement)


def recover(parameters: Iterable[Any]) -> dict[Tensor, Origin]:
    """Those parameters that have taken the place of a manifold parameter, and have no geometry.

    One that was not replaced, but stripped by ``torch.utils.swap_tensors``, gets its own back.
    """
    plain = {id(p): p for p in parameters if not hasattr(p, "manifold")}
    lost = {}
    for slots in list(_living.values()) if plain else ():
        for name, origin in slots.origins.items():
            if (parameter := plain.get(id(slots.get(name)))) is None:
                continue
            if not origin.replaced and is_sharded(parameter):
                parameter.manifold = origin.manifold
            elif (
                not (origin.replaced or origin.is_gathered)
                and type(parameter) is torch.nn.Parameter
            ):
                expect_constraints()
                parameter.__class__, vars(parameter)["manifold"] = origin.kind, origin.manifold
            else:
                lost[parameter] = origin
    for parameter in plain.values():
        for name, module, _ in getattr(parameter, "_param_infos", ()):  # FSDP's FlatParameter
            if name in getattr(module._parameters, "origins", ()):
                lost[parameter] = module._parameters.origins[name]
    return {
        p: origin for p, origin in lost.items() if type(origin.manifold) is not geoopt.Euclidean
    }
