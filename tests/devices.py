"""Run tests that were written without a device in mind on the one that ``--device`` names."""

import contextlib
import functools
import sys
from pathlib import Path
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode, _get_current_function_mode, _pop_mode_temporarily
from torch.utils._device import _device_constructors

CPU = torch.device("cpu")
TESTS = Path(__file__).parent
PLACED = {"kernels", "manifolds", "nn", "optim", "problems", "prox", "solving", "test_sparsity.py"}
PLACED |= {"test_waits.py"}

_FACTORIES = _device_constructors()
_DRAWS = {torch.rand, torch.randn, torch.randint, torch.randperm}
_DRAWS_LIKE = {torch.rand_like, torch.randn_like}
_FILLS = {torch.Tensor.normal_, torch.Tensor.uniform_}
# A mode sees these as a whole, and not the fill that they make.
_INITS = {torch.nn.init.normal_, torch.nn.init.uniform_, torch.nn.init.kaiming_uniform_}


def _called_by_a_test():
    frame = sys._getframe(1)
    while frame.f_code.co_name == "__torch_function__":
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").startswith("tests.")


class Placement(TorchFunctionMode):
    """Makes a test's tensors on a device, with the values that they would have on the CPU.

    torch's default device would hide a tensor that the library makes without naming a device.
    Here a factory is redirected only if a test calls it, or if it is given ``device=None``, which
    is how a constructor such as ``nn.Linear`` passes on that its caller named none.
    """

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if torch.compiler.is_dynamo_compiling():
            return function(*args, **kwargs)
        if function in _FACTORIES and kwargs.get("device") is None:
            has_a_place = bool(args) and isinstance(args[0], torch.Tensor)
            left_open = "device" in kwargs or _called_by_a_test()
            if left_open and not has_a_place and torch.get_default_device() == CPU:
                if function in _DRAWS:
                    return self._drawn(function, args, kwargs)
                return function(*args, **kwargs | {"device": self.device})
        # A generator that is given for a device's tensor must be the device's, as without the mode.
        elif kwargs.get("generator") is None:
            if function in _DRAWS and torch.device(kwargs["device"]) == self.device:
                return self._drawn(function, args, kwargs)
            if function in _DRAWS_LIKE and "device" not in kwargs and self._holds(args[0]):
                return self._drawn(function, args, kwargs)
            if function in _FILLS or function in _INITS:
                return self._filled(function, args, kwargs)
        return function(*args, **kwargs)

    def _holds(self, tensor):
        return tensor.device == self.device

    def _drawn(self, function, args, kwargs):
        drawn = function(*args, **kwargs | {"device": CPU})
        return drawn.detach().to(self.device).requires_grad_(drawn.requires_grad)

    def _filled(self, function, args, kwargs):
        options = dict(kwargs)
        tensor, *rest = args or [options.pop("tensor")]
        if not self._holds(tensor):
            return function(*args, **kwargs)
        drawn = function(torch.empty_like(tensor, device=CPU), *rest, **options)
        with torch.no_grad():
            return tensor.copy_(drawn)


def unplaced(function):
    """That function, run as it would be outside a test."""

    @functools.wraps(function)
    def call(*args, **kwargs):
        active = isinstance(_get_current_function_mode(), Placement)
        with _pop_mode_temporarily() if active else contextlib.nullcontext():
            return function(*args, **kwargs)

    return call


def _compile(model, *, compile=torch.compile, **options):
    """Under any mode Dynamo traces other code than a user's, and refuses some subclasses."""
    compiled = compile(model, **options)
    if not isinstance(compiled, torch.nn.Module):
        return unplaced(compiled)
    compiled.forward = unplaced(compiled.forward)
    return compiled


@contextlib.contextmanager
def placement(path, device):
    """The context in which a file's tests are imported and run. On the CPU it does nothing."""
    if device == CPU or not any(path.is_relative_to(TESTS / name) for name in PLACED):
        yield
        return
    with Placement(device), mock.patch.object(torch, "compile", _compile):
        yield


def placed(value):
    """Move to the test's device a tensor or module that NumPy or another library has made."""
    return value.to(torch.empty(0).device)


def random_state(device):
    """That of the host's global generator, and of the device's if it has its own."""
    own = [] if device == CPU else [torch.get_device_module(device).get_rng_state(device)]
    return [torch.get_rng_state(), *own]


def set_random_state(state, device):
    torch.set_rng_state(state[0])
    if device != CPU:
        torch.get_device_module(device).set_rng_state(state[1], device)


def matmul_backend(device):
    """Where torch keeps the switch for the precision of that device's float32 products."""
    return (torch.backends.mkldnn if device == CPU else torch.backends.cuda).matmul
