"""The subproblem as a function of its multiplier, for each kind of penalty.

Everything here is (B, p, n) with p <= n, whatever the user's orientation, and is scaled by the
step. With S = step * multiplier, the `shift` is S x - step * v, the `move` is prox(x + shift) - x,
and the dual function has the gradient sym(move x^T) and the Hessian D -> sym(J(D x) x^T), where J
is the Jacobian of the prox.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from rsto_torch.manifolds._split import WHOLE, Split
from rsto_torch.prox._penalties import (
    L1,
    L21,
    Penalty,
    Step,
    acts_as,
    checked_prox,
    l1_move,
    l21_move,
    prox_jacobian,
    shrinkage,
)
from rsto_torch.prox._symmetric import Triangle

Linear = Callable[[Tensor], Tensor]

# Dense Hessians are built this many groups, or basis matrices, at a time, to bound memory.
_GROUPS = 4096
_BASIS = 32


class Dual:
    """What the Newton iteration needs to know of a penalty."""

    # The largest p at which a dense Hessian beats conjugate gradients: on an ordinary problem,
    # and on an ill-conditioned one.
    dense_limits = (16, 80)
    # The relative rounding error of a prox whose result has x subtracted from it.
    cancellation = 0.0
    # Completes the sums over n, if other ranks hold some of it.
    split = WHOLE

    def __init__(self, x: Tensor) -> None:
        self.x, self.xt, self.minus_x = x, x.mT, -x

    def move(self, shift: Tensor) -> Tensor:
        """prox(x + shift) - x."""
        raise NotImplementedError

    def pull(self) -> Tensor:
        """step times a subgradient of the penalty at x, or a guess at it."""
        return -self.move(torch.zeros_like(self.x))

    def jacobian(self, shift: Tensor, move: Tensor) -> tuple[Linear, Tensor]:
        """J, and its diagonal or an estimate of it."""
        raise NotImplementedError

    def hessian(self, shift: Tensor, move: Tensor, triangle: Triangle) -> Tensor:
        """The Hessian as a dense matrix on one triangle."""
        raise NotImplementedError


class EntryDual(Dual):
    """L1: J keeps the entries that survive the threshold."""

    def __init__(self, x: Tensor, threshold: Step) -> None:
        super().__init__(x)
        self.threshold = threshold
        self._products: Tensor | None = None

    def move(self, shift: Tensor) -> Tensor:
        return l1_move(self.minus_x, shift, self.threshold)

    def pull(self) -> Tensor:
        return self.x.sign().mul_(self.threshold)

    def mask(self, move: Tensor) -> Tensor:
        return (self.x + move).sign_().abs_()

    def jacobian(self, shift: Tensor, move: Tensor) -> tuple[Linear, Tensor]:
        mask = self.mask(move)
        return mask.mul, mask

    def hessian(self, shift: Tensor, move: Tensor, triangle: Triangle) -> Tensor:
        return triangle.assemble(self.blocks(self.mask(move)))

    def blocks(self, weights: Tensor) -> Tensor:
        """x diag(w) x^T for each row w of `weights`."""
        if self.x.shape[1] > self.dense_limits[0]:
            # The table of products below would be p times the size of x.
            each = [(self.x * w) @ self.xt for w in weights.split(1, dim=1)]
            return self.split.sum(torch.stack(each, dim=1))
        if self._products is None:
            self._products = (self.x.unsqueeze(1) * self.x.unsqueeze(2)).flatten(1, 2).mT
        return self.split.sum(torch.bmm(weights, self._products))


class GroupDual(Dual):
    """L21: on a group z that loses the fraction f < 1, J = (1 - f) I + f z z^T / |z|^2."""

    def __init__(self, x: Tensor, threshold: Step, dim: int) -> None:
        super().__init__(x)
        self.threshold, self.dim = threshold, dim

    def move(self, shift: Tensor) -> Tensor:
        return l21_move(self.minus_x, shift, shrinkage(self.x + shift, self.threshold, self.dim))

    def pull(self) -> Tensor:
        return self.unit(self.x) * self.threshold

    def unit(self, z: Tensor) -> Tensor:
        norm = torch.linalg.vector_norm(z, dim=self.dim, keepdim=True)
        return z / norm.clamp_min(torch.finfo(z.dtype).tiny)

    def factors(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """(c, u) with J = c I + u u^T on each group."""
        z = self.x + shift
        fraction = shrinkage(z, self.threshold, self.dim)
        kept = 1 - fraction
        return kept, self.unit(z) * (fraction * kept.sign()).sqrt()

    def jacobian(self, shift: Tensor, move: Tensor) -> tuple[Linear, Tensor]:
        kept, radial = self.factors(shift)

        def apply(d: Tensor) -> Tensor:
            return (kept * d).addcmul_(radial, (radial * d).sum(self.dim, keepdim=True))

        return apply, kept.addcmul(radial, radial)

    def hessian(self, shift: Tensor, move: Tensor, triangle: Triangle) -> Tensor:
        kept, radial = self.factors(shift)
        p = triangle.p
        if self.dim == -1:
            along = torch.bmm(radial, self.xt)
            gram = torch.bmm(self.x, self.xt).unsqueeze(1)
            return triangle.assemble(kept[..., None] * gram + along[..., None] * along[:, :, None])
        block = torch.bmm(self.x * kept, self.xt)
        matrix = triangle.assemble(block.unsqueeze(1).expand(-1, p, p, p))
        for u, x in zip(radial.mT.split(_GROUPS, 1), self.xt.split(_GROUPS, 1), strict=True):
            rows = triangle.pack(u.unsqueeze(3) * x.unsqueeze(2))
            matrix.baddbmm_(rows.mT, rows)
        return self.split.sum(matrix)


class UserDual(Dual):
    """Any other penalty. It is called in the user's orientation and dtype."""

    dense_limits = (7, 32)

    def __init__(
        self, x: Tensor, step: Step, penalty: Penalty, tall: bool, dtype: torch.dtype
    ) -> None:
        super().__init__(x)
        self.step = step.to(dtype) if isinstance(step, Tensor) else step
        self.penalty, self.tall, self.dtype = penalty, tall, dtype
        self.cancellation = torch.finfo(dtype).eps

    def outward(self, a: Tensor) -> Tensor:
        return (a.mT if self.tall else a).to(self.dtype).contiguous()

    def inward(self, a: Tensor) -> Tensor:
        return (a.mT if self.tall else a).to(self.x.dtype)

    def move(self, shift: Tensor) -> Tensor:
        y = checked_prox(self.penalty, self.outward(self.x + shift), self.step)
        return self.minus_x + self.inward(y)

    def linearised(self, z: Tensor) -> Linear:
        apply = prox_jacobian(self.penalty, self.outward(z), self.step)
        return lambda d: self.inward(apply(self.outward(d)))

    def jacobian(self, shift: Tensor, move: Tensor) -> tuple[Linear, Tensor]:
        apply = self.linearised(self.x + shift)
        return apply, apply(torch.ones_like(shift)).abs()

    def hessian(self, shift: Tensor, move: Tensor, triangle: Triangle) -> Tensor:
        basis = triangle.unpack(torch.eye(triangle.size, dtype=shift.dtype, device=shift.device))
        rows = []
        for some in basis.unsqueeze(1).split(_BASIS):
            shifts = some @ self.x
            images = self.linearised((self.x + shift).expand_as(shifts))(shifts)
            rows.append(triangle.pack(images @ self.xt))
        return torch.cat(rows).transpose(0, 1)


def dual_of(
    x: Tensor, step: Step, penalty: Penalty, tall: bool, dtype: torch.dtype, split: Split = WHOLE
) -> Dual:
    """Choose the closed forms that fit `penalty`. `tall` and `dtype` describe the user's x.

    Only L1, and L21 with groups of length p, can have n divided.
    """
    dual: Dual
    if isinstance(penalty, L1) and acts_as(penalty, L1):
        dual = EntryDual(x, step * penalty.mu)
    elif isinstance(penalty, L21) and acts_as(penalty, L21):
        dual = GroupDual(x, step * penalty.mu, -3 - penalty.dim if tall else penalty.dim)
    else:
        dual = UserDual(x, step, penalty, tall, dtype)
    dual.split = split
    return dual
