"""Riemannian proximal stochastic gradient descent."""

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from rsto_torch.optim.base import RiemannianOptimizer
from rsto_torch.optim.estimators import Momentum
from rsto_torch.optim.rules import Rule
from rsto_torch.prox import Penalty


class RProxSGD(RiemannianOptimizer):
    """R-ProxSGD (Wang, Ma and Xue, "Riemannian stochastic proximal gradient methods for nonsmooth
    optimization over the Stiefel manifold").

        zeta = argmin over tangent z of <g(x), z> + |z|² / (2 gamma) + prox(x + z)
        x = Retr((lr / gamma) * zeta)

    It needs no closure. Other keywords are those of `RSGD`.

    Args:
        params: Parameters, or groups of them.
        lr: The effective step: the paper's eta times gamma.
        prox: The penalty of every group that does not set ``"prox"`` itself.
        gamma: The step of the subproblem; by default ``lr``.
        momentum: Replaces g by a heavy-ball sum m. As m is about g / (1 - momentum), the penalty
            then counts (1 - momentum) times; ``dampening=momentum`` keeps its weight.
        precondition: None, or ``"adam"`` with one scale for each matrix.

    Example:
        >>> w = rsto.StiefelParameter.random(5, 2)
        >>> optimizer = rsto.RProxSGD([w], lr=0.1, prox=rsto.L1(0.2))
        >>> w.sum().backward()
        >>> optimizer.step()
    """

    _method_name = "RProxSGD"
    estimator = Momentum()

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        prox: Penalty | None = None,
        gamma: float | None = None,
        momentum: float = 0.0,
        dampening: float = 0.0,
        precondition: str | Rule | None = None,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        on_nonfinite: str = "raise",
        model: torch.nn.Module | None = None,
        **options: Any,
    ) -> None:
        defaults: dict[str, Any] = dict(precondition=precondition)
        defaults.update(lr=lr, prox=prox, gamma=gamma, momentum=momentum, dampening=dampening)
        defaults.update(weight_decay=weight_decay, max_grad_norm=max_grad_norm)
        super().__init__(params, defaults, on_nonfinite=on_nonfinite, model=model, **options)
