"""Plan: sort an optimizer's parameters into stacks, and keep them sorted."""

import math
import warnings
import weakref
from collections.abc import Hashable, Iterable
from itertools import chain
from operator import is_
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from rsto_torch._native import kernels, spaces
from rsto_torch._shards import dtensor
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._space import Geometry
from rsto_torch.manifolds._validate import has_values
from rsto_torch.optim._hosts import fsdp
from rsto_torch.optim._step import counts
from rsto_torch.optim._step.device_state import DeviceState
from rsto_torch.optim._step.edits import Edits
from rsto_torch.optim._step.groups import (
    Group,
    bind_penalty,
    check_parameter,
    geometry_in,
    manifold_in,
    names,
)
from rsto_torch.optim._step.shards import Method, Shards, ShardState, stack_of
from rsto_torch.optim._step.stack import Shortcut, Stack, is_trainable
from rsto_torch.optim._step.state import NO_ENTRIES, Owns, StackState, States, misfit, own_tensors
from rsto_torch.optim._step.ties import Ties

_SETTINGS = ("manifold", "prox", "precondition", "orthogonalize", "auto_lr", "fused", "capturable")
# From so many entries on, stacking a parameter with others would only cost memory. A stack holds
# at most 64 times as many.
_LARGE = {"cpu": 2**16}
_LARGE_ON_AN_ACCELERATOR = 2**22


