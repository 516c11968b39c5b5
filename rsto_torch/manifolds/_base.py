"""geoopt's manifold interface, written once on top of a batched tangent space."""

import abc
import copy
import functools
import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from rsto_torch._arrays import as_tensor
from rsto_torch._geoopt import geoopt
from rsto_torch._precision import compute_dtype, full_precision
from rsto_torch.manifolds._linalg import in_double, real_product
from rsto_torch.manifolds._mean import check_points, checked_weights
from rsto_torch.manifolds._space import Geometry, Route, Space

Check = tuple[bool, str | None]


def choose(name: str, value: str, choices: Sequence[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if value not in choices:
        raise ValueError(f"{name}={value!r} is not known. Use one of {tuple(choices)}.")
    return value


def checked_size(name: str, size: Any) -> float | str | None:
    """A radius or a scale."""
    if size is None or (isinstance(size, str) and size == "learn"):
        return size
    if isinstance(size, bool) or not isinstance(size, Real):
        raise TypeError(
            f"{name} must be a number, not {size!r}. With None a weight keeps its own, and with "
            '"learn" that is trained.'
        )
    if not 0 < float(size) < math.inf:
        raise ValueError(f"{name} must be positive and finite, or None, not {size}.")
    return float(size)


def require_dtype(tensor: Tensor, manifold: object) -> None:
    """Refuse integer tensors, and complex ones unless the manifold is ours and takes them."""
    takes_complex = getattr(manifold, "_takes_complex", False)
    if tensor.is_floating_point() or (takes_complex and tensor.is_complex()):
        return
    fix = "Stiefel, Grassmann and Sphere take complex ones"
    raise TypeError(
        f"The {manifold} takes real {'or complex ' * takes_complex}floating-point tensors, not "
        f"{tensor.dtype}. {fix if tensor.is_complex() else 'Cast it with .float()'}."
    )


class NativeManifold(geoopt.Manifold):
    """One of this package's manifolds, which has a batched tangent space of its own."""

    reversible = False
    _takes_complex: ClassVar[bool] = False

    def random(
        self,
        *size: Any,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """A random point of the given shape."""
        shape = geoopt.utils.size2shape(*size)
        like = torch.empty(0, dtype=dtype, device=device)
        require_dtype(like, self)
        noise = torch.randn(
            tuple(shape), dtype=compute_dtype(like.dtype), device=device, generator=generator
        )
        point = self._from_gaussian(noise).to(like.dtype)
        return geoopt.ManifoldTensor(point.contiguous(), manifold=self)

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Check:
        fault = self._fault(x.detach(), atol + rtol) if x.isfinite().all() else "it is not finite"
        return fault is None, fault

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Check:
        if torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol):
            return True, None
        return False, f"`u` differs from its tangent part with atol={atol}, rtol={rtol}"

    @abc.abstractmethod
    def _geometry(self, shape: tuple[int, ...]) -> Geometry:
        """The geometry of a parameter of this shape."""

    @abc.abstractmethod
    def _from_gaussian(self, noise: Tensor) -> Tensor:
        """Turn a Gaussian tensor into a point of the same shape."""

    @abc.abstractmethod
    def _violation(self, x: Tensor) -> Tensor:
        """How far each matrix or slice is from the manifold."""

    @abc.abstractmethod
    def _fault(self, x: Tensor, slack: float) -> str | None:
        """Why a finite ``x`` is off the manifold by more than rounding and ``slack``, if it is."""


class MatrixManifold(NativeManifold):
    """A manifold of matrices; leading dimensions are a batch."""

    ndim = 2
    _space: ClassVar[type[Space]]

    def __init__(self, retraction: str, transport: str) -> None:
        super().__init__()
        self._options = (retraction, transport)

    @property
    def retraction(self) -> str:
        """The name of the map that `retr` and the optimizers use."""
        return self._options[0]

    @property
    def transport(self) -> str:
        """The name of the map that `transp` and the optimizers use."""
        return self._options[1]

    def extra_repr(self) -> str:
        return f"retraction={self.retraction!r}, transport={self.transport!r}"

    def _geometry(self, shape: tuple[int, ...]) -> Geometry:
        return Geometry(self._space, self._options, self.ndim)

    def _flattened(self, ndim: int) -> Self:
        """This manifold for tensors whose matrix is the first dimension against all others."""
        view = copy.deepcopy(self)
        view.ndim = ndim
        return view

    def _map(self, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """Call ``function(space at the first tensor, *others)``, which returns matrices."""
        stack, shape, dtype = self._on_stack(function, tensors)
        return self._geometry(shape).layout(shape).orient(stack).reshape(shape).to(dtype)

    def _reduce(self, function: Callable[..., Tensor], *tensors: Tensor, keepdim: bool) -> Tensor:
        """Like `_map`, for a function that returns a number for each matrix."""
        values, shape, dtype = self._on_stack(function, tensors)
        return values.reshape(shape[: -self.ndim] + (1,) * (self.ndim * keepdim)).to(
            dtype.to_real()
        )

    def _on_stack(
        self, function: Callable[..., Tensor], tensors: Sequence[Tensor]
    ) -> tuple[Tensor, tuple[int, ...], torch.dtype]:
        for tensor in tensors:
            require_dtype(tensor, self)
            self.assert_check_point(tensor)
        dtype = functools.reduce(torch.promote_types, [tensor.dtype for tensor in tensors])
        tensors = torch.broadcast_tensors(*tensors)
        shape = tuple(tensors[0].shape)
        geometry = self._geometry(shape)
        point, *others = (geometry.layout(shape).pack(t.to(compute_dtype(dtype))) for t in tensors)
        with full_precision([point.device.type]):
            return function(geometry.at(point), *others), shape, dtype

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """Project ``u`` on the tangent space at ``x``."""
        return self._map(lambda space, u: space.project(u), x, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """The Riemannian gradient at ``x``, given the Euclidean one."""
        return self._map(lambda space, u: space.ambient(space.gradient(u)), x, u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """Move from ``x`` along the tangent vector ``u``, by the chosen retraction."""
        return self._map(
            lambda space, u: space.retract(space.coordinates(u), 1.0, Route.SAFE).point, x, u
        )

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """Follow the geodesic from ``x`` with velocity ``u``."""
        exact = copy.copy(self)
        exact._options = ("exp", self.transport)
        return exact.retr(x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Transport the tangent vector ``v`` from ``x`` to ``y``."""

        def transport(source: Space, y: Tensor, v: Tensor) -> Tensor:
            target = source.at(y)
            return target.ambient(target.transport(source, source.coordinates(v)))

        return self._map(transport, x, y, v)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        """The metric at ``x``."""
        return self._reduce(
            lambda space, u, v: real_product(space.coordinates(u), space.coordinates(v)).sum(
                (1, 2)
            ),
            *(x, u, u if v is None else v),
            keepdim=keepdim,
        )

    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        """The length of ``u``; its gradient at zero is zero."""
        return self._reduce(
            lambda space, u: torch.linalg.matrix_norm(space.coordinates(u)), x, u, keepdim=keepdim
        )

    def _mean(
        self, points: Tensor, weights: Any, solve: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        """Call ``solve(points, weights)`` on a float64 stack: (points, means, rows, columns)."""
        weights = checked_weights(points := as_tensor(points), weights, self)
        require_dtype(points, self)
        shape = tuple(points.shape[1:])
        layout = self._geometry(shape).layout(shape)
        with torch.no_grad(), full_precision([points.device.type]):
            check_points(points, self)
            stack = layout.pack(in_double(points.detach())).unflatten(0, (len(points), -1))
            mean = layout.orient(solve(stack, weights.to(stack.device)))
            return mean.reshape(shape).to(points.dtype).to(points.device).contiguous()

    def _from_gaussian(self, noise: Tensor) -> Tensor:
        return self._map(lambda space: self._from_noise(space.point), noise)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Check:
        if len(shape) < self.ndim or 0 in shape:
            return False, f"`{name}` has shape {tuple(shape)}, but must hold a non-empty matrix"
        return True, None

    @abc.abstractmethod
    def _from_noise(self, noise: Tensor) -> Tensor:
        """Turn a stack of Gaussian matrices into points."""
