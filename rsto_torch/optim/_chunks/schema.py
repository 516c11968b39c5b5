"""The entries of a parameter's state, as its estimator, its rule and its group declare them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch.kernels.reference.sizes import KEYS as SIZE_KEYS
from rsto_torch.manifolds._adapter import GeooptSpace
from rsto_torch.manifolds._space import Geometry, Layout, Space
from rsto_torch.optim._chunks.form import Entry, Form
from rsto_torch.optim._chunks.parts import by_part, direct, unnumbered
from rsto_torch.optim._groups.checks import Group
from rsto_torch.optim.estimators import Estimator, Sample
from rsto_torch.optim.estimators.base import State
from rsto_torch.optim.rules import Rule, proximal, sizes

Entries = dict[str, Entry]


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
    def declares_state(self) -> bool:
        """Whether both have an ``init_state``."""
        return self.estimator.declares_state and self.rule.declares_state


class Schema:
    """That of parameters of this shape and dtype.

    Args:
        unnamed: The entries that a user's method has written without naming them. Checkpoints keep
            the list, so that those are still told from a wrapper's.
    """

    def __init__(
        self, like: Tensor, geometry: Geometry, group: Group, method: Method, unnamed: set[str]
    ) -> None:
        self.geometry, self.group, self.method, self.unnamed = geometry, group, method, unnamed
        self.form, self._device = Form(like.shape, like.dtype, geometry), like.device
        estimator, rule = method
        self._keys = {"master", *SIZE_KEYS, *rule.entries, *rule.carried, *rule.watched}
        if group.get("prox") is not None:
            self._keys.add("multiplier")
        self._anchors = [estimator.anchor] if group.get("auto_lr") and estimator.anchor else []

    def _names(self, key: str) -> bool:
        return key in self._keys or key in self._anchors or self.method.estimator.owns(key)

    def owns(self, key: str) -> bool:
        """Whether a step reads this entry as a stack. The count is none of those."""
        named = self._names(key) or unnumbered(key, self.geometry) in self._keys
        return key != "step" and (named or key in self.unnamed)

    def tensors(self, entries: Mapping[Any, Any]) -> dict[str, Tensor]:
        """Those in one parameter's state, by sorted name."""
        names = [k for k, v in entries.items() if isinstance(k, str) and isinstance(v, Tensor)]
        return {key: entries[key] for key in sorted(filter(self.owns, names))}

    @torch.no_grad()
    def entries(self) -> Entries:
        """All that steps under the group's present options make for one whole parameter."""
        (estimator, rule), form, group = self.method, self.form, self.group
        declared, layout = self.method.declares_state, form.layout
        count = 0 if declared or self.method.takes_parts else 1
        shape = count * layout.batch, layout.rows, layout.columns
        point = layout.orient(torch.zeros(shape, dtype=form.dtype, device=self._device))
        # geoopt's methods may need values. Its spaces keep every entry as flat space does.
        space = Space(point) if self.geometry.space is GeooptSpace else self.geometry.at(point)

        def of_part(space: Space, _: State, layout: Layout) -> tuple[None, State]:
            own = rule.init_state(_sample(space, layout, estimator), group) if declared else {}
            if group.get("prox") is not None:
                own |= proximal.init_state(space)
            return None, own | sizes.init_state(space)

        if declared:
            state = estimator.init_state(_sample(space, layout, estimator), group)
        else:
            state = self._tried(space, 1 + count)
        state |= by_part(of_part, space, {}, layout, shared=rule.carried)[1]
        points = self._anchors + ["master"] * (form.dtype is not form.storage_dtype)
        state |= dict.fromkeys(points, point)
        return {key: form.entry(value, count) for key, value in state.items()}

    def _tried(self, space: Space, steps: int) -> State:
        """In the place of a missing ``init_state``, what the method keeps after steps on zeros."""
        (estimator, rule), state = self.method, State()
        for number in range(1, 1 + steps):
            sample = _sample(space, self.form.layout, estimator, number)
            if estimator.paired and number == 1:
                sample.full_gradient = space.point
            elif estimator.paired:
                sample.reference, sample.reference_gradient = space, space.point
            estimate, changes = estimator.update(sample, state, self.group)
            state = {**state, **changes, **direct(rule, estimate, sample, state, self.group)[1]}
        return state

    def misfit(self, entries: Mapping[Any, Any]) -> str | None:
        """The first entry whose shape cannot be right for such a parameter, under any options."""
        (estimator, rule), form = self.method, self.form
        side = min(form.layout[1:3])
        squares = form.layout.batch, side, side
        vectors = (*estimator.carried, *rule.carried, "reference", "master")
        for key, tensor in self.tensors(entries).items():
            if key in vectors:
                fits = form.is_full(tensor)
            elif key == "multiplier" and side > 1 and tensor.shape[-3:] == squares:
                fits = True
            else:  # what needs whole matrices may keep anything of them
                bound = self.method.takes_parts and self._names(key)
                fits = form.indexes_alike(tensor) or not bound
            if not fits:
                return key
        return None


def _sample(space: Space, layout: Layout, estimator: Estimator, number: int = 1) -> Sample:
    sample = Sample(space, space.point, number)
    sample.transposed, sample.averaged = layout.transposed, estimator.averages
    return sample
