"""Save and restore the global random generators: torch's, Python's and NumPy's."""

import ctypes
import functools
import random
import sys
from collections.abc import Iterable
from typing import Any

import torch

_MERSENNE_BYTES = 625 * 4
_WITHOUT_GENERATOR = torch.device("cpu"), torch.device("meta")
_numpy_cache: tuple[bytes | None, Any] = (None, None)


def _fingerprint(numpy_random: Any) -> bytes | None:
    """The raw state of NumPy's global generator. Its official copy costs as much as a step."""
    generator = numpy_random.get_bit_generator()
    if type(generator) is not numpy_random.MT19937:
        return None
    return _memory_of(generator).raw


@functools.lru_cache(maxsize=1)  # which also keeps the generator alive
def _memory_of(generator: Any) -> Any:
    return (ctypes.c_char * _MERSENNE_BYTES).from_address(generator.ctypes.state_address)


def _numpy_state(numpy_random: Any) -> tuple[bytes | None, Any]:
    global _numpy_cache
    fingerprint = _fingerprint(numpy_random)
    if fingerprint is None or fingerprint != _numpy_cache[0]:
        state = numpy_random.get_state(legacy=False)
        # A spare Gaussian can be drawn without a change in the fingerprint.
        _numpy_cache = (None if state["has_gauss"] else fingerprint, state)
    return _numpy_cache


class RandomState:
    """The global generators as they are now, on the host and on these devices."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._torch = torch.default_generator.get_state()
        self._python = random.getstate()
        self._numpy_random = sys.modules.get("numpy.random")
        self._numpy = _numpy_state(self._numpy_random) if self._numpy_random else None
        self._devices = {d: torch.get_device_module(d).get_rng_state(d) for d in devices}
        # cuDNN's RNN dropout has a state of its own, which is seeded anew only after the device's
        # generator has been set. `restore` does that before the second call; this, the first.
        self._restore_devices()

    def restore(self) -> None:
        """Put every generator back."""
        torch.default_generator.set_state(self._torch)
        random.setstate(self._python)
        if self._numpy_random and self._numpy:
            fingerprint, state = self._numpy
            if fingerprint is None or fingerprint != _fingerprint(self._numpy_random):
                self._numpy_random.set_state(state)
        self._restore_devices()

    def _restore_devices(self) -> None:
        for device, state in self._devices.items():
            torch.get_device_module(device).set_rng_state(state, device)

    def branch(self, salt: int) -> None:
        """Reseed every generator, until `restore`, with a stream that depends on ``salt``.

        Code that only borrowed the generators would draw the same numbers on every call.
        """
        seed = random.Random(f"{torch.initial_seed()} {salt}").getrandbits(32)
        torch.default_generator.manual_seed(seed)
        random.seed(seed)
        if self._numpy_random:
            self._numpy_random.seed(seed)
        for device in self._devices:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)


def accelerators(devices: Iterable[torch.device]) -> list[torch.device]:
    """Those devices that have a generator of their own."""
    candidates = {device for device in devices if device not in _WITHOUT_GENERATOR}
    return [device for device in candidates if torch.get_device_module(device).is_available()]
