"""Parameters that know their geometry."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from rsto_torch._callers import Caller, caller, is_being_wrapped
from rsto_torch._drift import expect_constraints, is_constrained
from rsto_torch._geoopt import geoopt
from rsto_torch._slots import object_to_parametrization
from rsto_torch.manifolds import SPD, Grassmann, Rotation, Sphere, Stiefel
from rsto_torch.manifolds._validate import on_manifold

__all__ = [
    "GrassmannParameter",
    "ManifoldParameter",
    "RotationParameter",
    "SPDParameter",
    "SphereParameter",
    "StiefelParameter",
]


def _rebuild(cls: Any, data: Tensor, manifold: Any, requires_grad: bool) -> Any:
    """Wrap data without validating it. Pickles name this function: keep it and its arguments."""
    parameter = Tensor._make_subclass(cls, data, requires_grad)
    parameter.manifold = manifold
    expect_constraints()
    return parameter


def _stand_in(data: Tensor, requires_grad: bool) -> Any:
    """For accelerate, which calls ``type(old)(data)``: the module then restores the geometry."""
    return torch.nn.Parameter(data.detach(), requires_grad)


class ManifoldParameter(geoopt.ManifoldParameter):
    """A ``torch.nn.Parameter`` on one of our manifolds or any of geoopt's.

    Copying, pickling, and a module's ``to``, ``to_empty`` and ``load_state_dict`` keep the class
    and the manifold.

    Args:
        data: The starting point. Leading dimensions are a batch of independent points.
        manifold: The geometry, kept as ``.manifold``.
        project: Move ``data`` to the manifold. Without it, data that is off the manifold
            raises ``ValueError``.
        requires_grad: As for any parameter.
    """

    _refuses_parametrization = True

    def __new__(
        cls,
        data: Tensor,
        manifold: Any = None,
        project: bool = False,
        *,
        requires_grad: bool = True,
    ) -> Self:
        if caller() is Caller.ACCELERATE:
            return _stand_in(data, requires_grad)
        return _rebuild(cls, on_manifold(data, manifold, project), manifold, requires_grad)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        if id(self) not in memo:
            data = self.detach().clone(memory_format=torch.preserve_format)
            if hasattr(data, "fake_mode"):  # a tracer's stand-in cannot take another class
                return memo.setdefault(id(self), _stand_in(data, self.requires_grad))
            manifold = copy.deepcopy(self.manifold, memo)
            memo[id(self)] = _rebuild(type(self), data, manifold, self.requires_grad)
        return memo[id(self)]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _rebuild, (type(self), self.detach(), self.manifold, self.requires_grad)

    def __setattr__(self, name: str, value: Any) -> None:
        # In torch's swapping mode, a conversion trades class and attributes with a plain parameter.
        if name == "__class__" and value is torch.nn.Parameter:
            why = self._guard()
            if why is Caller.CONVERSION or why is Caller.LOAD:
                return
        elif name == "__dict__" and "manifold" in vars(self):
            value.setdefault("manifold", self.manifold)
        super().__setattr__(name, value)

    def set_(self, *args: Any, **kwargs: Any) -> Any:
        # A parametrization overwrites the weight before its module hears of it.
        self._guard()
        return super().set_(*args, **kwargs)

    def detach(self) -> Tensor:
        # A conversion that has nothing to do wraps this very object in torch.nn.Parameter, as does
        # weight_norm. That fails unless detach keeps the class.
        data = Tensor.detach(self)
        wrapped = not torch.compiler.is_dynamo_compiling() and is_being_wrapped()
        if wrapped and self._guard() is Caller.CONVERSION:
            return _rebuild(type(self), data, self.manifold, False)
        return data

    def _guard(self) -> Caller:
        why = caller()
        if why is Caller.PARAMETRIZATION and is_constrained(self):
            object_to_parametrization(self)
        return why


class _NamedParameter(ManifoldParameter):
    _manifold_type: ClassVar[Any]

    def __new__(
        cls, data: Tensor, project: bool = False, *, requires_grad: bool = True, **options: Any
    ) -> Self:
        if caller() is Caller.ACCELERATE:
            return _stand_in(data, requires_grad)
        manifold = cls._manifold_type(**options)
        return super().__new__(cls, data, manifold, project, requires_grad=requires_grad)

    @classmethod
    def random(
        cls,
        *shape: Any,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
        requires_grad: bool = True,
        **options: Any,
    ) -> Self:
        """A random point of the given shape; ``options`` go to the manifold."""
        manifold = cls._manifold_type(**options)
        data = manifold.random(*shape, dtype=dtype, device=device, generator=generator)
        return _rebuild(cls, data.detach(), manifold, requires_grad)


class StiefelParameter(_NamedParameter):
    """Orthonormal columns, or rows if wide: ``StiefelParameter(data, project=False, retraction=)``.

    ``StiefelParameter.random(784, 10)`` draws one uniformly.
    """

    _manifold_type = Stiefel


class GrassmannParameter(_NamedParameter):
    """A subspace: ``GrassmannParameter(data, project=False, retraction=, transport=)``."""

    _manifold_type = Grassmann


class SPDParameter(_NamedParameter):
    """An SPD matrix: ``SPDParameter(data, project=False, retraction=, transport=)``."""

    _manifold_type = SPD


class RotationParameter(_NamedParameter):
    """A rotation matrix: ``RotationParameter(data, project=False, retraction=)``."""

    _manifold_type = Rotation


class SphereParameter(_NamedParameter):
    """Slices of a fixed norm: ``SphereParameter(data, dim=-1, radius=1.0, project=False)``.

    ``SphereParameter.random(768, 4096, dim=0)`` draws unit columns uniformly.
    """

    _manifold_type = Sphere

    def __new__(
        cls,
        data: Tensor,
        dim: int | Sequence[int] | None = -1,
        radius: float | str | None = 1.0,
        project: bool = False,
        *,
        requires_grad: bool = True,
        **options: Any,
    ) -> Self:
        return super().__new__(
            cls, data, project, requires_grad=requires_grad, dim=dim, radius=radius, **options
        )


_CLASSES = {kind._manifold_type: kind for kind in _NamedParameter.__subclasses__()}


def class_for(manifold: Any) -> type[ManifoldParameter]:
    """The class of a parameter on this manifold."""
    return _CLASSES.get(type(manifold), ManifoldParameter)
