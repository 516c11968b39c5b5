"""The schedule of the methods that take a full gradient every ``period`` steps."""

from typing import Any

from torch.optim.optimizer import ParamsT

from rsto_torch.optim._chunks.proposal import Proposal
from rsto_torch.optim._engine.plan import Plan
from rsto_torch.optim._groups.options import check
from rsto_torch.optim._recipe.choices import Choices
from rsto_torch.optim._recipe.optimizer import NetworkOptimizer
from rsto_torch.optim._replay.closures import Closure


class RefreshingOptimizer(NetworkOptimizer):
    """Refreshes on steps 1, 1 + period, ..., and whenever a parameter joins or thaws."""

    # On a network the whole correction adds more noise than it removes, the more so if it recurs.
    _network_correction = 0.2

    def __init__(self, params: ParamsT, defaults: dict[str, Any], **options: Any) -> None:
        super().__init__(params, defaults, **options)
        self.period = defaults["period"]
        if self.full_closure is not None:
            self.period = self._period_for(self.full_closure)

    @classmethod
    def _for_group(cls, name: str, chosen: Choices, options: dict[str, Any]) -> dict[str, Any]:
        return {**super()._for_group(name, chosen, options), "correction": cls._network_correction}

    def _new_progress(self) -> dict[str, Any]:
        # period_start is the number of steps before the present period; None asks for a new one.
        return {**super()._new_progress(), "period_start": None, "warming_up": False}

    @property
    def period(self) -> int | None:
        """The number of steps from one refresh to the next. It may be changed between steps."""
        return self._progress["period"]

    @period.setter
    def period(self, period: int | None) -> None:
        check(period=period)
        self._progress["period"] = period

    def request_refresh(self) -> None:
        """Make the next step a refresh, and the start of a new period."""
        self._progress["period_start"] = None

    def _period_for(self, full_closure: Closure | None) -> int:
        period = self.period or getattr(full_closure, "period", None)
        if period is None:
            raise ValueError(
                f"{type(self).__name__} needs a period, the number of steps between full "
                "gradients: pass period=len(loader). It is found by itself only for "
                "full_closure=rsto.full_pass(loss_fn, loader) with a loader that has a length."
            )
        return period

    def _period_is_over(self) -> bool:
        start = self._progress["period_start"]
        return start is None or self._clock - start >= (self.period or 0)

    def _refresh(self, plan: Plan, full_closure: Closure | None) -> Closure | None:
        if full_closure is None:
            full_closure = self.full_closure
        else:
            check(full_closure=full_closure)
        if self.period is None and (full_closure is not None or self._progress["warming_up"]):
            self.period = self._period_for(full_closure)
        unanchored = any(s.stack.trainable and "reference" not in s.columns for s in plan.stores)
        if not (self._period_is_over() or (unanchored and not self._progress["warming_up"])):
            return None
        if full_closure is None:
            raise ValueError(
                f"Step {self._clock + 1} of {type(self).__name__} takes the full gradient, so it "
                "needs a full_closure. Pass full_closure=rsto.full_pass(loss_fn, loader) to the "
                "constructor or to step()."
            )
        return full_closure

    def _advance(self, proposals: list[Proposal], refreshed: bool) -> dict[str, Any]:
        progress = super()._advance(proposals, refreshed)
        if refreshed and self._period_is_over():
            progress.update(period_start=self._clock, warming_up=False)
        return progress
