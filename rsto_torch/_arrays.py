"""Take NumPy's arrays and pandas' tables wherever data are taken."""

from typing import Any

import numpy as np
import torch


def is_table(data: Any) -> bool:
    """Whether this is a DataFrame or a Series, without importing pandas."""
    return hasattr(data, "to_numpy")


def without_labels(data: Any) -> Any:
    """A table as an array, with NaN where a value is missing. Anything else stays as it is."""
    if not is_table(data):
        return data
    if (values := data.to_numpy()).dtype.kind in "biufc" or not hasattr(data, "iloc"):
        return values
    for name, dtype in data.dtypes.items() if data.ndim == 2 else [(data.name, data.dtype)]:
        if dtype.kind not in "biuf":
            raise TypeError(
                f"The data's column {name!r} has dtype {dtype}. Drop it, or encode it as numbers."
            )
    return data.to_numpy(dtype=np.float64, na_value=np.nan)


def as_tensor(data: Any) -> Any:
    """A copy of a numeric array or table as a tensor. Anything else stays as it is."""
    data = without_labels(data)
    if isinstance(data, np.ma.MaskedArray):
        raise TypeError("The data are a masked array. For unknown entries, use .filled(np.nan).")
    if isinstance(data, np.ndarray) and data.dtype.kind in "biufc":
        return torch.from_numpy(np.array(data, data.dtype.newbyteorder("="), order="C"))
    return data