class Plan:
    """The stacks of an optimizer. It holds no state of its own, and can always be built again.

    Which parameters share a stack depends on their state alone, never on the run's history, so
    a resumed run makes the same calls as an unbroken one.

    Attributes:
        states: Each stack, with its state.
        manifolds: Each trainable parameter that has one.
        curvatures: The trainable parameters of each such manifold, if it has any.
        learnt: The entries that an estimator or a rule has written without declaring them.
        sharded: The stacks of DTensors.
        mesh_groups: Process groups that span the model's meshes; with ``spans_world``, all ranks.
        partial: The process group whose other ranks step the rest of the model, if there is one.
        alone: The ids of the parameters that have had a sparse gradient, if those go by rows.
        reported: What has been warned of, once and for all.
    """

    def __init__(self, learnt: Iterable[str] = ()) -> None:
        self.learnt = set(learnt)
        self.states: list[StackState] = []
        self.groups: list[Group] = []
        self.model: torch.nn.Module | None = None
        self.trainable: list[Tensor] = []
        self.lazy: list[Tensor] = []
        self.manifolds: dict[Tensor, Any] = {}
        self.curvatures: dict[Any, list[Tensor]] = {}
        self.geometries: dict[Tensor, Geometry] = {}
        self.devices: set[torch.device] = set()
        self.device_types: set[str] = set()
        self.mesh_groups: list[Any] = []
        self.sharded: list[Shards] = []
        self._gatherers: list[Any] = []
        self.partial: list[Any] = []
        self.alone: set[int] = set()
        self.reported: set[Hashable] = set()
        self.capturable = self.has_large = self.spans_world = False
        self.edits, self.ties = Edits(), Ties([])
        self._cells: counts.Cells = {}
        self._repack = False
        self._former: set[int] = set()
        self._params: list[Tensor] = []
        self._signature: list[Any] | None = None

    def name(self, parameter: Tensor) -> str:
        """A parameter's name in the model or its group, or else its position."""
        return names(self.groups, self.model)[parameter]

    def is_current(self, groups: list[Group], states: States) -> bool:
        """Whether nothing that the stacks depend on has changed."""
        params = groups[0]["params"] if len(groups) == 1 else _params_of(groups)
        if len(params) != len(self._params) or not all(map(is_, params, self._params)):
            return False
        if self._sign(groups) != self._signature:
            return False
        for state in self.states:  # noqa: SIM110  (a generator costs a microsecond)
            if not state.is_current(states):
                return False
        return True

    def _sign(self, groups: list[Group]) -> list[Any]:
        signature: list[Any] = []
        for group in groups:
            signature += (id(group), len(group["params"]), *map(group.get, _SETTINGS))
        return signature + list(map(type, self.lazy)) if self.lazy else signature

    def drop_gathered(self) -> None:
        """Have FSDP gather anew. After a forward pass alone, it would keep the old weights."""
        for module in self._gatherers:
            module.reshard()

    def expire(self) -> None:
        """Have the stacks built again."""
        self._signature = None

    def restart(self, learnt: Iterable[str]) -> None:
        """Prepare for a state that has been loaded, whose entries may be moved together."""
        self.learnt.clear()
        self.learnt.update(learnt)
        self.states, self.geometries, self._signature, self._repack = [], {}, None, True

    def expire_if_mergeable(self) -> None:
        """After a step in which the stacks did not advance alike, two may now be of one kind."""
        count = len(self.states)
        if count > 1 and len({(state.stack.kind, state.history) for state in self.states}) < count:
            self.expire()

    def build(
        self, groups: list[Group], states: States, model: torch.nn.Module | None, method: Method
    ) -> None:
        """Sort the parameters."""
        self._signature, self.groups, self.model = None, list(groups), model
        params = _params_of(groups)
        self.lazy = [p for p in params if is_lazy(p)]
        addressable = {id(p): p for p in params if _has_address(p)}
        self.ties = Ties([p for p in addressable.values() if p.numel()])
        self._former.update(map(id, self._params))
        self._params = params
        self.capturable = any(group["capturable"] for group in groups)
        self._gatherers = fsdp.gatherers(params)
        everything = [*params, *(() if model is None else model.parameters())]
        self.mesh_groups = dtensor.mesh_groups(everything)
        self.spans_world = dtensor.spans_world(everything)
        self.states = [
            state
            for stack in self._stacks(states, method)
            for state in self._by_history(stack, states, method)
        ]
        self._survey(states)
        for state in self.states:
            state.stack.shortcut = self._shortcut(state.stack)
        self._release(states)
        self._signature, self._repack = self._sign(groups), False

    def _stacks(self, states: States, method: Method) -> list[Stack]:
        members: dict[Any, list[Tensor]] = {}
        geometries, apart = {}, not self.mesh_groups
        for index, group in enumerate(self.groups):
            for p in group["params"]:
                if is_lazy(p) or p in geometries:
                    continue
                if p not in self.geometries:
                    check_parameter(group, p)
                geometry = geometries[p] = geometry_in(group, p)
                if self.geometries.get(p, geometry) != geometry:
                    self._restart(p, states)
                tensor = p.shape, p.dtype, p.device, dtensor.spread_of(p), is_trainable(p)
                large = apart and _is_large(p)
                alone = (id(p) in self.ties.tied or id(p) in self.alone or large) and id(p)
                members.setdefault((index, geometry, (tensor, alone)), []).append(p)
        self.geometries = geometries
        stacks = []
        for kind, params in members.items():
            index, geometry, _ = kind
            penalty = bind_penalty(self.groups[index], params[0], geometry)
            stacks.append(stack := stack_of(params, index, geometry, penalty))
            stack.kind = kind
            if isinstance(stack, Shards):
                stack.arrange(self.groups[index], method)
            else:
                # FSDP does not average the gradients of the parameters that it leaves replicated.
                stack.replica_groups = self.mesh_groups
        return stacks

    def _restart(self, parameter: Tensor, states: States) -> None:
        warnings.warn(
            f"The geometry of {self.name(parameter)} changed after the optimizer was built, so "
            "its state starts afresh. Call rsto.constrain before building the optimizer.",
            stacklevel=2,
        )
        entries = states.get(parameter, NO_ENTRIES)
        for state in self.states:
            if any(p is parameter for p in state.stack.params):
                for key in ("step", *own_tensors(entries, state.owns)):
                    entries.pop(key, None)

    def _by_history(self, stack: Stack, states: States, method: Method) -> list[StackState]:
        owns = self.ownership(stack, self.groups[stack.group], method)
        members: dict[Hashable, list[int]] = {}
        for index, parameter in enumerate(stack.params):
            entries = states.get(parameter, NO_ENTRIES)
            tensors = own_tensors(entries, owns)
            step = entries.get("step")
            count = step is None if self.capturable else counts.value_of(step, self._cells)
            history = count, *((key, tensor.shape) for key, tensor in tensors.items())
            if history not in members:
                self._check_fit(parameter, stack, tensors)
            if isinstance(stack, Shards):
                stack.align(entries, tensors)
            members.setdefault(history, []).append(index)
        most = max(1, 64 * _large(stack.device) // max(1, stack.params[0].numel()))
        most = 1 if self.mesh_groups and _is_large(stack.params[0]) else most
        if stack.replica_groups or (stack.shard_groups and not getattr(stack, "entrywise", False)):
            stack.portion, most = most, len(stack.params) + 1  # so that they share collectives
        parts = [
            stack.subset(chosen[start : start + most])
            for chosen in members.values()
            for start in range(0, len(chosen), most)
        ]
        if self.capturable:
            return [DeviceState(part, states, owns).adopt() for part in parts]
        for index, part in enumerate(parts):
            part.kind = (part.kind, index) if len(part.params) == most else part.kind
            if self._suits_kernels(part):
                part.use_kernels(spaces.fused(part.geometry, part.layout, len(part.params)))
        store = ShardState if stack.sharded else StackState
        return [store(part, states, owns, self._cells, self._repack) for part in parts]

    def _suits_kernels(self, stack: Stack) -> bool:
        if kernels is None or self.groups[stack.group]["fused"] is False or stack.replica_groups:
            return False
        return stack.device.type == "cpu" and not stack.dtype.is_complex and _is_plain_memory(stack)

    def _shortcut(self, stack: Stack) -> Shortcut | None:
        group, first = self.groups[stack.group], stack.params[0]
        special = stack.penalty is not None or stack.replica_groups or id(first) in self.ties.tied
        if special or self.capturable or group["fused"] is False or not stack.trainable:
            return None
        if isinstance(stack, Shards) and stack.shard_groups and not stack.entrywise:
            return None
        if stack.dtype is not stack.storage_dtype or self.curvatures or 0 in stack.shape:
            return None
        if stack.flat and stack.device.type in ("cpu", "cuda") and _is_plain_memory(stack, True):
            return Shortcut.TORCH
        if stack.geometry.space is FixedNormSpace and stack.on_host and len(stack.params) == 1:
            slices: Any = stack.geometry.options
            length = math.prod(stack.layout[axis] for axis in slices.axes if slices.shape is None)
            return Shortcut.SPANS if length >= 32 and _is_large(first) else None
        return None

    def ownership(self, stack: Stack, group: Group, method: Method) -> Owns:
        """Tells the entries that a step of this stack may read from those that others added."""
        estimator, rule = method(stack, group)
        learnt, own = self.learnt, {"master", *rule.entries, *rule.carried, *rule.watched}
        if stack.penalty is not None:
            own.add("multiplier")
        if group.get("auto_lr"):
            own.add(estimator.anchor)
        return lambda key: key in own or key in learnt or estimator.owns(key)

    def _check_fit(self, parameter: Tensor, stack: Stack, tensors: dict[str, Tensor]) -> None:
        for key, tensor in tensors.items():
            if fault := misfit(tensor, stack):
                raise ValueError(
                    f"The entry {key!r} of the state of {self.name(parameter)} {fault}. Resize it "
                    "too, or start afresh with del optimizer.state[parameter]."
                )

    def _survey(self, states: States) -> None:
        stacks = [state.stack for state in self.states]
        self.devices = {stack.device for stack in stacks}
        self.device_types = {device.type for device in self.devices}
        self.trainable = [p for stack in stacks if stack.trainable for p in stack.params]
        self.manifolds = {
            p: manifold_in(self.groups[stack.group], p)
            for stack in stacks
            if stack.trainable and not stack.flat
            for p in stack.params
        }
        curved = {manifold_in(self.groups[s.group], s.params[0]) for s in stacks if not s.flat}
        learnable = {m: [p for p in m.parameters() if p.requires_grad] for m in curved}
        self.curvatures = {manifold: found for manifold, found in learnable.items() if found}
        self.has_large = any(_is_large(stack.params[0]) for stack in stacks)
        self.sharded, turn = [stack for stack in stacks if isinstance(stack, Shards)], 0
        for stack in self.sharded:
            stack.turn, turn = turn, turn + len(stack.params) * stack.dealt
        self.edits.watch(list(self.manifolds))
        steps = [states.get(p, NO_ENTRIES).get("step") for p in self._params]
        steps = [] if self.capturable else steps
        used = [counts.cell_of(step, self._cells) for step in steps]
        self._cells.clear()
        self._cells.update((cell.buffer_info()[0], cell) for cell in used if cell is not None)

    def _release(self, states: States) -> None:
        """Drop the state of parameters that have left the groups, once nothing else holds them."""
        self._former -= set(map(id, self._params))
        orphans = [weakref.ref(p) for p in states if id(p) in self._former] if self._former else []
        self._former = set()
        for reference in orphans:
            entries = states.pop(reference())
            if (survivor := reference()) is not None:
                states[survivor] = entries
                self._former.add(id(survivor))


def _params_of(groups: list[Group]) -> list[Tensor]:
    return list(chain.from_iterable([group["params"] for group in groups]))


def _large(device: torch.device) -> int:
    return _LARGE.get(device.type, _LARGE_ON_AN_ACCELERATOR)


def _is_large(parameter: Tensor) -> bool:
    return parameter.numel() >= _large(parameter.device)


def _is_plain_memory(stack: Stack, or_sharded: bool = False) -> bool:
    """Whether the parameters are the numbers at their addresses, and no subclass stands between."""
    if stack.sharded and not or_sharded:
        return False
    return all(
        type(local) is Tensor and has_values(local) and not local.is_inference()
        for local in stack.local([Tensor.detach(p) for p in stack.params])
    )


def _has_address(parameter: Tensor) -> bool:
    return not (is_lazy(parameter) or dtensor.is_sharded(parameter)) and has_values(parameter)
