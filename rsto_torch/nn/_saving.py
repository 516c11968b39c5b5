"""Get records into and out of files, where transformers, peft and Lightning offer no hook.

Without this, a model is saved with constraints that it no longer has, or is loaded without them.
So ``save_pretrained`` is wrapped once a weight has been constrained, and a global hook notices
``load_from_checkpoint``. None of those libraries is imported.
"""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch.nn import Module

from rsto_torch.nn._records import (
    KEY,
    MODEL,
    PEFT_MODEL,
    for_saving,
    imported,
    in_checkpoint,
    places,
)


def wrap_savers() -> None:
    """Wrap ``save_pretrained`` of the libraries that are in use, once."""
    _wrap(MODEL, _with_records)
    _wrap(PEFT_MODEL, _with_records)
    _wrap(("peft.config", "PeftConfigMixin"), _with_auto_mapping)


def _wrap(kind: tuple[str, str], wrapper: Callable[..., Any]) -> None:
    if (owner := imported(*kind)) and not hasattr(save := owner.save_pretrained, KEY):
        owner.save_pretrained = functools.wraps(save)(wrapper(save))
        setattr(owner.save_pretrained, KEY, True)


def _with_records(save: Callable[..., Any]) -> Callable[..., Any]:
    """Only here is it known which model a config is saved with, and what that one holds by now."""

    def save_pretrained(self: Module, *args: Any, **kwargs: Any) -> Any:
        with contextlib.ExitStack() as undo:
            for place in places(self):
                undo.callback(place.write, place.read())
                place.write(for_saving(place) or None)
            return save(self, *args, **kwargs)

    return save_pretrained


def _with_auto_mapping(save: Callable[..., Any]) -> Callable[..., Any]:
    """An adapter without a ``task_type`` is saved with a new ``auto_mapping``."""

    def save_pretrained(self: Any, *args: Any, **kwargs: Any) -> Any:
        if (new := kwargs.get("auto_mapping_dict")) and KEY in (self.auto_mapping or {}):
            kwargs["auto_mapping_dict"] = {**new, KEY: self.auto_mapping[KEY]}
        return save(self, *args, **kwargs)

    return save_pretrained


def _note_checkpoint(module: Module, name: str, new: Any) -> None:
    """``load_from_checkpoint`` calls no callback, so take the record while it builds the module."""
    if torch.compiler.is_compiling() or "_trainer" not in vars(module):
        return
    frame: Any = sys._getframe(1)
    while frame is not None and frame.f_code.co_name != "_load_state":
        frame = frame.f_back
    names = frame.f_locals if frame and "lightning" in frame.f_globals["__name__"] else {}
    if isinstance(module, names.get("cls", ())) and (saved := in_checkpoint(names["checkpoint"])):
        vars(module)[KEY] = saved


torch.nn.modules.module.register_module_module_registration_hook(_note_checkpoint)
torch.nn.modules.module.register_module_parameter_registration_hook(_note_checkpoint)
