"""The sums along a matrix that other ranks must add to, if they hold parts of it."""

from collections.abc import Callable
from typing import Self

from torch import Tensor


class Split:
    """Whole matrices, and the interface for those whose rows or columns lie on several ranks."""

    #: Whether other ranks hold parts of the same matrices.
    divided = False

    @property
    def mT(self) -> Self:
        """The same for the transposed matrices."""
        return self

    def sides(self, stack: Tensor) -> tuple[int, ...]:
        """The rows and columns of the whole matrices."""
        return stack.shape[1:]

    def sum(self, part: Tensor) -> Tensor:
        """Complete a sum over each matrix. ``part`` is a temporary, and may be overwritten."""
        return part

    def norm(self, part: Tensor) -> Tensor:
        """Complete a Euclidean norm of each matrix."""
        return part

    def largest(self, sizes: Tensor, axes: tuple[int, ...]) -> Tensor:
        """The maximum along axes that include the divided ones, and which are kept."""
        return sizes.amax(axes, keepdim=True)

    def mean(self, values: Tensor, axes: tuple[int, ...]) -> Tensor:
        """The mean along some axes, which are kept. The last two are those of the matrices."""
        return values.mean(axes, keepdim=True)

    def apply(self, function: Callable[[Tensor, "Split"], Tensor], stack: Tensor) -> Tensor:
        """A function of each matrix that sums Gram matrices, through the split that it is given.

        Where that would send more, each matrix goes to one rank instead.
        """
        return function(stack, self)

    def total(self, part: Tensor) -> Tensor:
        """Complete a sum over the stack, of which other ranks may also hold other matrices."""
        return part


WHOLE = Split()
