"""Keep a model's constraints in the files that transformers, peft and Lightning save."""

import functools
import json
import re
import sys
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch.nn import Module, ModuleDict, ParameterDict

from rsto_torch._drift import has_manifold
from rsto_torch._shards.dtensor import is_sharded
from rsto_torch.manifolds._validate import SLACK, check_kind, fault
from rsto_torch.nn._descriptions import Description, Reader, Writer
from rsto_torch.nn._names import Weights, without_peft

#: A record's name in a config or a checkpoint, and the file that `TrainerCallback` writes.
KEY, FILE = "rsto_constraints", "constraints.json"

Record = dict[str, Description]

MODEL = "transformers.modeling_utils", "PreTrainedModel"
PEFT_MODEL = "peft.peft_model", "PeftModel"
_COPIES = re.compile(r"(?<![^.])(original_module|modules_to_save\.[^.]+)\.")  # peft's, of a layer

# The names that this process has written into each config, by its id. Other models may be built
# from the same object, and these say nothing of their weights.
_written: dict[int, set[str]] = {}


def imported(module: str, name: str) -> Any:
    """A library's class; or, until that is imported, one that nothing is an instance of."""
    return getattr(sys.modules.get(module), name, ())


class Place:
    """An object that holds a record, and the weights of the host that the record speaks of."""

    def __init__(self, host: Module, holder: Any) -> None:
        self.host, self.holder, self.weights = host, holder, Weights(host)
        self.names: dict[str, list[str]] = {}
        for full in self.weights.parameters:
            if name := self.name(full):
                self.names.setdefault(name, []).append(full)

    @functools.cached_property
    def reader(self) -> Reader:
        """Builds the recorded manifolds."""
        return Reader(self.host)

    def name(self, full: str) -> str | None:
        """A weight's name in the record, if it belongs there."""
        return self.weights.bare[full]

    def find(self, name: str) -> list[str]:
        """The full names of the weights that a recorded name stands for."""
        return self.names.get(name, [])

    def read(self) -> Record | None:
        """The record, if there is one."""
        return vars(self.holder).get(KEY)

    def write(self, record: Record | None) -> None:
        """Replace the record, or remove it."""
        vars(self.holder).pop(KEY, None)
        if record is not None:
            vars(self.holder)[KEY] = record

    def origin(self, full: str) -> Any:
        """What a weight's module remembers of a constraint in its place."""
        origins = getattr(self.weights.owners[full]._parameters, "origins", {})
        return origins.get(full.rpartition(".")[2])

    def manifold(self, full: str) -> Any:
        """A weight's manifold or None, also while FSDP has put a gathered copy in its place."""
        if has_manifold(weight := self.weights.parameters[full]):
            return weight.manifold
        origin = self.origin(full)
        return None if origin is None or origin.replaced else origin.manifold

    def present(self) -> Record:
        """The constraints that the weights have now. A user's manifold gets only its name."""
        writer, record = Writer(self.host), {}
        for name, fulls in self.names.items():
            for manifold in (m for m in map(self.manifold, fulls) if m is not None):
                try:
                    record[name] = writer.write(manifold)
                except ValueError:
                    record[name] = {"undescribed": type(manifold).__name__}
        return record

    def adapter_of(self, full: str) -> tuple[str | None, str]:
        """The peft adapter that owns a weight, and the weight's name with ``*`` for that one's."""
        parts, adapters = full.split("."), getattr(self.host, "peft_config", ())
        for index in (index for index, part in enumerate(parts) if part in adapters):
            parent = self.host.get_submodule(".".join(parts[:index]))
            if isinstance(parent, ModuleDict | ParameterDict):
                bare = self.weights.bare[full].split(".")
                bare[index - len(parts)] = "*"
                return parts[index], without_peft(".".join(bare))
        return None, without_peft(self.weights.bare[full])


class Config(Place):
    """The ``config`` of one of transformers' models."""

    def name(self, full: str) -> str | None:
        adapter, name = self.adapter_of(full)
        return None if adapter and "modules_to_save" not in name else _COPIES.sub("", name)

    def find(self, name: str) -> list[str]:
        # As from_pretrained does, where a model has gained or lost its head.
        prefix, find = f"{self.host.base_model_prefix}.", super().find
        return find(name) or find(prefix + name) or find(name.removeprefix(prefix))

    def read(self) -> Record | None:
        record, folder = super().read(), self.holder.name_or_path
        return in_folder(folder) if record is None and folder else record


class Adapter(Place):
    """A peft adapter's config. peft warns of new keys, but keeps all of ``auto_mapping``."""

    def __init__(self, host: Module, holder: Any, adapter: str) -> None:
        self.adapter = adapter
        super().__init__(host, holder)

    def name(self, full: str) -> str | None:
        adapter, name = self.adapter_of(full)
        return name if adapter == self.adapter else None

    def read(self) -> Record | None:
        return (self.holder.auto_mapping or {}).get(KEY)

    def write(self, record: Record | None) -> None:
        others = {k: v for k, v in (self.holder.auto_mapping or {}).items() if k != KEY}
        self.holder.auto_mapping = others | ({} if record is None else {KEY: record}) or None


