"""What a network's weights tell of it: its widths, its tables, and whether it has been trained."""

import functools
import math
import statistics
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from rsto_torch._slots import known_tables, tables_of
from rsto_torch._spectra import Look, look_of, look_of_factors
from rsto_torch.optim._groups.checks import Group, geometry_in

_SAMPLE = 24  # of the matrices, which bounds the cost of looking
_WIDE = 16  # from which a last dimension is a width, and not a filter's length
_NARROW = 8  # times its short side, the long one of an adapter's factor is at least


class Network:
    """The parameters of these groups. Their ``model``, if it is known, tells more of them.

    Attributes:
        params: All of them.
        tables: Those that are looked up or hold positions, and whether each is a layer's too.
        matrices: The others that train, and have two dimensions or more.
        adapters: Whether those are mostly the narrow factors of adapters, as in LoRA.
    """

    def __init__(self, groups: Iterable[Group], model: nn.Module | None) -> None:
        self._groups = {p: group for group in groups for p in group["params"] if not is_lazy(p)}
        self._modules = [] if model is None else list(model.modules())
        self.params = list(self._groups)
        convolutions = (m for m in self._modules if isinstance(m, nn.modules.conv._ConvNd))
        self._filters = {p for module in convolutions for p in module.parameters(recurse=False)}
        seen = dict.fromkeys([*self._groups, *(() if model is None else model.parameters())])
        self._all = [p for p in seen if not is_lazy(p) and p.ndim > 1 and p.numel()]
        tables = dict.fromkeys(_positions([p for p in self._all if p not in self._filters]), False)
        tables |= known_tables() | ({} if model is None else tables_of(model))
        self.tables = {p: tables[p] for p in self.params if p in tables and p.ndim > 1}
        self._layers = [p for p in self._all if p not in tables]
        self.matrices = [p for p in self._layers if p.requires_grad and p in self._groups]
        self._truncated: dict[Tensor, Look] = {}  # the factors of layers that an SVD has compressed
        for triple in zip(self._layers, self._layers[1:], self._layers[2:], strict=False):
            if (look := look_of_factors(*triple)) and look.is_trained:
                self._truncated |= dict.fromkeys(triple, look)
        self._factors = self._find_factors().difference(self._truncated)
        self.adapters = 2 * len(self._factors) > len(self.matrices)

    def _find_factors(self) -> set[Tensor]:
        if not self._modules:
            flat = (p for p in self.matrices if p.ndim == 2)
            return {p for p in flat if _NARROW * min(p.shape) <= max(p.shape)}
        factors: set[Tensor] = set()
        for module in self._modules:
            near = (p for m in (module, *module.children()) for p in m.parameters(recurse=False))
            frozen = [p.shape[:2] for p in near if not (is_lazy(p) or p.requires_grad)]
            for p in module.parameters() if (frozen := [s for s in frozen if s[1:]]) else ():
                if not is_lazy(p) and p.ndim > 1:
                    short, long = sorted(p.shape[:2])
                    if any(long in sides and 2 * short <= min(sides) for sides in frozen):
                        factors.add(p)
        return factors.intersection(self.matrices)

    def is_plain(self, parameter: Tensor) -> bool:
        """Whether it has no constraint."""
        return geometry_in(self._groups[parameter], parameter).space.kind == "euclidean"

    def turns(self, parameter: Tensor) -> bool:
        """Whether Muon's rule suits it: a matrix of a fixed or bounded norm that is no table."""
        geometry = geometry_in(self._groups[parameter], parameter)
        is_matrix = min(geometry.sides(tuple(parameter.shape))) > 1
        return geometry.has_scale and is_matrix and not (parameter in self.tables or self.encoders)

    @functools.cached_property
    def encoders(self) -> list[Tensor]:
        """If it is a sparse autoencoder, the plain matrices that mirror its dictionaries.

        Those are all of its constrained matrices, and have more vectors than dimensions.
        """
        plain = [p for p in self.matrices if self.is_plain(p)]
        shapes = set()
        for p in set(self.matrices).difference(plain):
            axes: Any = getattr(geometry_in(self._groups[p], p).options, "axes", ())
            if p.ndim != 2 or len(axes) != 1 or p.shape[axes[0] - 1] >= max(p.shape):
                return []
            shapes.add(frozenset(p.shape))
        return plain if all(p.ndim == 2 and frozenset(p.shape) in shapes for p in plain) else []

    @property
    def width(self) -> int:
        """The longest short side of any matrix. Adapters tell that of the layers which they fit."""
        widths = [min(_sides(p)) for p in self._all]
        if self.adapters:
            widths.append(statistics.median_low(max(p.shape[:2]) for p in self._factors))
        return max(widths, default=1)

    @property
    def fan_in(self) -> int:
        """The largest of a plain layer. A stack of experts is none."""
        layers = (p for p in self.matrices if p.ndim != 3 or p in self._filters)
        return max((_sides(p)[1] for p in layers if self.is_plain(p)), default=1)

    @functools.cached_property
    def look(self) -> Look:
        """That of the matrices that train, or of all if none trains."""
        return _typical(self.matrices or self._layers, self._truncated)

    def frozen_if_trained(self) -> list[Tensor]:
        """Such as a backbone that is to be thawed once a new head has been fitted."""
        frozen = {p: None for p in self.params if not p.requires_grad}
        look = _typical([p for p in self._layers if p in frozen], self._truncated)
        return list(frozen) if look.is_trained else []

    def trained_beside_adapters(self) -> list[Tensor]:
        """Such as a language model's head, which peft trains whole under ``modules_to_save``."""
        rank = statistics.median(min(_sides(p)) for p in self._factors)
        others = (p for p in (*self.matrices, *self.tables) if min(_sides(p)) > 2 * rank)
        return [p for p in others if p.requires_grad and look_of(p).is_trained]


def network_of(groups: list[Group], model: nn.Module | None, owner: Any) -> Network:
    """Under ``ZeroRedundancyOptimizer`` every rank must choose from all parameters, and alike."""
    return Network(groups if owner is None else owner.param_groups, model)


def _positions(weights: list[Tensor]) -> list[Tensor]:
    """A vision transformer's tables of shape (1, places, width), and the tokens beside them."""
    rows = [p for p in weights if p.ndim == 3 and p.shape[0] == 1 and p.shape[2] >= _WIDE]
    widths = {p.shape[2] for p in rows if p.shape[1] > 1}
    return [p for p in rows if p.shape[2] in widths]


def _sides(weight: Tensor) -> tuple[int, int]:
    return weight.shape[0], math.prod(weight.shape[1:])


def _typical(matrices: list[Tensor], known: dict[Tensor, Look]) -> Look:
    """The medians over some of these."""
    sample = matrices[:: math.ceil(len(matrices) / _SAMPLE) or 1]
    looks = (known.get(p) or look_of(p) for p in sample)
    found = [look for look in looks if look.prominence]
    return Look(*map(statistics.median, zip(*found, strict=True)))
