"""Riemannian stochastic gradient descent."""

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from rsto_torch.optim.base import RiemannianOptimizer
from rsto_torch.optim.estimators import Momentum
from rsto_torch.optim.rules import Rule


class RSGD(RiemannianOptimizer):
    """Riemannian SGD (Bonnabel, "Stochastic gradient descent on Riemannian manifolds").

        m = momentum * T(m) + (1 - dampening) * g(x),    x = Retr(-lr * m)

    The first step has m = g. It needs no closure: ``loss.backward(); optimizer.step()``.

    Args:
        params: Parameters, or groups of them.
        lr: The step size.
        momentum: The weight of the last direction.
        dampening: As in torch. ``momentum=dampening=0.999`` is cSGD-M.
        nesterov: Move along ``g + momentum * m``.
        precondition: None, ``"adam"``, ``"rasa"`` or ``"orthogonal"``.
        stabilize: Project on geoopt's manifolds every so many steps. Ours have no drift.
        weight_decay: Adds ``weight_decay * x`` to the Euclidean gradient.
        max_grad_norm: Clips the joint norm of the estimate, here m.
        on_nonfinite: ``"raise"``, ``"skip"`` or ``"ignore"``.
        model: Gives parameters their names, and has its buffers restored after a failed step.
        **options: torch's ``maximize``, ``decoupled_weight_decay``, ``foreach``, ``fused`` and
            ``capturable``. The preconditioner's: ``betas``, ``eps`` and ``bias_correction``
            for ``"adam"``; ``beta``, ``sides`` and ``eps`` for ``"rasa"``.

    Example:
        >>> w = rsto.StiefelParameter.random(5, 2)
        >>> optimizer = rsto.RSGD([w], lr=0.1, momentum=0.9)
        >>> w.sum().backward()
        >>> optimizer.step()
    """

    _method_name = "RSGD"
    _imports = "SGD"
    estimator = Momentum()

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        momentum: float = 0.0,
        dampening: float = 0.0,
        weight_decay: float = 0.0,
        nesterov: bool = False,
        stabilize: int | None = None,
        *,
        precondition: str | Rule | None = None,
        max_grad_norm: float | None = None,
        on_nonfinite: str = "raise",
        model: torch.nn.Module | None = None,
        **options: Any,
    ) -> None:
        defaults: dict[str, Any] = dict(precondition=precondition)
        defaults.update(lr=lr, momentum=momentum, dampening=dampening, nesterov=nesterov)
        defaults.update(stabilize=stabilize, weight_decay=weight_decay, max_grad_norm=max_grad_norm)
        super().__init__(params, defaults, on_nonfinite=on_nonfinite, model=model, **options)


#: `RSGD` under geoopt's name.
RiemannianSGD = RSGD
