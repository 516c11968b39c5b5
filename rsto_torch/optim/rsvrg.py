"""Riemannian stochastic variance-reduced gradient."""

import random
from typing import Any, Literal

import torch
from torch.optim.optimizer import ParamsT

from rsto_torch.optim._chunks.schema import Entries, Schema
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._groups.options import check
from rsto_torch.optim._refreshing import RefreshingOptimizer
from rsto_torch.optim._replay.closures import Closure
from rsto_torch.optim.estimators import SVRG
from rsto_torch.optim.rules import Rule
from rsto_torch.prox import Penalty


class RSVRG(RefreshingOptimizer):
    """R-SVRG (Sato, Kasai and Mishra, "Riemannian stochastic variance reduced gradient with
    retraction and vector transport").

        xi = g(x) - T(g(snapshot) - full gradient at the snapshot),    both g on one batch
        x = Retr(-lr * xi)

    Other keywords are those of `RSGD`.

    Args:
        params: Parameters, or groups of them.
        lr: The step size, or ``"auto"``.
        period: The steps between snapshots; by default the length of `full_pass`'s loader.
        full_closure: A closure over all data, or a large batch. See `full_pass`.
        correction: The weight of the transported term: 1 is the paper's, 0 is RSGD.
        snapshot: Where a period starts: at the ``"last"`` iterate (the paper's option II), or at
            a ``"random"`` one or the ``"centroid"`` of the last period's (option I). The centroid
            keeps every iterate of the period in memory.
        seed: Seeds the choice of ``snapshot="random"``, alike on every rank.
        sgd_first_period: Run the first period as RSGD (R-SVRG+). It needs a number as ``lr``.
        prox: A penalty, as in `RProxSGD`.
        gamma: The step of the penalty's subproblem; by default the current step.
        model: Has its buffers, and other optimizers' gradients, changed by one call a step only.

    Example:
        >>> w, batches = rsto.StiefelParameter.random(5, 2), torch.randn(4, 10, 5).unbind()
        >>> def loss_fn(batch):
        ...     return -(batch @ w).square().mean()
        >>> optimizer = rsto.RSVRG([w], full_closure=rsto.full_pass(loss_fn, batches))
        >>> for batch in batches:
        ...     loss = optimizer.step(lambda: loss_fn(batch).backward())
    """

    estimator: SVRG
    _network_correction = 0.5

    def __init__(
        self,
        params: ParamsT,
        lr: float | Literal["auto"] = "auto",
        *,
        period: int | None = None,
        full_closure: Closure | None = None,
        correction: float = 1.0,
        snapshot: str = "last",
        seed: int = 0,
        sgd_first_period: bool = False,
        prox: Penalty | None = None,
        gamma: float | None = None,
        precondition: str | Rule | None = None,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        on_nonfinite: str = "raise",
        model: torch.nn.Module | None = None,
        **options: Any,
    ) -> None:
        check(snapshot=snapshot)
        self._method_name = "RSVRG" if snapshot == "last" else f"RSVRG(snapshot={snapshot!r})"
        self.estimator = SVRG(snapshot)
        defaults: dict[str, Any] = dict(precondition=precondition)
        defaults.update(lr=lr, auto_lr=False, correction=correction, prox=prox, gamma=gamma)
        defaults.update(weight_decay=weight_decay, max_grad_norm=max_grad_norm)
        defaults.update(snapshot=snapshot, seed=seed, sgd_first_period=sgd_first_period)
        defaults.update(period=period, full_closure=full_closure)
        super().__init__(params, defaults, on_nonfinite=on_nonfinite, model=model, **options)
        self._progress["seed"] = seed

    def _new_progress(self) -> dict[str, Any]:
        warm_up = {"period_start": 0, "warming_up": True}
        return super()._new_progress() | (warm_up if self.defaults["sgd_first_period"] else {})

    def _check_group(self, group: dict[str, Any]) -> None:
        if self.defaults["sgd_first_period"] and group["auto_lr"]:
            raise ValueError(
                "sgd_first_period=True starts with one gradient a step, which cannot measure "
                "lr='auto'. Give a number as lr."
            )

    def _offered(self, parameter: torch.Tensor, schema: Schema) -> Entries:
        iterates = self.estimator.most_iterates(self.period or 1)
        return schema.entries() | dict.fromkeys(iterates, schema.form.full)

    def _refresh(self, plan: Plan, full_closure: Closure | None) -> Closure | None:
        refresh = super()._refresh(plan, full_closure)
        estimator = self.estimator
        if refresh is None and estimator.relocates:
            # This step starts at iterate number "position" of 1, ..., period.
            start = self._progress["period_start"]
            position = self._clock - start
            drawn = random.Random(f"{self._progress['seed']} {start}").randint(1, self.period or 1)
            estimator.keep = position == drawn if estimator.snapshot == "random" else position > 0
        return refresh
