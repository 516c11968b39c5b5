"""The callback for Hugging Face's ``Trainer``."""

import functools
import json
import sys
from pathlib import Path
from typing import Any

import transformers
from transformers.integrations import TensorBoardCallback

from rsto_torch.callbacks._arguments import check_arguments
from rsto_torch.callbacks._watch import Watch, constrained, ours, restore
from rsto_torch.nn._records import FILE, KEY, described, in_folder


class TrainerCallback(transformers.TrainerCallback):
    """Looks after the constraints in a ``Trainer``.

    It puts back those that the model, or a checkpoint to resume from, was saved with, and writes
    ``constraints.json`` into each checkpoint folder. It refuses a ``learning_rate`` or an option
    of Adam's that our optimizer would never see, and a ``total_steps`` that is not the trainer's.
    With ``report_to="tensorboard"`` it attaches a `TensorBoardMonitor` to that run.

    Args:
        every: The number of steps from one of the monitor's logs to the next.
    """

    def __init__(self, every: int = 10) -> None:
        self._watch = Watch(every)

    def on_init_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        restore(given["model"], [given["optimizer"]], early=True)
        self._watch.names = set(constrained(given["model"]))
        if hasattr(trainer := _trainer(), "_load_from_checkpoint"):
            # No event comes between loading the weights and loading the optimizer's state.
            trainer._load_from_checkpoint = functools.partial(_resume, trainer)

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        _, keywords = getattr(_trainer(), "optimizer_cls_and_kwargs", None) or (None, {})
        for optimizer in ours([given["optimizer"]]):
            check_arguments(args, state.max_steps, optimizer, keywords)
        self._watch.begin(given["model"], [given["optimizer"]])

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        # By now the writer is open, also if its callback comes after this one.
        for callback in getattr(getattr(_trainer(), "callback_handler", None), "callbacks", ()):
            if isinstance(callback, TensorBoardCallback):
                self._watch.log(given["model"], [given["optimizer"]], callback.tb_writer)

    def on_step_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._watch.before_step()

    def on_push_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        # A checkpoint is pushed before on_save.
        folder = Path(args.output_dir) / f"checkpoint-{state.global_step}"
        if args.should_save and folder.is_dir():
            saved = {k: v for k, v in described(given["model"]).items() if "manifold" in v}
            (folder / FILE).write_text(json.dumps(saved, indent=1), "utf-8")

    def on_save(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._watch.check(given["model"])
        self.on_push_begin(args, state, control, **given)

    def on_log(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        if "train_runtime" in given["logs"]:  # the last log, after which the writer is closed
            self._watch.end()

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._watch.end()
        self._watch.check(given["model"])


def _trainer() -> Any:
    """The trainer that is calling, which a callback is not told."""
    frame: Any = sys._getframe(1)
    while frame is not None and not isinstance(frame.f_locals.get("self"), transformers.Trainer):
        frame = frame.f_back
    return frame and frame.f_locals["self"]


def _resume(trainer: Any, folder: str, *args: Any, **kwargs: Any) -> None:
    """Load a checkpoint's weights, and give them the geometry that its optimizer's state needs."""
    type(trainer)._load_from_checkpoint(trainer, folder, *args, **kwargs)
    saved = in_folder(folder) or (in_folder(folder, "config.json") or {}).get(KEY)
    restore(trainer.model, [trainer.optimizer], saved)
