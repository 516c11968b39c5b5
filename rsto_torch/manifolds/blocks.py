"""One weight as several blocks, each under a constraint of its own."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from rsto_torch.manifolds._base import Check, NativeManifold
from rsto_torch.manifolds._block_space import BlockSpace, Cut, Part, view_of
from rsto_torch.manifolds._space import Geometry
from rsto_torch.manifolds.sphere import Sphere
from rsto_torch.manifolds.stiefel import Stiefel


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


class Blocks(NativeManifold):
    """A weight that is cut into blocks. Each steps as a parameter of its own would.

    Use it for the heads of a fused attention weight, or the groups of a convolution.

    Args:
        manifold: A `Stiefel`, a `Sphere` or `Blocks` again, for all blocks; or a list with one for
            each.
        sizes: The number of equal blocks, or a list of their sizes.
        dim: The dimension along which the weight is cut.

    Example:
        >>> heads = rsto.Blocks(rsto.Stiefel(), 4)  # four blocks of 8 orthonormal rows
        >>> layer = rsto.constrain(torch.nn.Linear(16, 32), "weight", heads)
    """

    name = "Blocks"
    ndim = 1
    _takes_complex = True

    def __init__(self, manifold: Any, sizes: int | Sequence[int], dim: int = 0) -> None:
        super().__init__()
        listed = isinstance(sizes, (list, tuple)) and bool(sizes) and all(map(_is_count, sizes))
        if not (listed or _is_count(sizes)):
            raise ValueError(f"sizes={sizes!r} must be a number of blocks, or a list of sizes.")
        if isinstance(dim, bool) or not isinstance(dim, Integral):
            raise TypeError(f"dim must be an int, not {dim!r}.")
        self.sizes: Any = tuple(map(int, sizes)) if listed else int(sizes)
        self.dim: int = int(dim)
        count = len(self.sizes) if listed else self.sizes
        several = isinstance(manifold, (list, tuple))
        #: One for all blocks, or one for each.
        self.manifolds: tuple[Any, ...] = tuple(manifold) if several else (manifold,)
        if several and len(manifold) != count:
            raise ValueError(f"There are {len(manifold)} manifolds for {count} blocks. Match them.")
        for each in self.manifolds:
            if type(each) not in (Stiefel, Sphere, Blocks):
                raise TypeError(
                    f"A block's manifold must be an instance of rsto.Stiefel, rsto.Sphere or "
                    f"rsto.Blocks, not {each!r}."
                )

    def extra_repr(self) -> str:
        inner = ", ".join(f"{each.name}({each.extra_repr()})" for each in self.manifolds)
        return f"[{inner}], sizes={self.sizes}, dim={self.dim}"

    def _with(self, change: Callable[[Any], Any]) -> "Blocks":
        """The same cuts, with each block's manifold changed. Like blocks stay alike."""
        changed = {each: change(each) for each in dict.fromkeys(self.manifolds)}
        inner = [changed[each] for each in self.manifolds]
        return Blocks(inner if len(inner) > 1 else inner[0], self.sizes, self.dim)

    def _leaves(self, shape: tuple[int, ...]) -> Iterator[tuple[Any, tuple[int, ...], Any]]:
        """Each run of like blocks: its manifold, its shape and the cuts that lead to it."""
        if not -len(shape) <= self.dim < len(shape):
            raise ValueError(f"it has no dim={self.dim}")
        axis, sizes, equal = self.dim % len(shape), self.sizes, isinstance(self.sizes, int)
        lengths = [shape[axis] // sizes] * sizes if equal else sizes
        if sum(lengths) != shape[axis]:
            wanted = f"{sizes} equal blocks" if equal else f"blocks of the sizes {sizes}"
            raise ValueError(f"a length of {shape[axis]} along dim={self.dim} makes no {wanted}")
        start = 0
        blocks = zip(itertools.cycle(self.manifolds), lengths, strict=False)
        # By value, so that a copy or a description of this manifold makes the same parts.
        for _, run in itertools.groupby(blocks, lambda block: (repr(block[0]), block[1])):
            (manifold, length), *others = run
            cut = Cut(axis - len(shape), start, length, 1 + len(others))
            start, own = start + length * cut.number, (*shape[:axis], length, *shape[axis + 1 :])
            inner = manifold._leaves(own) if isinstance(manifold, Blocks) else [(manifold, own, ())]
            yield from ((leaf, block, (cut, *cuts)) for leaf, block, cuts in inner)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Check:
        try:
            checks = [leaf._check_shape(own, "a block") for leaf, own, _ in self._leaves(shape)]
        except ValueError as error:
            return False, f"`{name}` has shape {tuple(shape)}, and {error}"
        return next((check for check in checks if not check[0]), (True, None))

    def _geometry(self, shape: tuple[int, ...]) -> Geometry:
        self._assert_check_shape(shape, "x")
        parts = (Part(leaf._geometry(own), own, cuts) for leaf, own, cuts in self._leaves(shape))
        return Geometry(BlockSpace, (tuple(shape), tuple(parts)))

    def _blocks(self, *tensors: Tensor) -> Iterator[tuple[Any, list[Tensor]]]:
        """Each block's manifold, with its view of each tensor."""
        self.assert_check_point(tensors[0])
        for leaf, own, cuts in self._leaves(tuple(tensors[0].shape)):
            for index in itertools.product(*(range(cut.number) for cut in cuts)):
                yield leaf, [view_of(tensor, cuts, len(own))[index] for tensor in tensors]

    def _map(self, method: str, *tensors: Tensor) -> Tensor:
        result = torch.empty_like(tensors[0], memory_format=torch.contiguous_format)
        for leaf, (*blocks, target) in self._blocks(*tensors, result):
            target.copy_(getattr(leaf, method)(*blocks))
        return result

    def projx(self, x: Tensor) -> Tensor:
        """The nearest point to each block."""
        return self._map("projx", x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """Project ``u`` on the tangent space at ``x``."""
        return self._map("proju", x, u)

    egrad2rgrad = proju

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """Move each block by its own retraction."""
        return self._map("retr", x, u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """Follow the geodesic from ``x`` with velocity ``u``."""
        return self._map("expmap", x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Transport the tangent vector ``v`` from ``x`` to ``y``."""
        return self.proju(y, v)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        """The Euclidean metric, over all blocks."""
        product = (u.conj() * (u if v is None else v)).real
        return product.sum(tuple(range(product.ndim)), keepdim=keepdim)

    def _from_gaussian(self, noise: Tensor) -> Tensor:
        return self._map("_from_gaussian", noise)

    def _violation(self, x: Tensor) -> Tensor:
        return torch.stack([leaf._violation(*block).max() for leaf, block in self._blocks(x)])

    def _fault(self, x: Tensor, slack: float) -> str | None:
        for number, (leaf, (block,)) in enumerate(self._blocks(x)):
            if reason := leaf._fault(block, slack):
                return f"in block {number}, {reason}"
        return None
