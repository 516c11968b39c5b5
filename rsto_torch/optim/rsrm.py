"""Riemannian stochastic recursive momentum."""

from typing import Any, Literal

import torch
from torch.optim.optimizer import ParamsT

from rsto_torch.manifolds._space import Geometry
from rsto_torch.optim._chunks.schema import Method
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._groups.options import check
from rsto_torch.optim._recipe.choices import Choices
from rsto_torch.optim._recipe.optimizer import NetworkOptimizer
from rsto_torch.optim._replay.closures import Closure
from rsto_torch.optim.estimators import Estimator, OnePassMomentum, RecursiveMomentum
from rsto_torch.optim.rules import Rule
from rsto_torch.prox import Penalty

_PLAIN = Estimator()


class RSRM(NetworkOptimizer):
    """RSRM (Han and Gao, "Riemannian stochastic recursive momentum method for non-convex
    optimization"). It reduces variance without ever taking a full gradient.

        d = g(x) + (1 - rho / t**rho_power) * T(d - g(x_prev)),    both gradients on one batch
        x = Retr(-lr / t**lr_power * d)

    t counts each parameter's own steps from 1. Other keywords are those of `RSVRG`.

    Args:
        params: Parameters, or groups of them.
        lr: The first step size, or ``"auto"``.
        rho: 1, with ``rho_power=0``, is RSGD; 0 is SARAH.
        lr_power: The decay of the step size.
        rho_power: The decay of rho; by default 2/3.
        full_closure: Optional. It gives the first estimate (the paper's large first batch).
        correction: The weight of g(x) - T g(x_prev): 1 is the paper's and the default, and 0
            plain momentum.
        one_pass: Use the last batch's gradient as g(x_prev), so that no closure is needed. This
            is an approximation without the paper's guarantee. Unless ``correction`` is given, it
            changes two defaults: ``correction=0.1`` and ``rho_power=0``.

    Example:
        >>> w = rsto.StiefelParameter.random(5, 2)
        >>> optimizer = rsto.RSRM([w], lr=0.1)
        >>> loss = optimizer.step(lambda: w.sum().backward())
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Literal["auto"] = "auto",
        *,
        rho: float = 0.1,
        lr_power: float = 1 / 3,
        rho_power: float | None = None,
        full_closure: Closure | None = None,
        correction: float | None = None,
        one_pass: bool = False,
        prox: Penalty | None = None,
        gamma: float | None = None,
        precondition: str | Rule | None = None,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        on_nonfinite: str = "raise",
        model: torch.nn.Module | None = None,
        **options: Any,
    ) -> None:
        check(one_pass=one_pass)
        self._method_name = "RSRM(one_pass=True)" if one_pass else "RSRM"
        self.estimator = OnePassMomentum() if one_pass else RecursiveMomentum()
        # In one pass a whole correction cancels the old gradients, which leaves RSGD. And a part
        # of one cannot keep an ever longer memory up to date.
        partial = one_pass and correction is None
        correction = (0.1 if partial else 1.0) if correction is None else correction
        rho_power = (0.0 if partial else 2 / 3) if rho_power is None else rho_power
        defaults: dict[str, Any] = dict(precondition=precondition)
        defaults.update(lr=lr, auto_lr=False, rho=rho, lr_power=lr_power, rho_power=rho_power)
        defaults.update(correction=correction, prox=prox, gamma=gamma)
        defaults.update(one_pass=one_pass, full_closure=full_closure)
        defaults.update(weight_decay=weight_decay, max_grad_norm=max_grad_norm)
        super().__init__(params, defaults, on_nonfinite=on_nonfinite, model=model, **options)

    @classmethod
    def _for_group(cls, name: str, chosen: Choices, options: dict[str, Any]) -> dict[str, Any]:
        found = super()._for_group(name, chosen, options)
        found.update(lr_power=0.0, rho_power=0.0, correction=chosen.correction)
        if options.get("one_pass") and name != "muon":
            return {**found, "rho": 1.0}  # Adam itself, which torch's kernel steps in place
        return {**found, "rho": round(1 - chosen.momentum, 6), "betas": (0.0, chosen.betas[1])}

    def _method(self, geometry: Geometry, group: dict[str, Any]) -> Method:
        estimator, rule = super()._method(geometry, group)
        forgets = group["rho"] == 1 and not group["rho_power"] and not estimator.paired
        return Method(_PLAIN if forgets and type(estimator) is OnePassMomentum else estimator, rule)

    def _check_group(self, group: dict[str, Any]) -> None:
        if not self.estimator.paired and self.full_closure is not None:
            raise ValueError(
                "one_pass=True takes one gradient a step, so it has no use for a full_closure. "
                "Leave out one of them."
            )

    def _step_size(self, geometry: Geometry, count: Any, group: dict[str, Any]) -> Any:
        size = super()._step_size(geometry, count, group)
        return size / (count + 1) ** group["lr_power"] if group["lr_power"] else size

    def _refresh(self, plan: Plan, full_closure: Closure | None) -> Closure | None:
        if not self.estimator.paired:
            return super()._refresh(plan, full_closure)
        if self._clock > 0:
            return None
        return self.full_closure if full_closure is None else full_closure
