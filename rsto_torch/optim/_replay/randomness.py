"""Save and restore the global random generators: torch's, Python's and NumPy's."""

import random
import sys
from collections.abc import Iterable
from typing import Any

import torch

_WITHOUT_GENERATOR = {torch.device("cpu"), torch.device("meta")}
_numpy_cache: tuple[Any, Any] = (None, None)  # a state, and the number that follows from it


def _numpy_state(numpy_random: Any) -> Any:
    """Copying the usual generator costs as much as a step, so a draw shows whether it has moved."""
    global _numpy_cache
    generator, (state, expected) = numpy_random.get_bit_generator(), _numpy_cache
    if type(generator) is not numpy_random.MT19937:
        return numpy_random.get_state(legacy=False)
    if (drawn := generator.random_raw()) != expected:
        state = numpy_random.get_state(legacy=False)
        # The draw is taken back. A list is set twenty times as fast as an array.
        state["state"] = {"key": state["state"]["key"].tolist(), "pos": state["state"]["pos"] - 1}
        # A spare Gaussian can be drawn without moving the generator.
        _numpy_cache = state, None if state["has_gauss"] else drawn
    generator.state = state
    return state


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
            self._numpy_random.set_state(self._numpy)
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
    """Those devices that have a generator of their own, and the accelerator that is in use.

    Parameters that are offloaded to the CPU do not show where the forward pass runs.
    """
    found = set(devices) - _WITHOUT_GENERATOR
    if not found and (accelerator := torch.accelerator.current_accelerator()) is not None:
        module = torch.get_device_module(accelerator)
        if getattr(module, "is_initialized", bool)():
            found.add(torch.device(accelerator.type, module.current_device()))
    return [device for device in found if torch.get_device_module(device).is_available()]
