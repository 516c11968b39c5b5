"""The penalty protocol, the two built-in penalties and their Euclidean proximal steps."""

import math
import operator
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

Step = float | Tensor


@runtime_checkable
class Penalty(Protocol):
    """A convex, finite penalty h. Any object with these two methods is one.

    Both methods get the parameter in its own orientation, with any number of extra leading
    dimensions that hold independent problems: count dimensions from the end.

    A third method is optional. `prox_jacobian(z, step, d)` returns a generalised Jacobian of
    `prox(., step)` at `z`, applied to `d` of the same shape. Without it, autograd differentiates
    `prox`.
    """

    def __call__(self, x: Tensor) -> Tensor:
        """Return h(x), summed over everything."""

    def prox(self, z: Tensor, step: Step) -> Tensor:
        """Return argmin over y of h(y) + |y - z|^2 / (2 step), without writing into `z`.

        `step` is a positive float, or a tensor that broadcasts against `z`.
        """


class L1:
    """h(x) = mu * sum |x_ij|, which makes single entries zero.

    Args:
        mu: The weight, finite and not negative.
    """

    def __init__(self, mu: float) -> None:
        self.mu = _weight(mu)

    def __call__(self, x: Tensor) -> Tensor:
        """Return the penalty's value, summed over all of `x`."""
        return self.mu * x.abs().sum()

    def prox(self, z: Tensor, step: Step) -> Tensor:
        """Move each entry towards zero by `step * mu`, stopping at zero."""
        threshold: Any = step * self.mu
        return z - z.clamp(-threshold, threshold)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mu={self.mu})"


class L21:
    """h(x) = mu * the sum of the Euclidean norms along `dim`, which makes whole groups zero.

    Args:
        mu: The weight, finite and not negative.
        dim: The dimension that each norm runs along. On a (features, components) matrix the
            default zeroes rows, and so selects features.
    """

    def __init__(self, mu: float, dim: int = -1) -> None:
        self.mu = _weight(mu)
        if isinstance(dim, bool) or not hasattr(dim, "__index__"):
            raise TypeError(f"dim must be one integer, such as -1 or -2, got {dim!r}.")
        self.dim = operator.index(dim)

    def __call__(self, x: Tensor) -> Tensor:
        """Return the penalty's value, summed over all of `x`."""
        return self.mu * torch.linalg.vector_norm(x, dim=self.dim).sum()

    def prox(self, z: Tensor, step: Step) -> Tensor:
        """Shorten each group by `step * mu`, stopping at zero."""
        return z * (1 - shrinkage(z, step * self.mu, self.dim))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mu={self.mu}, dim={self.dim})"


def _weight(mu: Any) -> float:
    if (
        isinstance(mu, bool)
        or not hasattr(mu, "__float__")
        or math.prod(getattr(mu, "shape", ())) != 1
    ):
        raise TypeError(
            f"mu must be one real number, got {mu!r}. For a weight per entry, write a Penalty."
        )
    if not 0 <= float(mu) < math.inf:
        raise ValueError(f"mu must be finite and not negative, got {mu}. Use 0 for no penalty.")
    return float(mu)


def acts_as(penalty: Penalty, kind: type[Penalty]) -> bool:
    """Whether the closed forms for `kind` hold: a subclass may have replaced `prox`."""
    return getattr(penalty.prox, "__func__", None) is kind.prox


def shrinkage(z: Tensor, threshold: Step, dim: int) -> Tensor:
    """The fraction of each group's length that the L21 prox removes."""
    norm = torch.linalg.vector_norm(z, dim=dim, keepdim=True)
    return (threshold / norm.clamp_min(torch.finfo(z.dtype).tiny)).clamp_max(1)


def l1_move(minus_x: Tensor, shift: Tensor, threshold: Step) -> Tensor:
    """prox(x + shift) - x for L1: nothing cancels, and a zeroed entry gets exactly -x."""
    upper = shift + threshold
    return torch.clamp(minus_x, shift - threshold, upper, out=upper)


def l21_move(minus_x: Tensor, shift: Tensor, fraction: Tensor) -> Tensor:
    """prox(x + shift) - x for L21: nothing cancels, and a zeroed group gets exactly -x."""
    return torch.lerp(shift, minus_x, fraction)


def euclidean_direction(x: Tensor, v: Tensor, step: Step, penalty: Penalty) -> Tensor:
    """prox(x - step * v) - x, for a stack of parameters and a penalty from `bind`."""
    shift = v * -step
    if isinstance(penalty, L1) and acts_as(penalty, L1):
        return l1_move(-x, shift, step * penalty.mu)
    if isinstance(penalty, L21) and acts_as(penalty, L21):
        return l21_move(-x, shift, shrinkage(x + shift, step * penalty.mu, penalty.dim))
    # A prox that clamps would hide a gradient that is not finite; 0 * shift keeps it visible.
    return (checked_prox(penalty, x + shift, step) - x).add_(shift, alpha=0)


def checked_prox(penalty: Penalty, z: Tensor, step: Step) -> Tensor:
    """Call a user's prox, and refuse a result that would broadcast silently."""
    y = penalty.prox(z, step)
    if not isinstance(y, Tensor) or y.shape != z.shape:
        got = f"shape {tuple(y.shape)}" if isinstance(y, Tensor) else type(y).__name__
        raise ValueError(
            f"{type(penalty).__name__}.prox must return a tensor of its input's shape "
            f"{tuple(z.shape)}, got {got}. Keep the leading batch dimensions."
        )
    return y.to(z.dtype)


def prox_jacobian(penalty: Penalty, z: Tensor, step: Step) -> Callable[[Tensor], Tensor]:
    """A generalised Jacobian of the prox at ``z``: the penalty's own, or else autograd's."""
    given = getattr(penalty, "prox_jacobian", None)
    if given is not None:
        return lambda d: given(z, step, d)
    with torch.inference_mode(False), torch.enable_grad():
        # Autograd cannot save tensors that were made in inference mode, but can save copies.
        z = z.clone().requires_grad_()
        y = checked_prox(penalty, z, step.clone() if isinstance(step, Tensor) else step)
    if not y.requires_grad:
        raise TypeError(
            f"Autograd cannot differentiate {type(penalty).__name__}.prox. Write it in "
            "torch operations, or add the method prox_jacobian(z, step, d)."
        )
    # The Jacobian of a prox is symmetric, so a backward pass applies it. Autograd gives 0/0 on a
    # group of zeros, where the true value is 0.
    return lambda d: torch.autograd.grad(y, z, d, retain_graph=True)[0].nan_to_num(0, 0, 0)
