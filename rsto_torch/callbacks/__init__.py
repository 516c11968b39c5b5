"""Callbacks for Hugging Face's ``Trainer`` and for Lightning. Each imports its own library."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rsto_torch.callbacks._lightning import LightningCallback
    from rsto_torch.callbacks._trainer import TrainerCallback

__all__ = ["LightningCallback", "TrainerCallback"]

_MODULES = {"LightningCallback": "_lightning", "TrainerCallback": "_trainer"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
