"""The callback for Lightning, under either of its package's names."""

import importlib
import importlib.util
import sys
from typing import Any

import torch

from rsto_torch._drift import is_constrained
from rsto_torch._shards.dtensor import is_sharded
from rsto_torch.callbacks._watch import Watch, constrained, restore
from rsto_torch.manifolds._validate import fault, on_manifold
from rsto_torch.nn._records import KEY, described, in_checkpoint

# In a checkpoint, the averages as they were before they were reprojected.
_AVERAGES = "rsto_averages"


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
def _reproject(module: torch.nn.Module, earlier: dict[Any, Any] | None = None) -> None:
    """Weights that are on their manifolds keep every bit. ``earlier`` gets the others' values."""
    for weight in module.parameters():
        if (point := _nearest(weight, weight)) is not None:
            if earlier is not None:
                earlier[weight] = weight.detach().to("cpu", copy=True)
            weight.copy_(point)


def _add_record(module: Any, state_dict: Any, prefix: str, metadata: dict[str, Any]) -> None:
    """A hook of ``state_dict``, since no callback sees a checkpoint that has weights only."""
    metadata[KEY] = described(module)


class _Averages(*_bases()):  # type: ignore[misc]
    """Comes before ``WeightAveraging``, and gives it back its average as that was."""

    def __init__(self) -> None:
        self.earlier: dict[Any, Any] = {}

    @torch.no_grad()
    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        while self.earlier:
            weight, values = self.earlier.popitem()
            weight.copy_(values)

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"].update(checkpoint.get(_AVERAGES, {}))


class LightningCallback(*_bases()):  # type: ignore[misc]
    """Looks after the constraints in Lightning's ``Trainer``.

    It records them in each checkpoint, and puts back those that the model was saved with. It
    reprojects the weights that a callback has averaged, before they are validated, saved or kept.
    With a ``TensorBoardLogger`` it attaches a `TensorBoardMonitor` to that run.

    Args:
        every: The number of steps from one of the monitor's logs to the next.
    """

    def __init__(self, every: int = 10) -> None:
        self._watch, self._averages = Watch(every), _Averages()

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        restore(pl_module, early=True)
        self._watch.names = set(constrained(pl_module))
        if _add_record not in pl_module._state_dict_hooks.values():
            pl_module.register_state_dict_post_hook(_add_record)
        # Come after any callback that puts its averages in the weights' place.
        savers = [each for each in trainer.callbacks if each in trainer.checkpoint_callbacks]
        others = [c for c in trainer.callbacks if c not in (self, self._averages, *savers)]
        trainer.callbacks = [self._averages, *others, self, *savers]

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        restore(pl_module, saved=in_checkpoint(checkpoint))

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._watch.begin(pl_module, trainer.optimizers)
        for logger in trainer.loggers:
            if hasattr(logger.experiment, "add_scalar") and hasattr(logger.experiment, "add_image"):
                self._watch.log(pl_module, trainer.optimizers, logger.experiment)

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        _reproject(pl_module)

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, index: int) -> None:
        self._watch.before_step()

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._watch.check(pl_module)

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        _reproject(pl_module, self._averages.earlier)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        saved, checkpoint[KEY] = checkpoint["state_dict"], described(pl_module)
        for name, weight in pl_module.named_parameters(remove_duplicate=False):
            if name in saved and (point := _nearest(saved[name], weight)) is not None:
                checkpoint.setdefault(_AVERAGES, {})[name], saved[name] = saved[name], point

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._watch.end()
        _reproject(pl_module)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._watch.end()
        self._averages.earlier.clear()
