"""The Riemannian SPIDER estimator, with and without normalised steps."""

import math
from typing import Any, Literal

import torch
from torch.optim.optimizer import ParamsT

from rsto_torch.optim._chunks.proposal import Proposal, joint
from rsto_torch.optim._groups.options import check
from rsto_torch.optim._refreshing import RefreshingOptimizer
from rsto_torch.optim._replay.closures import Closure
from rsto_torch.optim.estimators import Spider
from rsto_torch.optim.rules import Rule
from rsto_torch.prox import Penalty


class RSPIDER(RefreshingOptimizer):
    """R-SPIDER (Zhang, Zhang and Sra, "R-SPIDER: a fast Riemannian stochastic optimization
    algorithm with curvature independent rate"; normalised in Zhou, Yuan, Yan and Feng, "Faster
    first-order methods for stochastic non-convex optimization on Riemannian manifolds").

        v = the full gradient on a refresh, else g(x) - T(g(x_prev) - v), both g on one batch
        x = Retr(-lr * v)

    Other keywords are those of `RSVRG`.

    Args:
        params: Parameters, or groups of them.
        lr: The step size, or ``"auto"``.
        normalize: Make the tangent move, over all parameters together, of length ``lr``.
        epsilon: With ``normalize``, shorten the move to ``lr * |v| / (2 * epsilon)`` once that
            is less: Zhou et al.'s rule.
        restart_ratio: End a period once ``|v|`` is below this share of the full gradient's norm
            (R-SRG+). It costs a read from the device in each step.
        batch_scale: Sets `wanted_batch_size`, at the cost of such a read too.

    Example:
        >>> w, batches = rsto.StiefelParameter.random(5, 2), torch.randn(4, 10, 5).unbind()
        >>> def loss_fn(batch):
        ...     return -(batch @ w).square().mean()
        >>> optimizer = rsto.RSPIDER([w], full_closure=rsto.full_pass(loss_fn, batches))
        >>> for batch in batches:
        ...     loss = optimizer.step(lambda: loss_fn(batch).backward())
    """

    _method_name = "RSPIDER"
    estimator = Spider()

    def __init__(
        self,
        params: ParamsT,
        lr: float | Literal["auto"] = "auto",
        *,
        period: int | None = None,
        full_closure: Closure | None = None,
        normalize: bool = False,
        epsilon: float | None = None,
        restart_ratio: float | None = None,
        batch_scale: float | None = None,
        correction: float = 1.0,
        prox: Penalty | None = None,
        gamma: float | None = None,
        precondition: str | Rule | None = None,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        on_nonfinite: str = "raise",
        model: torch.nn.Module | None = None,
        **options: Any,
    ) -> None:
        defaults: dict[str, Any] = dict(precondition=precondition)
        defaults.update(lr=lr, auto_lr=False, normalize=normalize, epsilon=epsilon, prox=prox)
        defaults.update(gamma=gamma, correction=correction)
        defaults.update(weight_decay=weight_decay, max_grad_norm=max_grad_norm)
        defaults.update(restart_ratio=restart_ratio, batch_scale=batch_scale)
        defaults.update(period=period, full_closure=full_closure)
        super().__init__(params, defaults, on_nonfinite=on_nonfinite, model=model, **options)
        self._progress.update(restart_ratio=restart_ratio, batch_scale=batch_scale)

    def _new_progress(self) -> dict[str, Any]:
        return {**super()._new_progress(), "full_norm": 0.0, "squared_move": 0.0}

    @property
    def batch_scale(self) -> float | None:
        """The batch size for a last move of length 1: period·L² / (2ε²) in Zhang et al."""
        return self._progress["batch_scale"]

    @batch_scale.setter
    def batch_scale(self, batch_scale: float | None) -> None:
        check(batch_scale=batch_scale)
        self._progress["batch_scale"] = batch_scale

    @property
    def wanted_batch_size(self) -> int | None:
        """`batch_scale` times the squared length of the last tangent move, and at least 1."""
        if self.batch_scale is None:
            return None
        return max(1, math.ceil(self.batch_scale * self._progress["squared_move"]))

    @property
    def _reads_proposals(self) -> bool:
        return self.batch_scale is not None or self._progress["restart_ratio"] is not None

    def _advance(self, proposals: list[Proposal], refreshed: bool) -> dict[str, Any]:
        progress = super()._advance(proposals, refreshed)
        if self.batch_scale is not None:
            squared = joint(proposals, lambda p: p.scale**2 * p.space.dot(p.move, p.move))
            progress["squared_move"] = squared.item()
        if (ratio := self._progress["restart_ratio"]) is not None:
            squared = joint(proposals, lambda p: p.space.dot(*[p.state["estimate"]] * 2))
            norm = squared.sqrt().item()
            if refreshed:
                progress["full_norm"] = norm
            elif norm < ratio * self._progress["full_norm"]:
                progress["period_start"] = None
        return progress
