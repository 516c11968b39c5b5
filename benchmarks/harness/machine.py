"""What a measurement ran on."""

import argparse
import platform
import re
from pathlib import Path

import torch

_INSTRUCTIONS = ("avx2", "avx512f", "avx512_bf16", "amx_bf16")


def usable(parser: argparse.ArgumentParser, name: str) -> torch.device:
    """The device that ``--device`` names. One that cannot hold a tensor ends the program."""
    try:
        (zero := torch.zeros(1, device=name)).item()
    except (RuntimeError, AssertionError) as error:
        parser.error(f"--device {name} cannot be used: {str(error).splitlines()[0]}")
    return zero.device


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