def places(model: Module) -> Iterator[Place]:
    """Each one in the model, with the outermost module that uses it."""
    seen: set[int] = set()
    pretrained, adapted = imported(*MODEL), imported(*PEFT_MODEL)
    for module in model.modules():
        host: Any = module
        if KEY in vars(host):
            yield Place(host, host)
        if isinstance(host, (pretrained, adapted)):
            for adapter, config in getattr(host, "peft_config", {}).items():
                if id(config) not in seen:
                    seen.add(id(config))
                    yield Adapter(host, config, adapter)
        if isinstance(host, pretrained) and id(host.config) not in seen:
            seen.add(id(host.config))
            yield Config(host, host.config)


def record(model: Module, forget: bool = False) -> None:
    """Add the model's constraints to its records, or with ``forget`` leave only those."""
    for place in places(model):
        present, earlier = place.present(), {} if forget else place.read() or {}
        if not (present or place.read()):
            continue
        plain = {k: v for k, v in earlier.items() if not any(map(place.manifold, place.find(k)))}
        place.write(plain | present)
        if id(place.holder) not in _written:
            weakref.finalize(place.holder, _written.pop, id(place.holder), None)
        _written.setdefault(id(place.holder), set()).update(present)


class Missing(NamedTuple):
    """A constraint that is recorded for a weight, and that the weight does not have."""

    place: Place
    name: str
    full: str
    description: Description

    @property
    def weight(self) -> Any:
        return self.place.weights.parameters[self.full]

    @property
    def was_loaded(self) -> bool:
        """Whether it came from a file, and is neither another model's nor dropped by the user."""
        foreign = self.name in _written.get(id(self.place.holder), ())
        return not foreign and self.place.origin(self.full) is None

    def fits(self) -> bool:
        """Whether it can be put back with no change to the weight, other than by rounding."""
        try:
            manifold = self.place.reader.read(self.description, self.weight.device)
        except (KeyError, TypeError, ValueError):
            return False
        return is_near(self.weight, manifold)


def is_near(weight: Any, manifold: Any) -> bool:
    """Whether a weight is on a manifold, to the rounding of a dtype that it may have had."""
    if is_sharded(weight) or weight.is_meta:
        return True
    try:
        check_kind(weight, manifold)
    except (TypeError, ValueError):  # it has been quantised or resized
        return False
    if fault(weight, manifold, SLACK) is None:
        return True
    return weight.is_floating_point() and fault(weight.detach().bfloat16(), manifold) is None


def _missing_in(place: Place, saved: Record | None) -> list[Missing]:
    return [
        Missing(place, name, full, description)
        for name, description in (saved or {}).items()
        for full in place.find(name)
        if place.manifold(full) is None
    ]


def missing(model: Module, saved: Record | None = None) -> list[Missing]:
    """What the model lacks of a checkpoint's record, or else of its own. One for each weight."""
    found: dict[int, Missing] = {}
    for place in places(model) if saved is None else [Place(model, saved)]:
        for each in _missing_in(place, place.read() if saved is None else saved):
            found.setdefault(id(each.weight), each)
    return list(found.values())


def requests(due: list[Missing]) -> list[tuple[Module, Record]]:
    """The arguments with which `constrain` puts these back."""
    found: dict[Place, Record] = {}
    for place, _, full, description in due:
        if kind := description.get("undescribed"):
            raise ValueError(
                f"{full!r} was saved on a {kind}, which a file cannot describe. Put that one back "
                "first, with rsto.constrain(model, name, manifold). To train without the "
                "recorded constraints, call rsto.constrain(model, {})."
            )
        found.setdefault(place, {})[full] = description
    return [(place.host, described) for place, described in found.items()]


def recorded(model: Module) -> list[tuple[Module, Record]]:
    """`requests` for ``constrain(model)``."""
    due = missing(model)
    if not (due or any(map(has_manifold, model.parameters()))):
        raise ValueError(
            f"This {type(model).__name__} has no recorded constraints to put back. They come with "
            "from_pretrained, and with load_from_checkpoint after a run with LightningCallback. "
            "Say what to constrain: rsto.constrain(model, name, manifold), a dict from "
            "rsto.constraints in the place of name, or rsto.constrain_hidden(model)."
        )
    return requests(due)


def described(model: Module) -> Record:
    """The record for a trainer's checkpoint."""
    return Place(model, model).present()


def in_folder(folder: str | Path, name: str = FILE) -> Any:
    """The contents of a JSON file, if the folder has it."""
    file = Path(folder) / name
    return json.loads(file.read_text("utf-8")) if file.is_file() else None


def in_checkpoint(checkpoint: Mapping[str, Any]) -> Record | None:
    """The record in a checkpoint of Lightning's. With weights only, the state's metadata has it."""
    metadata = getattr(checkpoint.get("state_dict"), "_metadata", {}).get("", {})
    return checkpoint.get(KEY, metadata.get(KEY))


def for_saving(place: Place) -> Record:
    """What is true of the weights now. A model that has only been loaded passes its record on."""
    if not (present := place.present()):
        loaded = _missing_in(place, place.read())
        return {each.name: each.description for each in loaded if each.was_loaded and each.fits()}
    for name in list(present):
        # Merging an adapter moves a frozen weight off its manifold, and that change must stay.
        weight = place.weights.parameters[place.names[name][-1]]
        if has_manifold(weight) and not (weight.requires_grad or is_near(weight, weight.manifold)):
            del present[name]
    return present
