"""Which entries of a parameter's state are the optimizer's, and which a step is going to write."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch.kernels.reference.sizes import KEYS as SIZE_KEYS
from rsto_torch.manifolds._adapter import GeooptSpace
from rsto_torch.manifolds._block_space import BlockSpace
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._space import Geometry, Space
from rsto_torch.optim._chunks import sizes
from rsto_torch.optim._chunks.form import Entry, Form
from rsto_torch.optim._chunks.parts import direct, each_part
from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim.estimators import Estimator, Sample
from rsto_torch.optim.rules import Rule

Schema = dict[str, Entry]


class Method(NamedTuple):
    """The equations by which a stack is stepped."""

    estimator: Estimator
    rule: Rule

    def needs(self, *allowed: str) -> bool:
        """Whether both need to see no more of a weight than one of these."""
        return self.estimator.needs in allowed and self.rule.needs in allowed

    @property
    def takes_parts(self) -> bool:
        """Whether both can run on a part of a stack, which may be empty."""
        return self.needs("entries", "sums", "gram")

    @property
    def is_built_in(self) -> bool:
        """Whether both are ours, so that `foresee` finds just what a run holds."""
        return all(type(part).__module__.startswith("rsto_torch.") for part in self)


class Ownership:
    """Tells the entries that a step may read from those that others have added.

    ``learnt`` are those that an estimator or a rule has written without declaring them.
    """

    def __init__(self, method: Method, group: Group, learnt: Collection[str]) -> None:
        estimator, rule = self.method = method
        self._learnt, self._keys = learnt, {"master", *rule.entries, *rule.carried, *rule.watched}
        self._keys.update(SIZE_KEYS)
        if group.get("prox") is not None:
            self._keys.add("multiplier")
        if group.get("auto_lr"):
            self._keys.add(estimator.anchor)

    def _declares(self, key: str) -> bool:
        return key in self._keys or self.method.estimator.owns(key)

    def __call__(self, key: str) -> bool:
        return key != "step" and (key in self._learnt or self._declares(key))

    def tensors(self, entries: Mapping[Any, Any]) -> dict[str, Tensor]:
        """Our tensors in one parameter's state, by sorted name."""
        names = [k for k, v in entries.items() if isinstance(k, str) and isinstance(v, Tensor)]
        return {key: entries[key] for key in sorted(filter(self, names))}

    def misfit(self, entries: Mapping[Any, Any], form: Form) -> str | None:
        """The first of those whose shape cannot be right for a parameter of this form."""
        (estimator, rule), side = self.method, min(form.layout[1:3])
        squares = form.layout.batch, side, side
        vectors = (*estimator.carried, *rule.carried, "reference", "master")
        for key, tensor in self.tensors(entries).items():
            if key in vectors:
                fits = form.is_full(tensor)
            elif key == "multiplier" and side > 1 and tensor.shape[-3:] == squares:
                fits = True
            else:  # what needs whole matrices may keep anything of them
                bound = self.method.takes_parts and self._declares(key)
                fits = form.indexes_alike(tensor) or not bound
            if not fits:
                return key
        return None


def _multiplier(space: Space) -> Tensor:
    x = space.point
    return space.block_squares(x) if isinstance(space, FixedNormSpace) else x[:, : x.shape[2]]


@torch.no_grad()
def foresee(form: Form, geometry: Geometry, device: Any, group: Group, method: Method) -> Schema:
    """The entries of one whole parameter, from a trial of the method on zeros, or on no matrix."""
    (estimator, rule), layout = method, form.layout
    count = 0 if method.takes_parts else 1
    point = torch.zeros(count * layout.batch, *layout[1:3], dtype=form.dtype, device=device)
    point = layout.orient(point)
    # geoopt's methods may need values. Its spaces keep every entry as flat space does.
    space = Space(point) if geometry.space is GeooptSpace else geometry.at(point)
    state: dict[str, Tensor] = {}
    for number in range(1, 2 + count):
        sample = Sample(space, point, number)
        sample.transposed, sample.averaged = layout.transposed, estimator.averages
        if estimator.paired and number == 1:
            sample.full_gradient = point
        elif estimator.paired:
            sample.reference, sample.reference_gradient = space, point
        estimate, changes = estimator.update(sample, state, group)
        state = {**state, **changes, **direct(rule, estimate, sample, state, group)[1]}
    if geometry.learns:
        state |= sizes.growth(space, point, {}, 1, 0.0)[1]
    if group.get("prox") is not None and isinstance(space, BlockSpace):
        for _, own, _, new in each_part(space, {}, state):
            new["multiplier"] = _multiplier(own)
    elif group.get("prox") is not None and geometry.space is not Space:
        state["multiplier"] = _multiplier(space)
    if form.dtype is not form.storage_dtype:
        state["master"] = point
    return {key: form.entry(value, count) for key, value in state.items()}


def unforeseen(entries: Mapping[Any, Any], schema: Schema, form: Form) -> str | None:
    """The first entry that has another shape than the schema's.

    Any statistic may have a value for each entry, and under a penalty one has fewer values.
    """
    penalised = [any(str(key).startswith("multiplier") for key in x) for x in (entries, schema)]
    for key, entry in schema.items() if penalised[0] == penalised[1] else ():
        if isinstance(tensor := entries.get(key), Tensor) and tensor.shape != entry.shape:
            full = form.is_full(tensor) or form.is_full(entry)
            if not (full and form.indexes_alike(tensor) and form.indexes_alike(entry)):
                return key
    return None


def lacking(entries: Mapping[Any, Any], schema: Schema, method: Method) -> list[str]:
    """Those of the schema's entries that are missing, and that the others make no sense without.

    A mean of gradients or a running maximum may be missing, since it can begin at any step.
    """
    estimator, rule = method
    lost = [key for key in estimator.entries if "reference" in entries and key not in entries]
    for names in (*rule.watched, *rule.entries), SIZE_KEYS:
        keys = [k for k in schema if k.rstrip("_0123456789") in names]  # a block's is numbered
        if any(key in entries for key in keys):
            lost += [key for key in keys if key not in entries and not key.startswith("max_")]
    return [key for key in lost if key in schema]
