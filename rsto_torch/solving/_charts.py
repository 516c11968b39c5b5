"""The tangent spaces of all parameters together, as one space of flat real vectors."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds._adapter import CanonicalSpace, GeooptSpace, geometry_of
from rsto_torch.manifolds._space import Geometry, Move, Route, Space
from rsto_torch.manifolds.grassmann import GrassmannSpace
from rsto_torch.manifolds.spd import SPDSpace
from rsto_torch.manifolds.stiefel import StiefelSpace
from rsto_torch.solving._promote import Promote


class EmbeddedSpace(GeooptSpace):
    """Any manifold in its ambient coordinates, known only by its projection and its retraction.

    The gradient is the Euclidean one under the projection's transpose. Neither a minimum nor the
    signs of the curvature there depend on the metric, so the manifold's own is not needed.
    """

    def project(self, vector: Tensor) -> Tensor:
        with Promote():  # the manifold may hold float32 buffers
            return super().project(vector)

    def gradient(self, euclidean: Tensor) -> Tensor:
        with torch.enable_grad():
            vector = torch.zeros_like(euclidean, requires_grad=True)
            return torch.autograd.grad(self.project(vector), vector, euclidean)[0]

    def hessian(self, euclidean: Tensor, vector: Tensor, change: Tensor) -> Tensor:
        if not (length := float(vector.norm())):
            return self.gradient(change)
        step = 1e-5 * (float(self.point.norm()) or 1.0) / length
        ahead, behind = (
            self.at(self.point + h * vector).gradient(euclidean) for h in (step, -step)
        )
        return self.gradient(change + (ahead - behind) / (2 * step))

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        with Promote():  # some retractions stretch a move, which `towards` undoes
            return super().retract(self.towards(self.point + scale * vector), 1.0, route)


def _geometry(parameter: Tensor, span: bool) -> Geometry:
    """The parameter's manifold, with the metric and the retraction that suit long Newton steps."""
    manifold = getattr(parameter, "manifold", None)
    geometry = geometry_of(manifold, parameter.shape)
    if geometry.space is SPDSpace or type(manifold) is geoopt.SymmetricPositiveDefinite:
        return Geometry(SPDSpace, ("exp", "cholesky"))
    if issubclass(geometry.space, StiefelSpace):
        space = StiefelSpace if geometry.space is CanonicalSpace else geometry.space
        return Geometry(GrassmannSpace if span else space, ("polar", "projection"), geometry.ndim)
    return geometry._replace(space=EmbeddedSpace) if geometry.space is GeooptSpace else geometry


class Block:
    """One parameter's part of a flat vector.

    Attributes:
        has_units: Whether its entries may have any size, each its own. On our manifolds a move
            of length 1 is a long one, in whatever direction.
    """

    def __init__(self, parameter: Tensor, start: int, span: bool) -> None:
        self.geometry, self._shape = _geometry(parameter, span), tuple(parameter.shape)
        self.layout, self._complex = self.geometry.layout(self._shape), parameter.is_complex()
        self.part = slice(start, start + parameter.numel() * (1 + self._complex))
        self.has_units = self.geometry.space in (Space, EmbeddedSpace)

    def at(self, value: Tensor) -> Space:
        """The tangent space at this value of the parameter."""
        return self.geometry.at(self.layout.pack(value))

    def unpack(self, stack: Tensor) -> Tensor:
        """A stack of matrices in the parameter's shape."""
        return self.layout.orient(stack).reshape(self._shape)

    def flatten(self, stack: Tensor) -> Tensor:
        """A stack of matrices as its part of a flat vector."""
        entries = self.layout.orient(stack).reshape(-1)
        return torch.view_as_real(entries.resolve_conj()).reshape(-1) if self._complex else entries

    def stack(self, vector: Tensor) -> Tensor:
        """Its part of a flat vector, as a stack of matrices."""
        entries = vector[self.part]
        return self.layout.pack(
            torch.complex(entries[::2], entries[1::2]) if self._complex else entries
        )


def blocks_of(params: list[Tensor], span: bool = False) -> list[Block]:
    """The parameters' parts, one after another. With ``span``, a basis stands for its span."""
    blocks: list[Block] = []
    for parameter in params:
        blocks.append(Block(parameter, blocks[-1].part.stop if blocks else 0, span))
    return blocks


