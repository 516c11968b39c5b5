"""What a measurement ran on."""

import platform
import re
from pathlib import Path

import torch

_INSTRUCTIONS = ("avx2", "avx512f", "avx512_bf16", "amx_bf16")


def describe(device: torch.device) -> str:
    """The processor with its vector instructions, any GPU, and torch's version."""
    path = Path("/proc/cpuinfo")
    info = path.read_text() if path.exists() else ""
    found = re.search(r"model name\s*: (.*)", info)
    flags = [name for name in _INSTRUCTIONS if name in info.split()]
    parts = [(found[1] if found else platform.machine()) + f" ({', '.join(flags)})" * bool(flags)]
    if device.type == "cuda":
        parts.append(f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}")
    return ", ".join([*parts, f"torch {torch.__version__}"])
