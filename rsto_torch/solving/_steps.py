"""The optimizer that `solve` picks or is given, and one period of its steps."""

import itertools
import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch.optim import RSVRG, RiemannianOptimizer, RProxSPB
from rsto_torch.optim._groups.checks import Group, geometry_in
from rsto_torch.optim._refreshing import RefreshingOptimizer
from rsto_torch.solving._objective import BudgetSpent, Evaluation, Objective


def check_given(optimizer: Any, objective: Objective) -> None:
    """Refuse an optimizer that would solve something else."""
    if isinstance(optimizer, type) and issubclass(optimizer, RiemannianOptimizer):
        return
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(
            f"optimizer={optimizer!r} must be an optimizer of the problem's parameters, or one of "
            "this library's classes, such as rsto.RSPIDER."
        )
    groups = {id(p): group for group in optimizer.param_groups for p in group["params"]}
    for parameter in objective.params:
        if (group := groups.get(id(parameter))) is None:
            raise ValueError("The optimizer lacks a parameter. Build it on problem.parameters().")
        if group.get("weight_decay") or group.get("maximize") or group.get("manifold"):
            raise ValueError(
                "solve minimises the problem as it stands, so the optimizer's groups can have no "
                "weight_decay, maximize or manifold. Put those into the problem."
            )
        if group.get("prox") is not (objective.penalty if parameter in objective.covered else None):
            raise ValueError(
                "The optimizer's prox must be problem.penalty on the parameters which that "
                "covers, and None on all others."
            )


class Steps:
    """Takes the steps from one full gradient to the next."""

    def __init__(self, objective: Objective, given: Any) -> None:
        self._objective, self._given, self._batches = objective, given, objective.data.drawn()
        self._damping = 1.0
        self._optimizer: Any = given if isinstance(given, torch.optim.Optimizer) else None
        data = objective.data
        usual = -(-data.samples // data.batch_size)
        self.period: int = getattr(self._optimizer, "period", None) or usual

    @property
    def is_ours(self) -> bool:
        """Whether the optimizer is built here, and so can be built again."""
        return not isinstance(self._given, torch.optim.Optimizer)

    def restart(self) -> None:
        """Begin anew with shorter steps, since these have gone wrong."""
        self._optimizer, self._damping = None, self._damping / 2

    def _groups(self) -> list[Group]:
        """Each kind of parameter gets a step of its own, since it may have other units."""
        objective = self._objective
        groups: dict[tuple[str, bool], Group] = {}
        for parameter in objective.params:
            kind = geometry_in({}, parameter).space.kind, parameter in objective.covered
            group = groups.setdefault(kind, {"params": [], "lr": self._damping, "auto_lr": True})
            group["params"].append(parameter)
            group["manifold"] = None  # plain weights are meant
            if kind[1]:
                group["prox"] = objective.penalty
        return list(groups.values())

    def _build(self) -> Any:
        kind: Any = self._given or (RProxSPB if self._objective.covered else RSVRG)
        options: Group = {"period": self.period} if issubclass(kind, RefreshingOptimizer) else {}
        try:
            return kind(self._groups(), "auto", model=self._objective.problem, **options)
        except ValueError as error:
            if self._given is None:
                raise
            raise ValueError(f"{error} Build the optimizer yourself, with an lr.") from error

    def period_from(self, here: Evaluation) -> Evaluation | None:
        """Take a period's steps, or as many as the budget allows. Returns None if they fail."""
        objective, data = self._objective, self._objective.data
        left = (objective.budget - objective.passes - 1) * data.samples / data.batch_size
        if (count := int(min(self.period, (left - 1) / 2))) < 1:
            raise BudgetSpent
        try:
            objective.write(here.values)
            self._take(count, here.loss, here.gradients)
            here = objective.evaluate(objective.read())
        except (FloatingPointError, torch.linalg.LinAlgError):
            return None
        return here if here.is_finite else None

    def _take(self, count: int, loss: float, gradients: list[Tensor]) -> None:
        """Step from a point whose full loss and gradients are these."""
        objective, fresh = self._objective, self._optimizer is None
        optimizer = self._optimizer = self._optimizer or self._build()
        options: dict[str, Any] = {}

        def refresh() -> float:
            if optimizer.steps != start:  # a parameter has thawed, say
                return refreshed(*objective.evaluate(objective.read())[1:])
            return refreshed(loss, gradients)

        def refreshed(value: float, found: list[Tensor]) -> float:
            for parameter, gradient in zip(objective.params, found, strict=True):
                parameter.grad = gradient.to(parameter.data, copy=True)
            return value

        if isinstance(optimizer, RefreshingOptimizer):
            optimizer.request_refresh()
            options, start = {"full_closure": refresh}, optimizer.steps
        usual = self._shorten_first_step(loss, gradients) if fresh else []
        with warnings.catch_warnings():
            if self.is_ours:  # at the limit of rounding, which the result reports
                warnings.filterwarnings("ignore", 'lr="auto" cannot measure')
            for batch, size in itertools.islice(self._batches, count):
                optimizer.zero_grad()
                optimizer.step(partial(objective.backward, batch, size), **options)
                while usual:
                    group, group["lr"] = usual.pop()

    def _shorten_first_step(
        self, loss: float, gradients: list[Tensor]
    ) -> list[tuple[Group, float]]:
        """From zero, ``lr="auto"`` probes by a fixed length. Give it the problem's own instead."""
        slopes = {id(p): g for p, g in zip(self._objective.params, gradients, strict=True)}
        usual = []
        for group in self._optimizer.param_groups:
            if group["auto_lr"] and not any(p.any() for p in group["params"]):
                slope = max(float(slopes[id(p)].abs().max()) for p in group["params"])
                usual.append((group, group["lr"]))
                group["lr"] *= abs(loss) / slope if slope and loss else 1.0
        return usual
