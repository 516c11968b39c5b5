"""Find weights by name or pattern, whatever a model is wrapped in."""

import difflib
import fnmatch
import re
from typing import Any

import torch
from torch.nn.utils import parametrize, prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

_HOLDERS = (
    torch.nn.DataParallel,
    torch.nn.parallel.DistributedDataParallel,
    torch.optim.swa_utils.AveragedModel,
)
# What torch.compile and activation checkpointing, and what peft, add to a name.
_WRAPPED = ("_orig_mod", "_checkpoint_wrapped_module")
_PEFT = re.compile(r"(?<![^.])(base_model\.model|base_layer)\.")
#: In the name of a factor of an adapter.
FACTOR = re.compile(r"(?<![a-z])(lora|hada|lokr)(?![a-z])|(?<![a-z])lora[ab]", re.IGNORECASE)


def _join(path: str, name: str) -> str:
    return f"{path}.{name}" if path and name else path or name


def bare_paths(model: torch.nn.Module) -> dict[str, tuple[str, torch.nn.Module]]:
    """For each submodule's path, that path without torch's wrappers, and the submodule."""
    paths = {"": ("", model)}
    for path, module in model.named_modules(remove_duplicate=False):
        if path:
            parent, _, last = path.rpartition(".")
            bare, holder = paths[parent]
            wrapped = last in _WRAPPED or (last == "module" and isinstance(holder, _HOLDERS))
            paths[path] = bare if wrapped else _join(bare, last), module
    return paths


def without_peft(name: str) -> str:
    """A name as it is before peft wraps the model."""
    return _PEFT.sub("", name)


def computed_weights(module: torch.nn.Module) -> dict[str, list[str]]:
    """The weights that a module computes from other parameters, and the names of those."""
    found = {}
    if parametrize.is_parametrized(module):
        lists: Any = module.parametrizations
        for name, chain in lists.items():
            sources = chain.named_parameters(f"parametrizations.{name}", recurse=False)
            found[name] = [source for source, _ in sources]
    for hook in module._forward_pre_hooks.values():
        if isinstance(hook, prune.BasePruningMethod):
            found[hook._tensor_name] = [f"{hook._tensor_name}_orig"]
        elif isinstance(hook, SpectralNorm):
            found[hook.name] = [f"{hook.name}_orig"]
        elif isinstance(hook, WeightNorm):
            found[hook.name] = [f"{hook.name}_v", f"{hook.name}_g"]
    return found


class Weights:
    """A model's parameters, each under every name that it has."""

    def __init__(self, model: torch.nn.Module) -> None:
        self._model = type(model).__name__
        self.parameters: dict[str, Any] = {}
        self.owners: dict[str, torch.nn.Module] = {}
        self.bare: dict[str, str] = {}
        self.sources: set[str] = set()
        for path, (bare, module) in bare_paths(model).items():
            for name, parameter in module._parameters.items():
                if parameter is not None:
                    full = _join(path, name)
                    self.parameters[full], self.owners[full] = parameter, module
                    self.bare[full] = _join(bare, name)
            for name, sources in computed_weights(module).items():
                self.bare[_join(path, name)] = _join(bare, name)
                self.sources.update(_join(path, source) for source in sources)
        self._full = {bare: full for full, bare in self.bare.items()}

    def find(self, pattern: Any) -> list[str]:
        """The full names that a name or glob stands for."""
        if not isinstance(pattern, str):
            raise TypeError(
                "Name a weight by a string such as 'weight' or '*.query.weight', not by a "
                f"{type(pattern).__name__}."
            )
        found = self._matches(pattern)
        if not found:
            near = difflib.get_close_matches(pattern, self._full, 5, 0.0)
            raise ValueError(
                f"{self._model} has no parameter that matches {pattern!r}. "
                f"The nearest names are {near}."
            )
        for name in found:
            if name not in self.parameters:
                raise ValueError(
                    f"{name!r} cannot be constrained, since prune, weight_norm, spectral_norm or "
                    "another parametrization computes it. Remove that first, for instance with "
                    "prune.remove or parametrize.remove_parametrizations."
                )
        return found

    def _matches(self, pattern: str) -> list[str]:
        if pattern in self.bare:
            return [pattern]
        if pattern in self._full:
            return [self._full[pattern]]
        glob = re.compile(fnmatch.translate(pattern)).match
        found = [full for full, bare in self.bare.items() if glob(full) or glob(bare)]
        if found:
            return found
        glob = re.compile(fnmatch.translate(without_peft(pattern))).match
        return [full for full, bare in self.bare.items() if glob(without_peft(bare))]
