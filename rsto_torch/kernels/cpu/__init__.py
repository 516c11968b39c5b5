"""The compiled CPU kernels, if they were built. Each has an eager twin, which is its reference.

A kernel checks its tensors, and returns None for those that it cannot take.
"""

import importlib
from typing import Any

import torch

#: The extension module, or None; and if None, why.
compiled: Any = None
missing = ""
#: The instruction sets that this CPU runs. The last is in use.
TARGETS: list[str] = []

try:
    _module = importlib.import_module("rsto_torch.kernels.cpu._kernels")
    TARGETS = _module.connect(torch.Tensor)
    compiled = _module
except ModuleNotFoundError:
    missing = "the kernels were not built: install rsto_torch again where there is a C++ compiler"
except ImportError as _error:
    missing = f"the kernels cannot be loaded: {_error}"
    if not hasattr(torch.Tensor, "__dlpack_c_exchange_api__"):
        missing = f"the kernels need a newer torch than {torch.__version__}: install 2.13 or later"

threads = torch.get_num_threads
