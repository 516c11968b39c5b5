"""Find the maps of any geoopt manifold, looking inside products and scaled manifolds."""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds import _repairs, _shortcuts
from rsto_torch.manifolds._base import NativeManifold
from rsto_torch.manifolds._repairs import Maps
from rsto_torch.manifolds._space import Route
from rsto_torch.manifolds.blocks import Blocks
from rsto_torch.manifolds.sphere import Sphere


class _ScaledSubclass(Maps):
    """The repairs of the base. The step's own maps are the subclass's."""

    @functools.cached_property
    def base(self) -> Maps:
        return maps_at(self.manifold.base, self.x)

    def project(self, v: Tensor) -> Tensor:
        return self.base.project(v)

    def transport(self, y: Tensor, v: Tensor) -> Tensor:
        return self.base.transport(y, v)

    def carry(self, move: Tensor, y: Tensor, v: Tensor, scale: float) -> Tensor:
        return self.manifold.retr_transp(self.x, scale * move, v)[1]

    def towards(self, y: Tensor) -> Tensor:
        return self.base.towards(y) * self.manifold.scale

    def log(self, y: Tensor) -> Tensor:
        return self.base.log(y) * self.manifold.scale

    def squares(self, v: Tensor) -> Tensor:
        return self.base.squares(v)


class _Scaled(_ScaledSubclass):
    """Its retraction divides the move by the scale."""

    def gradient(self, euclidean: Tensor) -> Tensor:
        return self.base.gradient(euclidean)

    def retract(self, v: Tensor, scale: float, route: Route) -> Tensor:
        return self.base.retract(v / self.manifold.scale, scale, route)

    def carry(self, move: Tensor, y: Tensor, v: Tensor, scale: float) -> Tensor:
        return self.base.carry(move / self.manifold.scale, y, v, scale)


def _split(product: Any, tensor: Tensor) -> list[Tensor]:
    parts = tensor.split_with_sizes([part.stop - part.start for part in product.slices], -1)
    return [
        part if len(shape) == 1 else part.reshape((*part.shape[:-1], *shape))
        for part, shape in zip(parts, product.shapes, strict=True)
    ]


class _ProductSubclass(Maps):
    """The repairs of each factor. The step's own maps are the subclass's."""

    @functools.cached_property
    def _factors(self) -> list[Maps]:
        return list(map(maps_at, self.manifold.manifolds, _split(self.manifold, self.x)))

    def _each(self, method: str, *tensors: Tensor, **options: Any) -> Tensor:
        results, split = [], (_split(self.manifold, tensor) for tensor in tensors)
        for factor, *parts in zip(self._factors, *split, strict=True):
            result = getattr(factor, method)(*parts, **options)
            if result.shape != factor.x.shape:
                result = result.expand(factor.x.shape)
            if result.ndim != self.x.ndim:
                result = result.reshape(*self.x.shape[:-1], -1)
            results.append(result)
        return torch.cat(results, -1)

    def project(self, v: Tensor) -> Tensor:
        return self._each("project", v)

    def transport(self, y: Tensor, v: Tensor) -> Tensor:
        return self._each("transport", y, v)

    def carry(self, move: Tensor, y: Tensor, v: Tensor, scale: float) -> Tensor:
        return self.manifold.retr_transp(self.x, scale * move, v)[1]

    def towards(self, y: Tensor) -> Tensor:
        return self._each("towards", y)

    def log(self, y: Tensor) -> Tensor:
        return self._each("log", y)

    def squares(self, v: Tensor) -> Tensor:
        return self._each("squares", v)


class _Product(_ProductSubclass):
    def gradient(self, euclidean: Tensor) -> Tensor:
        return self._each("gradient", euclidean)

    def retract(self, v: Tensor, scale: float, route: Route) -> Tensor:
        return self._each("retract", v, scale=scale, route=route)

    def carry(self, move: Tensor, y: Tensor, v: Tensor, scale: float) -> Tensor:
        return self._each("carry", move, y, v, scale=scale)


# These replace a manifold's methods, so they are for exact types: a subclass may have changed any.
_EXACT: dict[type, type[Maps]] = {
    geoopt.Scaled: _Scaled,
    geoopt.ProductManifold: _Product,
    geoopt.StereographicProductManifold: _Product,
    geoopt.Euclidean: _repairs.Euclidean,
    geoopt.Stereographic: _shortcuts.Stereographic,
    geoopt.PoincareBall: _shortcuts.Stereographic,
    geoopt.SphereProjection: _shortcuts.Stereographic,
    geoopt.StereographicExact: _shortcuts.StereographicExact,
    geoopt.PoincareBallExact: _shortcuts.StereographicExact,
    geoopt.SphereProjectionExact: _shortcuts.StereographicExact,
    geoopt.Lorentz: _shortcuts.Lorentz,
    geoopt.SymmetricPositiveDefinite: _shortcuts.SPD,
}
_INHERITED: dict[type, type[Maps]] = {
    geoopt.Scaled: _ScaledSubclass,
    geoopt.ProductManifold: _ProductSubclass,
    geoopt.Sphere: _repairs.Sphere,
    geoopt.CanonicalStiefel: _repairs.CanonicalStiefel,
    geoopt.Stiefel: _repairs.Stiefel,
    geoopt.BirkhoffPolytope: _repairs.Birkhoff,
    geoopt.UpperHalf: _repairs.Siegel,
    geoopt.BoundedDomain: _repairs.Siegel,
}


def maps_at(manifold: Any, x: Tensor) -> Maps:
    """The maps of a manifold at the points ``x``."""
    kind = type(manifold)
    if kind in _EXACT:
        return _EXACT[kind](manifold, x)
    check_factor(manifold)
    return next((_INHERITED[k] for k in kind.__mro__ if k in _INHERITED), Maps)(manifold, x)


def check_factor(manifold: Any) -> None:
    """Refuse a manifold that would take the batch of its wrapper for a dimension of its own."""
    sizes = getattr(manifold, "radius", None), getattr(manifold, "scale", None)
    learns = isinstance(manifold, NativeManifold) and "learn" in sizes
    if learns or isinstance(manifold, Blocks):
        raise ValueError(
            f"Inside Scaled or ProductManifold, the {manifold} cannot be stepped: they take "
            "neither Blocks nor a learnt size. Make that part a parameter of its own."
        )
    if isinstance(manifold, Sphere) and not manifold._counts_from_end():
        raise ValueError(
            f"Inside Scaled or ProductManifold, a Sphere cannot have dim={manifold.dim}. Count "
            "its dimensions from the end, as in dim=-1 or dim=(-2, -1)."
        )


def factors(manifold: Any, x: Tensor) -> Iterator[tuple[Any, Tensor]]:
    """Each manifold inside geoopt's own wrappers, with its part of ``x``."""
    if _EXACT.get(type(manifold)) is _Scaled:
        yield from factors(manifold.base, x)
    elif _EXACT.get(type(manifold)) is _Product:
        for factor, part in zip(manifold.manifolds, _split(manifold, x), strict=True):
            yield from factors(factor, part)
    else:
        yield manifold, x
