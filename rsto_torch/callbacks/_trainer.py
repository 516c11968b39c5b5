"""The callback for Hugging Face's ``Trainer``."""

import json
import sys
from pathlib import Path
from typing import Any

import transformers
from transformers.integrations import TensorBoardCallback

from rsto_torch.callbacks._watch import Watch, constrained
from rsto_torch.nn import constraints

_FILE = "constraints.json"


class TrainerCallback(transformers.TrainerCallback):
    """Looks after the constraints in a ``Trainer``.

    It warns if a constraint has vanished, or if no optimizer of ours keeps it. It writes
    ``constraints.json`` into each checkpoint folder, for `constrain` to read.
    With ``report_to="tensorboard"`` it attaches a `TensorBoardMonitor` to that run.

    Args:
        every: The number of steps from one of the monitor's logs to the next.
    """

    def __init__(self, every: int = 10) -> None:
        self._watch = Watch(every)

    def on_init_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._watch.names = set(constrained(given["model"]))

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        if (file := _folder(args, state) / _FILE).is_file() and state.global_step:  # a resume
            self._watch.names.update(json.loads(file.read_text("utf-8")))
        self._watch.begin(given["model"], [given["optimizer"]], _log_folder())

    def on_save(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._watch.check(given["model"])
        described = constraints(given["model"])  # on every rank, since it reshards
        if args.should_save and (folder := _folder(args, state)).is_dir():
            (folder / _FILE).write_text(json.dumps(described, indent=1), "utf-8")

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._watch.end()
        self._watch.check(given["model"])


def _folder(args: Any, state: Any) -> Path:
    return Path(args.output_dir) / f"checkpoint-{state.global_step}"


def _log_folder() -> str | None:
    """That of the trainer's own writer, which only the caller of a callback knows."""
    frame: Any = sys._getframe(1)
    while frame is not None and not hasattr(frame.f_locals.get("self"), "callbacks"):
        frame = frame.f_back
    for callback in frame.f_locals["self"].callbacks if frame else ():
        if isinstance(callback, TensorBoardCallback) and callback.tb_writer is not None:
            return callback.tb_writer.get_logdir()
    return None
