"""Make Ctrl-C wait while a step writes, so that it cannot leave half of the weights moved."""

import signal
import sys
from collections.abc import Callable
from typing import Any

# The public functions convert each handler to an enum and back, which takes six times as long.
_signal: Any = sys.modules.get("_signal", signal)
_NUMBERS = int(signal.SIGINT), int(signal.SIGTERM)


class Interrupts:
    """Until `release`, Python's handlers of SIGINT and SIGTERM wait while `held` is true."""

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._waiting: list[tuple[int, Any]] = []
        self.held = True
        try:
            for number in _NUMBERS:
                if callable(handler := _signal.getsignal(number)):
                    self._handlers[number] = handler
                    _signal.signal(number, self)
        except ValueError:  # another thread, in which no handler runs
            self._handlers = {}

    def __call__(self, number: int, frame: Any) -> None:
        if self.held:
            self._waiting.append((number, frame))
            return
        self.held = True  # if the handler raises, undoing the step must not be cut short
        self._handlers[number](number, frame)
        self.held = False

    def allow(self) -> None:
        """Let signals through, beginning with those that have waited."""
        self.held = False
        while self._waiting:
            self(*self._waiting.pop(0))

    def allowed_in(self, function: Callable[[], Any]) -> Callable[[], Any]:
        """The same function, which signals may interrupt."""

        def call() -> Any:
            try:
                self.allow()
                return function()
            finally:
                self.held = True

        return call

    def release(self) -> None:
        """Put the handlers back, and call them for the signals that have waited."""
        for number in reversed(self._handlers):
            if _signal.getsignal(number) is self:  # or else a closure has set its own
                _signal.signal(number, self._handlers[number])
        if self._waiting:
            self.allow()
        self.held = False
