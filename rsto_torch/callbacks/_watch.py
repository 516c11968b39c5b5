"""What both callbacks do: look after a model's constraints, and attach the monitor."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch

from rsto_torch._drift import is_constrained
from rsto_torch._geoopt import geoopt
from rsto_torch.monitor import TensorBoardMonitor
from rsto_torch.monitor._monitor import check_options
from rsto_torch.nn import _records, constrain
from rsto_torch.nn._names import Weights
from rsto_torch.optim import RiemannianOptimizer

# The groups in which a network's recipe puts plain weights, with steps that suit no others.
_PLAIN_GROUPS = ("matrices", "vectors")


def constrained(model: torch.nn.Module) -> dict[str, Any]:
    """The constrained weights, by their names without any wrapper's."""
    weights = Weights(model)
    return {weights.bare[name]: p for name, p in weights.parameters.items() if is_constrained(p)}


def _innermost(optimizer: Any) -> Any:
    """Without the wrappers of Lightning, accelerate and ``ZeroRedundancyOptimizer``."""
    inner = getattr(optimizer, "optimizer", None) or getattr(optimizer, "optim", None)
    return optimizer if inner is None else _innermost(inner)


def ours(optimizers: Iterable[Any]) -> list[RiemannianOptimizer]:
    """Those of these optimizers that are this package's, without their wrappers."""
    return [
        inner for inner in map(_innermost, optimizers) if isinstance(inner, RiemannianOptimizer)
    ]


def restore(
    model: torch.nn.Module,
    optimizers: Iterable[Any] = (),
    saved: _records.Record | None = None,
    *,
    early: bool = False,
) -> None:
    """Put back the constraints that the model was loaded with, or those of a checkpoint.

    No weight moves by more than rounding. If a trainable one would, this raises, unless it is so
    ``early`` that a checkpoint may yet bring other values.
    """
    due, optimizers = [], ours(optimizers)
    for each in _records.missing(model, saved):
        if saved is None and not each.was_loaded:
            continue
        if each.fits():
            due.append(each)
        elif each.weight.requires_grad:
            if early:
                return
            _records.requests([each])  # it explains a manifold of the user's
            raise ValueError(
                f"{each.full!r} was saved with a constraint ({each.description['manifold']}), but "
                "its values are no longer on that manifold. Before building the optimizer, call "
                "rsto.constrain(model) to move it there, or rsto.constrain(model, {}) to train "
                "without the recorded constraints."
            )
    names = {each.weight: each.full for each in due}
    for group in (group for optimizer in optimizers for group in optimizer.param_groups):
        late = [names[p] for p in group["params"] if p in names]
        if late and group.get("name") in _PLAIN_GROUPS:
            raise ValueError(
                f"{late[0]!r} was saved with a constraint, but the optimizer was built before that "
                "was put back, and has chosen the steps of a plain weight. Call "
                "rsto.constrain(model) before building the optimizer."
            )
    for host, described in _records.requests(due):
        constrain(host, described)
    for optimizer in optimizers:
        for weight in names:
            if not optimizer.state.get(weight):  # there is no state to start afresh, and warn of
                optimizer._plan.geometries.pop(weight, None)


class Watch:
    """One callback's monitor, and the constraints that it has seen."""

    def __init__(self, every: int) -> None:
        check_options(every, 0.0)
        self.names: set[str] = set()
        self._every = every
        self._monitor: TensorBoardMonitor | None = None
        self._loose: dict[str, Any] = {}
        self._steps = 0

    def begin(self, model: torch.nn.Module, optimizers: list[Any]) -> None:
        """Put back what is recorded, and find the weights that no Riemannian optimizer holds."""
        self.end()
        restore(model, optimizers)
        kept = set[int]()
        for optimizer in optimizers:
            if isinstance(
                _innermost(optimizer), RiemannianOptimizer | geoopt.optim.mixin.OptimMixin
            ):
                kept.update(id(p) for group in optimizer.param_groups for p in group["params"])
        weights = self.check(model).items()
        self._loose = {name: p for name, p in weights if p.requires_grad and id(p) not in kept}

    def log(self, model: torch.nn.Module, optimizers: list[Any], writer: Any) -> None:
        """Attach the monitor to the trainer's own writer. Readers lose events with two in a run."""
        if writer is not None and self._monitor is None and (found := ours(optimizers)):
            self._monitor = TensorBoardMonitor(found[0], writer, self._every)
            self._monitor._name_after(model)

    def before_step(self) -> None:
        """Refuse to go on if weights drift, as under an optimizer that steps copies of them."""
        self._steps += 1
        if self._steps > 1 and self._steps.bit_count() == 1:  # drift adds up, so look ever less
            for name, weight in self._loose.items():
                if is_constrained(weight) and not _records.is_near(weight, weight.manifold):
                    raise RuntimeError(
                        f"{name!r} has left the {weight.manifold}, and is in no optimizer of "
                        "rsto_torch. Give the trainer one that holds the weight itself, such as "
                        "rsto.RiemannianMuon."
                    )

    def check(self, model: torch.nn.Module) -> dict[str, Any]:
        """The constrained weights. Warns of each one that was seen before, and no longer is."""
        weights = constrained(model)
        if lost := sorted(self.names - weights.keys()):
            warnings.warn(
                f"{len(lost)} weight(s), such as {lost[0]!r}, were constrained and no longer are: "
                "plain weights have been put in their places. If that is not meant, call "
                "rsto.constrain on them again, and then build the optimizer.",
                stacklevel=2,
            )
        self.names = set(weights)
        return weights

    def end(self) -> None:
        """Detach the monitor."""
        monitor, self._monitor, self._loose, self._steps = self._monitor, None, {}, 0
        if monitor is not None:
            monitor.close()
