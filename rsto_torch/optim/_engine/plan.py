"""Sort an optimizer's parameters into stacks, and keep them sorted."""

import math
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterable
from operator import is_
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from rsto_torch._shards import dtensor
from rsto_torch.manifolds._space import Geometry
from rsto_torch.manifolds._validate import has_values
from rsto_torch.optim._chunks.schema import Method, Schema
from rsto_torch.optim._chunks.shards import Shards
from rsto_torch.optim._chunks.stack import Stack, is_trainable
from rsto_torch.optim._chunks.state import States, Store
from rsto_torch.optim._engine import stacking
from rsto_torch.optim._engine.edits import Edits
from rsto_torch.optim._engine.ranks import Ranks
from rsto_torch.optim._engine.ties import Ties
from rsto_torch.optim._groups.checks import (
    Group,
    check_method,
    check_parameter,
    geometry_in,
    manifold_in,
    names,
)
from rsto_torch.optim.rules import Rule

#: A step's temporaries may take so many bytes, or a quarter of the weights' if that is more.
LEAST_BUDGET = 2**26
#: The types of device whose values the host reads at no cost.
HOSTS = ("cpu",)
_COPIES = 16  # more than the step of a chunk ever holds of it
_LARGEST_COPIES = 5  # of the largest constrained matrix, which may come on top of the budget
_SETTINGS = (
    *("manifold", "prox", "precondition", "orthogonalize", "auto_lr", "normalize"),
    *("fused", "precision"),
)

MethodOf = Callable[[Geometry, Group], Method]


class Source(NamedTuple):
    """What a plan is built from. ``owner`` is a ``ZeroRedundancyOptimizer``, or None."""

    groups: list[Group]
    states: States
    model: torch.nn.Module | None
    owner: Any
    name: str
    paired: bool
    geometry_of: Callable[[Group, Tensor], Geometry]
    method_of: MethodOf


