"""Riemannian adaptive stochastic gradients on matrix manifolds."""

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from rsto_torch.manifolds._space import Geometry
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim.base import RiemannianOptimizer


class RASA(RiemannianOptimizer):
    """RASA (Kasai, Jawanpuria and Mishra, "Riemannian adaptive stochastic gradient algorithms on
    matrix manifolds").

        l = beta * l + (1 - beta) * diag(G Gᵀ) / columns,    c likewise from diag(Gᵀ G) / rows
        x = Retr(-lr * Project(Diag(max l + eps)^(-1/4) G Diag(max c + eps)^(-1/4)))

    The paper's lr / sqrt(t) is a scheduler's job. Other keywords are those of `RSGD`.

    Args:
        params: Parameters, or groups of them.
        lr: The step size.
        beta: The decay of l and c.
        sides: ``"L"`` (rows), ``"R"`` (columns) or ``"LR"``.
        eps: Keeps the divisors from zero.

    Example:
        >>> w = rsto.StiefelParameter.random(5, 2)
        >>> optimizer = rsto.RASA([w], lr=0.01)
        >>> w.sum().backward()
        >>> optimizer.step()
    """

    _method_name, _takes_any_rule = "RASA", False

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        beta: float = 0.99,
        sides: str = "LR",
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        on_nonfinite: str = "raise",
        model: torch.nn.Module | None = None,
        **options: Any,
    ) -> None:
        defaults: dict[str, Any] = dict(lr=lr, precondition="rasa", beta=beta, sides=sides, eps=eps)
        defaults.update(weight_decay=weight_decay, max_grad_norm=max_grad_norm)
        super().__init__(params, defaults, on_nonfinite=on_nonfinite, model=model, **options)

    def _method(self, geometry: Geometry, group: dict[str, Any]) -> Method:
        usual = self.rule and group["precondition"] == "rasa"  # which the caller has not chosen
        return super()._method(geometry, {} if usual else group)
