"""Count on a CPU how often a GPU's host would wait."""

import collections
import contextlib
import sys

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

#: Each reads a value, a status, or the size of its result.
_OPERATIONS = {"_local_scalar_dense", "_linalg_check_errors", "nonzero", "equal", "masked_select"}
_OPERATIONS |= {"_linalg_eigh", "_linalg_svd", "linalg_matrix_exp", "cholesky_solve", "_unique2"}


def _caller():
    frame = sys._getframe()
    while frame and not frame.f_globals["__name__"].startswith("rsto_torch"):
        frame = frame.f_back
    return frame and f"{frame.f_globals['__name__']}:{frame.f_lineno}"


@contextlib.contextmanager
def waits():
    """Yields the counts, by the line of the library from which they come."""
    counts = collections.Counter()

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            name = function.overloadpacket.__name__
            masked = name == "index" and any(
                i is not None and i.dtype is torch.bool for i in args[1]
            )
            sized = name == "repeat_interleave" and not (kwargs or {}).get("output_size")
            if masked or sized or name in _OPERATIONS:
                counts[_caller()] += 1
            return function(*args, **(kwargs or {}))

    class Functions(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function in (torch.Tensor.tolist, torch.Tensor.numpy):
                counts[_caller()] += 1
            return function(*args, **(kwargs or {}))

    with Functions(), Operations():
        yield counts
