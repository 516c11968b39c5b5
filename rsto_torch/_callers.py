"""Tell who is replacing a parameter, where torch and accelerate offer no hook that says so.

This is the only module of the geometry that reads stack frames.
"""

import enum
import gc
import sys
from types import FrameType
from typing import Any

import torch

_DEPTH = 9


class Caller(enum.Enum):
    """Why a parameter is being replaced."""

    OTHER = enum.auto()
    CONVERSION = enum.auto()  # the new object was made just now, to stand for the old one
    LOAD = enum.auto()
    LOAN = enum.auto()  # the old object comes back after one forward pass
    ACCELERATE = enum.auto()  # a conversion that calls type(old)(data) itself
    PARAMETRIZATION = enum.auto()


_FSDP = "torch.distributed.fsdp._fully_shard._fsdp_param"
_KNOWN = {
    (_FSDP, "_init_sharded_param"): Caller.CONVERSION,
    (_FSDP, "to_unsharded"): Caller.LOAN,
    (_FSDP, "to_sharded_post_forward"): Caller.LOAN,
    (_FSDP, "to_sharded"): Caller.LOAN,
    ("torch.nn.modules.module", "_apply"): Caller.CONVERSION,
    ("torch.nn.modules.module", "_load_from_state_dict"): Caller.LOAD,
    ("torch.nn.utils._named_member_accessor", "swap_tensor"): Caller.LOAN,
    ("torch.nn.utils.parametrize", "register_parametrization"): Caller.PARAMETRIZATION,
    ("torch.nn.utils.prune", "apply"): Caller.PARAMETRIZATION,
    ("torch.nn.utils.spectral_norm", "apply"): Caller.PARAMETRIZATION,
    ("torch.nn.utils.weight_norm", "apply"): Caller.PARAMETRIZATION,
    ("accelerate.big_modeling", "register_empty_parameter"): Caller.ACCELERATE,
    ("accelerate.utils.modeling", "set_module_tensor_to_device"): Caller.ACCELERATE,
}


def _nearest() -> tuple[Caller, Any]:
    frame: FrameType | None = sys._getframe(2)
    for _ in range(_DEPTH):
        if frame is None:
            break
        if known := _KNOWN.get((frame.f_globals.get("__name__", ""), frame.f_code.co_name)):
            return known, frame
        frame = frame.f_back
    return Caller.OTHER, None


def caller() -> Caller:
    """The nearest known function on the stack."""
    return _nearest()[0]


def is_being_wrapped() -> bool:
    """Whether the method that asks was called by ``torch.nn.Parameter(tensor)``. Cheap."""
    frame = sys._getframe(1).f_back
    return frame is not None and frame.f_code is torch.nn.Parameter.__new__.__code__


def is_in_checkpoint(parameter: torch.Tensor) -> bool:
    """During `Caller.LOAD`, whether the caller handed in this very object."""
    names = _nearest()[1].f_locals
    return names["state_dict"].get(names["key"]) is parameter


def is_in_a_module(parameter: torch.Tensor) -> bool:
    """Whether any module holds this parameter. It searches the heap: ask as a last resort."""
    tables = [table for table in gc.get_referrers(parameter) if isinstance(table, dict)]
    for holder in gc.get_referrers(*tables) if tables else ():
        attributes = vars(holder) if issubclass(type(holder), torch.nn.Module) else holder
        if type(attributes) is dict and any(attributes.get("_parameters") is t for t in tables):
            return True
    return False
