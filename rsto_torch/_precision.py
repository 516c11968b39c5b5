"""Keep geometry in float32 or better, whatever the surrounding code has switched on."""

import functools
from collections.abc import Iterable
from typing import Any

import torch

_BACKENDS: Any = torch.backends
_NAMES = {"cpu": "mkldnn", "cuda": "cuda"}
# Reads a backend's switch without the microsecond that its property takes. Before torch 2.9 there
# is only the old switch, for all backends.
_read = getattr(torch._C, "_get_fp32_precision_getter", None)
# A projection leaves about this many roundings of the normal part that it removes.
_ROUNDINGS = 32


def compute_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which the geometry of a tensor of this dtype is computed."""
    return torch.promote_types(dtype, torch.float32)


def refined(points: torch.Tensor, master: torch.Tensor, stored: torch.dtype) -> torch.Tensor:
    """Points that were ``stored`` in half precision, with the further digits of their master."""
    # An entry that no longer rounds to the parameter's has been edited since the last step.
    return torch.where(master.to(stored) == points, master, points)


@functools.cache
def noise_of(dtype: torch.dtype, first: bool) -> float:
    """The share of a normal gradient that rounding can turn into a tangent one."""
    # Until our first retraction, a float64 point may be only a float32 one that has been cast.
    working = torch.float32 if first else compute_dtype(dtype)
    return max(_ROUNDINGS * torch.finfo(working).eps, torch.finfo(dtype).eps)


def multiplies_bfloat16(device: torch.device) -> bool:
    """Whether its products are faster in bfloat16 than in float32. Meta stands for a GPU."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    if device.type != "cpu" or not (_BACKENDS.mkldnn.is_available() and _BACKENDS.mkldnn.enabled):
        return device.type == "meta"
    # oneDNN also counts the CPUs on which it only emulates them.
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
    return bool(native() and torch.ops.mkldnn._is_mkldnn_bf16_supported())


def half_dtype(device: torch.device) -> torch.dtype:
    """That of Muon's products. float16 has three more bits, but a CPU is fast only in bfloat16."""
    return torch.bfloat16 if device.type == "cpu" else torch.float16


class full_precision:
    """Turn off autocast and reduced-precision (TF32, bfloat16) products on these device types.

    A class, since a generator-based context costs a tenth of a small step.
    """

    def __init__(self, device_types: Iterable[str]) -> None:
        self._device_types = device_types
        self._autocast: list[str] = []
        self._saved: list[tuple[Any, str]] = []
        self._legacy = "highest"

    def __enter__(self) -> None:
        for kind in self._device_types:
            known = kind in _NAMES or torch.amp.is_autocast_available(kind)
            if known and torch.is_autocast_enabled(kind):
                torch.set_autocast_enabled(kind, False)
                self._autocast.append(kind)
            if _read and kind in _NAMES and _read(_NAMES[kind], "matmul") not in ("none", "ieee"):
                self._switch_off(kind)
        if not _read and (setting := torch.get_float32_matmul_precision()) != "highest":
            self._legacy = setting
            torch.set_float32_matmul_precision("highest")

    def _switch_off(self, kind: str) -> None:
        """torch's old getters raise unless its old switch agrees with the new ones.

        Any old setting agrees with "ieee" on the CPU. On CUDA only "highest" does, which in turn
        needs "ieee" on the CPU.
        """
        for name in _NAMES.values() if kind == "cuda" else [_NAMES[kind]]:
            backend = getattr(_BACKENDS, name).matmul
            self._saved.append((backend, backend.fp32_precision))
            backend.fp32_precision = "ieee"
        if kind == "cuda":
            self._legacy = torch.get_float32_matmul_precision()  # it cannot raise now
            torch.set_float32_matmul_precision("highest")

    def __exit__(self, *exception: object) -> None:
        for kind in self._autocast:
            torch.set_autocast_enabled(kind, True)
        if self._legacy != "highest":
            torch.set_float32_matmul_precision(self._legacy)
        for backend, setting in reversed(self._saved):
            # A setting that was inherited from torch.backends must stay inherited.
            backend.fp32_precision = "none"
            if backend.fp32_precision != setting:
                backend.fp32_precision = setting
