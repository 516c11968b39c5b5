"""Let code that was written for float32 run on parameters that are held in float64."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from rsto_torch.optim._hosts.internals import map_tensors, tensors_in

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}


def widened(tensor: Tensor) -> Tensor:
    """A single-precision tensor in double precision, and any other as it is."""
    return tensor.to(_WIDER[tensor.dtype]) if tensor.dtype in _WIDER else tensor


class Promote(TorchFunctionMode):
    """Where the two precisions meet in a call, such as a product with a buffer, use the wider."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        found = {t.dtype for t in tensors_in((args, kwargs))}
        mixed = not (found.isdisjoint(_WIDER) or found.isdisjoint(_WIDER.values()))
        in_place = name.startswith(("__i", "__set")) or name[-1:] == "_" != name[:1]
        if mixed and not (in_place or "out" in kwargs):  # which must write to the tensor itself
            args, kwargs = map_tensors(widened, (args, kwargs))
        return func(*args, **kwargs)
