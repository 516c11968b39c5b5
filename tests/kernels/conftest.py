from dataclasses import replace

import numpy as np
import pytest

_PATCHED = set()


@pytest.fixture(autouse=True)
def triton(device, monkeypatch):
    """On a CPU, steps take the Triton kernels in its interpreter."""
    interpreter = pytest.importorskip("triton.runtime.interpreter")
    if device.type == "cpu":
        monkeypatch.setenv("TRITON_INTERPRET", "1")
        # Half of its time goes into checks that only a debug build acts on, and into patching the
        # language again for each call of a helper.
        builder, call = interpreter.interpreter_builder, interpreter.InterpretedFunction.__call__
        monkeypatch.setattr(builder, "options", replace(builder.options, sanitize_overflow=False))

        def quick(self, *args, **named):
            if self.fn.__module__ in _PATCHED:
                return self.rewrite()(*args, **named)
            _PATCHED.add(self.fn.__module__)
            return call(self, *args, **named)

        monkeypatch.setattr(interpreter.InterpretedFunction, "__call__", quick)
    with np.errstate(all="ignore"):  # of the lanes that a mask leaves out
        yield