class Plan:
    """The stacks of an optimizer. It holds none of the state, and can always be built again.

    Which parameters share a stack depends on their state alone, never on the run's history, so
    a resumed run makes the same calls as an unbroken one.

    Attributes:
        stores: Each stack, with its state.
        manifolds: Each trainable parameter that has one.
        curvatures: The trainable parameters of each such manifold, if it has any.
        chunk_bytes: The most that a chunk should hold, if the model must be stepped in several.
        room: The bytes that a kernel's batch may hold.
        together: Whether one chunk's proposal depends on another's.
        reads_early: Whether the verdict is read before the writes: where that costs nothing, or
            where a bad step must not go on to code that could raise or wait for another rank.
        unnamed: See `Schema`.
        alone: The ids of the parameters that have had a sparse gradient, if those go by rows.
        reported: What has been warned of, once and for all.
    """

    def __init__(self) -> None:
        self.edits = Edits()
        self.unnamed: set[str] = set()
        self.alone: set[int] = set()
        self.reported: set[Hashable] = set()
        self.geometries: dict[Tensor, Geometry] = {}
        self.stores: list[Store] = []
        self.trainable: list[Tensor] = []
        self.groups: list[Group] = []
        self.model: torch.nn.Module | None = None
        self._members: list[list[Tensor]] = []
        self._former: set[int] = set()
        self._settings: list[Any] | None = None
        self._loaded = False

    def name(self, parameter: Tensor) -> str:
        """A parameter's name in the model or its group, or else its position."""
        return names(self.groups, self.model)[parameter]

    def warn(self, subject: Hashable, message: str) -> None:
        """Warn, unless there has been a warning on this subject."""
        if subject not in self.reported:
            warnings.warn(message, stacklevel=3)
            self.reported.add(subject)

    def is_current(self, groups: list[Group], states: States, method_of: MethodOf | None) -> bool:
        """Whether nothing that the stacks depend on has changed.

        ``method_of`` is given if an option, the estimator or the rule may have.
        """
        if self._settings is None or groups is not self.groups or len(groups) != len(self._members):
            return False
        if (method_of or self.lazy) and self._sign() != self._settings:
            return False
        for schema in (store.stack.schema for store in self.stores) if method_of else ():
            if method_of(schema.geometry, schema.group) != schema.method:  # type: ignore[misc]
                return False
        for group, members in zip(groups, self._members, strict=True):
            if len(params := group["params"]) != len(members) or not all(map(is_, params, members)):
                return False
        for store in self.stores:  # noqa: SIM110  (a generator costs a microsecond)
            if not store.is_current(states):
                return False
        return True

    def _sign(self) -> list[Any]:
        switches = [(id(g), g["capturable"], g["max_grad_norm"] is None) for g in self.groups]
        settings = [group.get(key) for group in self.groups for key in _SETTINGS]
        return [*switches, *settings, *map(type, self.lazy)]

    def expire(self) -> None:
        """Have the stacks built again."""
        self._settings = None

    def restart(self, unnamed: Iterable[str]) -> None:
        """Prepare for a state that has been loaded, whose entries may be moved together."""
        self.unnamed, self.stores, self.geometries = set(unnamed), [], {}
        self._settings, self._loaded = None, True

    def expire_if_mergeable(self) -> None:
        """After a step in which the stacks did not advance alike, two may now be of one kind."""
        count = len(self.stores)
        if count > 1 and len({(store.stack.kind, store.history) for store in self.stores}) < count:
            self.expire()

    def build(self, source: Source) -> None:
        """Sort the parameters."""
        groups, states = source.groups, source.states
        self._settings, self.groups = None, groups
        self.model = source.model
        self._former.update(id(p) for members in self._members for p in members)
        self._members = [list(group["params"]) for group in groups]
        params = [p for members in self._members for p in members]
        self.lazy = [p for p in params if is_lazy(p)]
        self.ties = Ties(list({id(p): p for p in params if _has_address(p)}.values()))
        self.capturable = any(group["capturable"] for group in groups)
        self.ranks = Ranks(params, self.model, source.owner)
        stacks = self._stacks(source)
        self._survey(stacks, source.paired)
        run = self.capturable, self.chunk_bytes, bool(self.ranks.mesh_groups), bool(self.curvatures)
        limits = stacking.Limits(*run, self.ties.tied, self._loaded)
        self.stores = [
            s for each in stacks for s in stacking.stores(each, states, limits, self.name)
        ]
        turn = 0
        for stack in (store.stack for store in self.stores):
            if isinstance(stack, Shards):
                stack.turn, turn = turn, turn + len(stack.params) * stack.redistributed
                self.ranks.stacks.append(stack)
        waits = (
            s.stack.may_raise or (s.stack.device.type in HOSTS and not s.stack.triton)
            for s in self.stores
        )
        self.reads_early = bool(self.ranks.groups or self.curvatures) or any(waits)
        self._release(states, params)
        self._settings, self._loaded = self._sign(), False

    def _stacks(self, source: Source) -> list[Stack]:
        members: dict[Any, list[Tensor]] = {}
        geometries, apart, singles = {}, not self.ranks.mesh_groups, self.ties.tied | self.alone
        for index, group in enumerate(self.groups):
            for p in group["params"]:
                if is_lazy(p) or p in geometries:
                    continue
                if p not in self.geometries:
                    check_parameter(group, p)
                geometry = geometries[p] = geometry_in(group, p)
                if self.geometries.get(p, geometry) != geometry:
                    self._restart(p, source.states)
                tensor = p.shape, p.dtype, p.device, dtensor.spread_of(p), is_trainable(p)
                alone = id(p) in singles or (apart and stacking.is_large(p))
                kind = index, source.geometry_of(group, p), tensor, alone and id(p)
                members.setdefault(kind, []).append(p)
        self.geometries, stacks = geometries, []
        for kind, params in members.items():
            group = self.groups[kind[0]]
            method = source.method_of(kind[1], group)
            schema = Schema(params[0], kind[1], group, method, self.unnamed)
            stack = (Shards if dtensor.is_sharded(params[0]) else Stack)(params, kind[0], schema)
            if stack.trainable:
                check_method(group, params[0], method, source.name)
            # FSDP does not average the gradients of the parameters that it leaves replicated.
            stack.kind, stack.replica_groups = kind, () if stack.sharded else self.ranks.mesh_groups
            stacks.append(stack)
        return stacks

    def _restart(self, parameter: Tensor, states: States) -> None:
        warnings.warn(
            f"The geometry of {self.name(parameter)} changed after the optimizer was built, so "
            "its state starts afresh. Call rsto.constrain before building the optimizer.",
            stacklevel=2,
        )
        for store in self.stores:
            if any(p is parameter for p in store.stack.params):
                for key in store.columns:
                    states.get(parameter, {}).pop(key, None)

    def _survey(self, stacks: list[Stack], paired: bool) -> None:
        self.devices = {stack.device for stack in stacks}
        self.device_types = {device.type for device in self.devices}
        self.trainable = [p for stack in stacks if stack.trainable for p in stack.params]
        self.tables = [p for p in self.trainable if p.numel() >= stacking.LARGE]
        curved = [(s, self.groups[s.group]) for s in stacks if not s.flat]
        self.manifolds = {p: manifold_in(g, p) for s, g in curved if s.trainable for p in s.params}
        self.edits.watch(list(self.manifolds))
        manifolds = {manifold_in(group, stack.params[0]) for stack, group in curved}
        learnable = {m: [p for p in m.parameters() if p.requires_grad] for m in manifolds}
        self.curvatures = {manifold: found for manifold, found in learnable.items() if found}
        sizes = [(len(s.params) * math.prod(s.form.shape), s.form) for s in stacks if s.trainable]
        weights = sum(size * form.storage_dtype.itemsize for size, form in sizes)
        most = max(LEAST_BUDGET, weights // 4) // _COPIES
        # Weights in half precision get the room of their masters, as far as the promise allows.
        exact = sum(size * form.dtype.itemsize for size, form in sizes)
        matrix = max((4 * math.prod(s.geometry.sides(s.whole.shape)) for s, _ in curved), default=0)
        room = min(max(LEAST_BUDGET, exact // 4), most * _COPIES + _LARGEST_COPIES * matrix)
        self.room = int(0.95 * room)  # the rest is for the sums of each matrix
        automatic = any(group.get("auto_lr") for group in self.groups)
        summed = any(group.get("normalize") for group in self.groups)
        joint = summed or self.curvatures or self.ranks.mesh_groups
        if paired:  # the first gradients are held in any case, so larger chunks cost little
            apart = not automatic or all(map(_measures_apart, stacks))
            most, large = max(LEAST_BUDGET, weights) // _COPIES, apart and exact > LEAST_BUDGET
        else:
            large = not automatic and exact > most
        self.chunk_bytes = most if large and not joint else 0
        clips = any(group["max_grad_norm"] is not None for group in self.groups)
        self.together = bool(
            joint or automatic or self.ties.tied or (clips and not self.chunk_bytes)
        )

    def _release(self, states: States, params: list[Tensor]) -> None:
        """Drop the state of parameters that have left the groups, once nothing else holds them."""
        self._former -= set(map(id, params))
        orphans = [weakref.ref(p) for p in states if id(p) in self._former] if self._former else []
        self._former = set()
        for reference in orphans:
            entries = states.pop(reference())
            if (survivor := reference()) is not None:
                states[survivor] = entries
                self._former.add(id(survivor))


def _measures_apart(stack: Stack) -> bool:
    """Whether its step is automatic, and would be the same in whatever chunks it were measured."""
    plain = type(stack.schema.method.rule) is Rule and stack.penalty is None
    return not stack.trainable or (plain and stack.schema.group.get("auto_lr", False))


def _has_address(parameter: Tensor) -> bool:
    addressable = not (is_lazy(parameter) or dtensor.is_sharded(parameter))
    return addressable and has_values(parameter) and parameter.numel() > 0