class Chart:
    """The tangent space at one value of each parameter."""

    def __init__(self, blocks: list[Block], values: list[Tensor]) -> None:
        self.blocks, self.values = blocks, values
        self._spaces = [block.at(value) for block, value in zip(blocks, values, strict=True)]
        self._device = values[0].device
        self.is_embedded = any(isinstance(space, EmbeddedSpace) for space in self._spaces)

    def _each(self, *more: Any) -> Iterator[Any]:
        """Each block and its space, with its stack of every flat vector or list of tensors."""
        for i, (block, space) in enumerate(zip(self.blocks, self._spaces, strict=True)):
            device = space.point.device
            stacks = (
                block.stack(m).to(device) if isinstance(m, Tensor) else block.layout.pack(m[i])
                for m in more
            )
            yield block, space, *stacks

    def _join(self, stacks: Any) -> Tensor:
        parts = [b.flatten(s).to(self._device) for b, s in zip(self.blocks, stacks, strict=True)]
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def flat(self, tensors: list[Tensor]) -> Tensor:
        """The entries of tensors like the parameters."""
        return self._join(stack for _, _, stack in self._each(tensors))

    def gradient(self, euclidean: list[Tensor]) -> Tensor:
        """The Riemannian gradient."""
        # One projection leaves a normal part of the rounding of the whole, which may be the larger.
        return self.project(self._join(s.gradient(e) for _, s, e in self._each(euclidean)))

    def hessian(
        self, euclidean: list[Tensor], moves: list[Tensor], changes: list[Tensor], vector: Tensor
    ) -> Tensor:
        """The Riemannian Hessian times a vector, whose `moves` change the gradients so."""
        each = self._each(euclidean, moves, changes, vector)
        return self._join(s.hessian(e, m if b.has_units else v, c) for b, s, e, m, c, v in each)

    def project(self, vector: Tensor) -> Tensor:
        """The orthogonal projection. An `EmbeddedSpace` has none, and keeps its normal part."""
        return self._join(v if b.has_units else s.project(v) for b, s, v in self._each(vector))

    def normal(self, vector: Tensor, weights: Tensor) -> Tensor:
        """A positive curvature for the normal parts that `project` keeps, so none seems flat."""
        rest = vector - self._join(
            s.project(v) if b.has_units else v for b, s, v in self._each(vector)
        )
        each = self._each(rest * weights)
        return self._join(v - s.gradient(v) if b.has_units else v for b, s, v in each)

    def moves(self, vector: Tensor) -> list[Tensor]:
        """A vector as changes of the parameters, to first order."""
        each = self._each(vector)
        return [b.unpack(s.project(v) if b.has_units else s.ambient(v)) for b, s, v in each]

    def retract(self, vector: Tensor) -> list[Tensor]:
        """The values at the end of a move."""
        return [b.unpack(s.retract(v, 1.0, Route.SAFE).point) for b, s, v in self._each(vector)]

    def reprojected(self) -> list[Tensor]:
        """The values, on their manifolds to double precision."""
        return [
            value
            if b.has_units or not s.fixes_norm
            else b.unpack(s.retract(0 * s.point, 1.0, Route.SAFE).point)
            for (b, s), value in zip(self._each(), self.values, strict=True)
        ]

    def towards(self, values: list[Tensor]) -> Tensor:
        """The move that leads to nearby values."""
        each = self._each(values)
        return self._join(y - s.point if b.has_units else s.towards(y) for b, s, y in each)

    @functools.cached_property
    def sizes(self) -> Tensor:
        """For each entry, the length of a move that would change the point beyond recognition."""
        return self._join(_sizes(block, space) for block, space in self._each())

    def lengths(self, vector: Tensor) -> Tensor:
        """For each entry, the length of a vector's part in its matrix or slice, or its own size."""
        return self._join(
            _spread(v.abs() if b.has_units else s.block_squares(v).sqrt(), v)
            for b, s, v in self._each(vector)
        )

    def bend(self, euclidean: list[Tensor]) -> Tensor:
        """For each entry, the size of the curvature that the constraint adds to the loss."""
        return self._join(
            _spread(e.norm() / s.point.norm() if s.fixes_norm else e.real.new_zeros(()), e)
            for _, s, e in self._each(euclidean)
        )


def _spread(numbers: Tensor, like: Tensor) -> Tensor:
    numbers = numbers.expand(like.shape)
    return torch.complex(numbers, numbers) if like.is_complex() else numbers


def _sizes(block: Block, space: Space) -> Tensor:
    x = space.point
    if block.has_units:
        return _spread(x.abs(), x)
    if space.fixes_norm:
        return _spread(space.block_squares(x).sqrt(), x)
    return torch.full_like(x, math.sqrt(x.shape[-1]))
