"""The callback for Lightning, under either of its package's names."""

import importlib
import importlib.util
import sys
from typing import Any

from rsto_torch.callbacks._watch import Watch, constrained


def _bases() -> list[Any]:
    """The callback class of each package that is in use, or else of the one that is installed."""
    names = [name for name in ("lightning.pytorch", "pytorch_lightning") if name in sys.modules]
    other = "lightning.pytorch" if importlib.util.find_spec("lightning") else "pytorch_lightning"
    return [importlib.import_module(name).Callback for name in names or [other]]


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

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        loggers = [each for each in trainer.loggers if hasattr(each.experiment, "add_scalar")]
        writer = loggers[0].log_dir if loggers and hasattr(loggers[0], "log_dir") else None
        self._watch.begin(pl_module, trainer.optimizers, writer)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._watch.check(pl_module)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._watch.end()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._watch.end()
