"""Riemannian proximal SpiderBoost."""

from typing import Any, Literal

import torch
from torch.optim.optimizer import ParamsT

from rsto_torch.optim._refreshing import RefreshingOptimizer
from rsto_torch.optim._replay.closures import Closure
from rsto_torch.optim.estimators import Spider
from rsto_torch.optim.rules import Rule
from rsto_torch.prox import Penalty


class RProxSPB(RefreshingOptimizer):
    """R-ProxSPB (Wang, Ma and Xue, "Riemannian stochastic proximal gradient methods for nonsmooth
    optimization over the Stiefel manifold"): `RProxSGD`'s step on `RSPIDER`'s estimate v.

        zeta = argmin over tangent z of <v, z> + |z|² / (2 gamma) + prox(x + z)
        x = Retr((lr / gamma) * zeta)

    Other keywords are those of `RSVRG`.

    Args:
        params: Parameters, or groups of them.
        lr: The effective step (the paper's eta times gamma), or ``"auto"``.
        prox: The penalty of every group that does not set ``"prox"`` itself. With none, the
            method is R-SpiderBoost.
        gamma: The step of the subproblem; by default the current step.

    Example:
        >>> w, batches = rsto.StiefelParameter.random(5, 2), torch.randn(4, 10, 5).unbind()
        >>> def loss_fn(batch):
        ...     return -(batch @ w).square().mean()
        >>> full = rsto.full_pass(loss_fn, batches)
        >>> optimizer = rsto.RProxSPB([w], prox=rsto.L1(0.1), full_closure=full)
        >>> for batch in batches:
        ...     loss = optimizer.step(lambda: loss_fn(batch).backward())
    """

    _method_name = "RProxSPB"
    estimator = Spider()

    def __init__(
        self,
        params: ParamsT,
        lr: float | Literal["auto"] = "auto",
        *,
        prox: Penalty | None = None,
        period: int | None = None,
        full_closure: Closure | None = None,
        gamma: float | None = None,
        correction: float = 1.0,
        precondition: str | Rule | None = None,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        on_nonfinite: str = "raise",
        model: torch.nn.Module | None = None,
        **options: Any,
    ) -> None:
        defaults: dict[str, Any] = dict(precondition=precondition)
        defaults.update(lr=lr, auto_lr=False, prox=prox, gamma=gamma, correction=correction)
        defaults.update(weight_decay=weight_decay, max_grad_norm=max_grad_norm)
        defaults.update(period=period, full_closure=full_closure)
        super().__init__(params, defaults, on_nonfinite=on_nonfinite, model=model, **options)
