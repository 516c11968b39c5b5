"""Riemannian Adam, as geoopt defines it."""

import warnings
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from rsto_torch.optim.base import RiemannianOptimizer
from rsto_torch.optim.rules import Adam


class RiemannianAdam(RiemannianOptimizer):
    """Riemannian Adam (Bécigneul and Ganea, "Riemannian adaptive optimization methods").

        m = b1 * T(m) + (1 - b1) * g,    v = b2 * v + (1 - b2) * |g|²
        x = Retr(-lr * m / (sqrt(v) + eps)), with both moments corrected for their start at zero

    Each matrix has one v, and each Euclidean entry its own. It takes the arguments of geoopt's
    class and follows its iterates. Other keywords are those of `RSGD`.

    Args:
        params: Parameters, or groups of them.
        lr: About the length of each matrix's move.
        betas: The decays b1 and b2.
        eps: Keeps the divisor from zero.
        amsgrad: Divide by the largest v so far (RAMSGRAD).
        stabilize: As in `RSGD`.

    Example:
        >>> w = rsto.StiefelParameter.random(5, 2)
        >>> optimizer = rsto.RiemannianAdam([w], lr=0.01)
        >>> w.sum().backward()
        >>> optimizer.step()
    """

    _method_name = "RiemannianAdam"
    _imports, _takes_any_rule = "Adam", False
    rule = Adam(entrywise=False)

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        stabilize: int | None = None,
        max_grad_norm: float | None = None,
        on_nonfinite: str = "raise",
        model: torch.nn.Module | None = None,
        **options: Any,
    ) -> None:
        defaults: dict[str, Any] = dict(lr=lr, betas=betas, eps=eps, amsgrad=amsgrad)
        defaults.update(stabilize=stabilize, weight_decay=weight_decay, max_grad_norm=max_grad_norm)
        super().__init__(params, defaults, on_nonfinite=on_nonfinite, model=model, **options)

    def _cannot_fuse(self, message: str) -> None:
        # Programs that were written for geoopt pass fused=True, which it ignores.
        warnings.warn(f"{message} The step runs eagerly.", stacklevel=2)
