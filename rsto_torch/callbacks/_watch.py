"""What both callbacks do: look after a model's constraints, and attach the monitor."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch

from rsto_torch._drift import is_constrained
from rsto_torch._geoopt import geoopt
from rsto_torch.monitor import TensorBoardMonitor
from rsto_torch.monitor._monitor import check_options
from rsto_torch.nn._names import Weights
from rsto_torch.optim import RiemannianOptimizer


def constrained(model: torch.nn.Module) -> dict[str, Any]:
    """The constrained weights, by their names without any wrapper's."""
    weights = Weights(model)
    return {weights.bare[name]: p for name, p in weights.parameters.items() if is_constrained(p)}


def _innermost(optimizer: Any) -> Any:
    """Without the wrappers of Lightning, accelerate and ``ZeroRedundancyOptimizer``."""
    inner = getattr(optimizer, "optimizer", None) or getattr(optimizer, "optim", None)
    return optimizer if inner is None else _innermost(inner)


class Watch:
    """One callback's monitor, and the constraints that it has seen."""

    def __init__(self, every: int) -> None:
        check_options(every, 0.0)
        self.names: set[str] = set()
        self._every = every
        self._monitor: TensorBoardMonitor | None = None

    def begin(self, model: torch.nn.Module, optimizers: Iterable[Any], writer: Any) -> None:
        """Check the model and its optimizers, and log to this writer if there is one."""
        self.end()
        expected, weights, kept = bool(self.names), self.check(model), set[int]()
        for optimizer in optimizers:
            inner = _innermost(optimizer)
            if isinstance(inner, RiemannianOptimizer | geoopt.optim.mixin.OptimMixin):
                kept.update(id(p) for group in optimizer.param_groups for p in group["params"])
            if not isinstance(inner, RiemannianOptimizer):
                continue
            expected = expected or any(g.get("manifold") for g in inner.param_groups)
            if writer and self._monitor is None:
                self._monitor = TensorBoardMonitor(inner, writer, self._every)
                self._monitor._name_after(model)
        if loose := [name for name, p in weights.items() if p.requires_grad and id(p) not in kept]:
            warnings.warn(
                f"{len(loose)} constrained weight(s), such as {loose[0]!r}, are in no optimizer of "
                "rsto_torch, so nothing keeps them on their manifolds. Give the trainer one, such "
                "as rsto.RiemannianMuon.",
                stacklevel=2,
            )
        if not (weights or expected):
            warnings.warn(
                "The model has no constrained weight. from_pretrained and the like drop "
                "constraints: call rsto.constrain_hidden or rsto.constrain after them.",
                stacklevel=2,
            )

    def check(self, model: torch.nn.Module) -> dict[str, Any]:
        """The constrained weights. Warns of each one that was seen before, and no longer is."""
        weights = constrained(model)
        if lost := sorted(self.names - weights.keys()):
            warnings.warn(
                f"{len(lost)} weight(s), such as {lost[0]!r}, were constrained and no longer are. "
                "Something has replaced or loaded them as plain weights. Put the constraints back "
                "with rsto.constrain(model, saved), and build the optimizer again.",
                stacklevel=2,
            )
        self.names = set(weights)
        return weights

    def end(self) -> None:
        """Detach the monitor."""
        monitor, self._monitor = self._monitor, None
        if monitor is not None:
            monitor.close()
