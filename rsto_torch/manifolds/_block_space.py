"""Tangent spaces of a tensor that is cut into blocks, each on a manifold of its own."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from rsto_torch.manifolds._space import Geometry, Layout, Move, Route, Space


class Cut(NamedTuple):
    """``number`` blocks of one ``length`` from ``start`` on, along a ``dim`` that is negative."""

    dim: int
    start: int
    length: int
    number: int


def view_of(tensor: Tensor, cuts: Sequence[Cut], rank: int) -> Tensor:
    """Blocks of the last ``rank`` dimensions, with one more dimension before those for each cut."""
    for dim, start, length, number in cuts:
        tensor = tensor.narrow(dim, start, length * number).unflatten(dim, (number, length))
        tensor = tensor.movedim(dim - 1, -rank - 1)
    return tensor


class Part(NamedTuple):
    """Blocks of one geometry and ``shape``, which make one stack."""

    geometry: Geometry
    shape: tuple[int, ...]
    cuts: tuple[Cut, ...]

    @property
    def layout(self) -> Layout:
        """That of all of a parameter's blocks of this part."""
        layout = self.geometry.layout(self.shape)
        return layout._replace(batch=layout.batch * math.prod(cut.number for cut in self.cuts))


class BlockSpace(Space):
    """``options`` is the parameter's shape, and its `Part` tuple. Each map is that of the parts."""

    kind = "blocks"
    fixes_norm = orthonormal = True
    options: tuple[tuple[int, ...], tuple[Part, ...]]

    @staticmethod
    def waits(options: Any) -> str | None:
        causes = (part.geometry.space.waits(part.geometry.options) for part in options[1])
        return next(filter(None, causes), None)

    @staticmethod
    def learns(options: Any) -> bool:
        return any(part.geometry.learns for part in options[1])

    def _views(self, stack: Tensor) -> list[Tensor]:
        shape, parts = self.options
        return [view_of(stack.reshape(len(stack), *shape), p.cuts, len(shape)) for p in parts]

    def cut(self, stack: Tensor) -> list[Tensor]:
        """A stack for each part."""
        stacks = []
        for part, view in zip(self.options[1], self._views(stack), strict=True):
            batch, rows, columns, _ = layout = part.layout
            matrices = view.reshape(len(stack) * batch, rows, columns).contiguous()
            stacks.append(layout.orient(matrices))
        return stacks

    def join(self, stacks: Sequence[Tensor]) -> Tensor:
        """The inverse of `cut`. A value that the entries of a block share is given to each."""
        joined = stacks[0].new_empty(self.point.shape)
        places = zip(self.options[1], self.spaces, self._views(joined), stacks, strict=True)
        for part, space, view, stack in places:
            view.copy_(part.layout.orient(stack.expand_as(space.point)).reshape(view.shape))
        return joined

    @functools.cached_property
    def spaces(self) -> list[Space]:
        """Those of each part."""
        points = zip(self.options[1], self.cut(self.point), strict=True)
        return [part.geometry.at(point) for part, point in points]

    def _each(self, function: Callable[..., Any], *stacks: Tensor) -> list[Any]:
        return list(map(function, self.spaces, *map(self.cut, stacks)))

    def project(self, vector: Tensor) -> Tensor:
        return self.join(self._each(lambda space, part: space.project(part), vector))

    def gradient(self, euclidean: Tensor) -> Tensor:
        return self.join(self._each(lambda space, part: space.gradient(part), euclidean))

    def transport(self, source: Self, vector: Tensor) -> Tensor:
        return self.gradient(vector)

    def receive(self, carried: Tensor) -> Tensor:
        return self.gradient(carried)

    def hessian(self, euclidean: Tensor, vector: Tensor, change: Tensor) -> Tensor:
        found = self._each(lambda space, *parts: space.hessian(*parts), euclidean, vector, change)
        return self.join(found)

    def significant(self, euclidean: Tensor, noise: float) -> tuple[Tensor, Tensor | None]:
        found = self._each(lambda space, part: space.significant(part, noise), euclidean)
        gradients, kept = zip(*found, strict=True)
        return self.join(gradients), self.join(kept)

    def gradient_plus(
        self, euclidean: Tensor, vector: Tensor, weight: float, source: Self | None = None
    ) -> Tensor:
        return self.gradient(torch.add(euclidean, vector, alpha=weight))

    def retract(self, vector: Tensor, scale: float, route: Route) -> Move:
        return self.retract_within(vector, scale, route, math.inf)

    def retract_within(self, vector: Tensor, scale: float, route: Route, length: float) -> Move:
        def move(space: Space, part: Tensor) -> Move:
            return space.retract_within(part, scale, route, length if space.mixed else math.inf)

        points, errors = zip(*self._each(move, vector), strict=True)
        worst = None if route is Route.NO_READ else torch.stack([e.max() for e in errors]).max()
        return Move(self.join(points), worst)

    def log(self, other: Tensor) -> Tensor:
        return self.join(self._each(lambda space, part: space.log(part), other))

    def block_squares(self, vector: Tensor) -> Tensor:
        return self.join(self._each(lambda space, part: space.block_squares(part), vector))


def parts_in(geometry: Geometry, shape: tuple[int, ...]) -> tuple[Part, ...]:
    """Those of a parameter of this shape. One that has no blocks is its own only part."""
    return (
        geometry.options[1]
        if issubclass(geometry.space, BlockSpace)
        else (Part(geometry, shape, ()),)
    )


def with_precision(
    geometry: Geometry, shape: tuple[int, ...], choose: Callable[[Part], Geometry]
) -> Geometry:
    """The same geometry, in which each part has the precision that is chosen for it."""
    parts = tuple(part._replace(geometry=choose(part)) for part in parts_in(geometry, shape))
    if not issubclass(geometry.space, BlockSpace):
        return parts[0].geometry
    mixed = max(part.geometry.mixed for part in parts)
    return geometry._replace(options=(shape, parts), mixed=mixed)
