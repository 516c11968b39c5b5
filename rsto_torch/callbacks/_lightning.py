"""The callback for Lightning, under either of its package's names."""

import importlib
import importlib.util
import sys
from typing import Any

import torch

from rsto_torch._drift import is_constrained
from rsto_torch._shards.dtensor import is_sharded
from rsto_torch.callbacks._watch import Watch, constrained
from rsto_torch.manifolds._validate import fault, on_manifold


def _bases() -> list[Any]:
    """The callback class of each package that is in use, or else of the one that is installed."""
    packages: list[str] = ["lightning.pytorch", "pytorch_lightning"]
    names = [name for name in packages if name in sys.modules]
    other = "lightning.pytorch" if importlib.util.find_spec("lightning") else "pytorch_lightning"
    return [importlib.import_module(name).Callback for name in names or [other]]


def _nearest(values: torch.Tensor, weight: Any) -> torch.Tensor | None:
    """The nearest point, if these values of a weight are finite and off its manifold."""
    if is_constrained(weight) and not is_sharded(weight) and fault(values, weight.manifold):
        return on_manifold(values, weight.manifold, True) if values.isfinite().all() else None
    return None


@torch.no_grad()
def _reproject(module: torch.nn.Module) -> None:
    """Weights that are on their manifolds keep every bit."""
    for weight in module.parameters():
        if (point := _nearest(weight, weight)) is not None:
            weight.copy_(point)


class LightningCallback(*_bases()):  # type: ignore[misc]
    """Looks after the constraints in Lightning's ``Trainer``.

    It warns if a constraint has vanished, or if no optimizer of ours keeps it. It reprojects the
    weights that a callback has averaged, before they are validated, saved or kept. With a
    ``TensorBoardLogger`` it attaches a `TensorBoardMonitor` to that run.

    Args:
        every: The number of steps from one of the monitor's logs to the next.
    """

    def __init__(self, every: int = 10) -> None:
        self._watch = Watch(every)

    def state_dict(self) -> dict[str, Any]:
        return {"constrained": sorted(self._watch.names)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._watch.names.update(state_dict["constrained"])

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._watch.names = set(constrained(pl_module))
        # Come after any callback that puts its averages in the weights' place.
        savers = [each for each in trainer.callbacks if each in trainer.checkpoint_callbacks]
        others = [each for each in trainer.callbacks if each not in (self, *savers)]
        trainer.callbacks = [*others, self, *savers]

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        loggers = [each for each in trainer.loggers if hasattr(each.experiment, "add_scalar")]
        writer = loggers[0].log_dir if loggers and hasattr(loggers[0], "log_dir") else None
        self._watch.begin(pl_module, trainer.optimizers, writer)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._watch.check(pl_module)

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        _reproject(pl_module)

    on_train_epoch_start = on_validation_epoch_start

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["state_dict"]
        for name, weight in pl_module.named_parameters(remove_duplicate=False):
            if name in saved and (point := _nearest(saved[name], weight)) is not None:
                saved[name] = point

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._watch.end()
        _reproject(pl_module)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._watch.end()
