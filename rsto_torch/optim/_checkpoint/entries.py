"""Check one parameter's saved entries against those that its method declares."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from rsto_torch.kernels.reference.sizes import KEYS as SIZE_KEYS
from rsto_torch.optim._chunks.parts import unnumbered
from rsto_torch.optim._chunks.schema import Entries, Schema


def check_entries(saved: Mapping[Any, Any], schema: Schema, declared: Entries, index: Any) -> None:
    """Raise ``ValueError`` if one has a wrong shape, or is missing beside others that need it."""
    if misfit := schema.misfit(saved) or _reshaped(saved, schema, declared):
        shape = schema.form.shape[: -1 if schema.form.as_real else None]
        raise ValueError(
            f"The saved {misfit!r} of parameter {index} has shape {tuple(saved[misfit].shape)}, "
            f"which does not fit the parameter's shape {shape} and its geometry. Load the state "
            "that was saved with this model."
        )
    if lost := _lacking(saved, schema, declared):
        raise ValueError(
            f"The saved state of parameter {index} lacks {lost}. Load all of it; or "
            "delete all of it, and that parameter starts afresh."
        )


def _reshaped(saved: Mapping[Any, Any], schema: Schema, declared: Entries) -> str | None:
    """Any statistic may have a value for each entry, and under a penalty one has fewer values."""
    penalised = [any(str(key).startswith("multiplier") for key in x) for x in (saved, declared)]
    form = schema.form
    for key, entry in declared.items() if penalised[0] == penalised[1] else ():
        if isinstance(tensor := saved.get(key), Tensor) and tensor.shape != entry.shape:
            full = form.is_full(tensor) or form.is_full(entry)
            if not (full and form.indexes_alike(tensor) and form.indexes_alike(entry)):
                return key
    return None


def _lacking(saved: Mapping[Any, Any], schema: Schema, declared: Entries) -> list[str]:
    """A mean of gradients or a running maximum may be missing, since it can begin at any step."""
    estimator, rule = schema.method
    lost = [key for key in estimator.entries if "reference" in saved and key not in saved]
    for names in (*rule.watched, *rule.entries), SIZE_KEYS:
        keys = [key for key in declared if unnumbered(key, schema.geometry) in names]
        if any(key in saved for key in keys):
            lost += [key for key in keys if key not in saved and not key.startswith("max_")]
    return [key for key in lost if key in declared]
