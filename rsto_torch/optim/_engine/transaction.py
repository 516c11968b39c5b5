"""What makes a step all or nothing: Ctrl-C waits while it writes, and a failure is taken back."""

import signal
import sys
from collections.abc import Callable
from typing import Any, Self

import torch

from rsto_torch.optim._chunks.stack import Write
from rsto_torch.optim._hosts.internals import set_grad_mode

# The public functions convert each handler to an enum and back, which takes six times as long.
_signal: Any = sys.modules.get("_signal", signal)
_NUMBERS = int(signal.SIGINT), int(signal.SIGTERM)
_TORN = "This step had begun to write, so some weights have moved. Load a checkpoint."


class Transaction:
    """A context without autograd, in which handlers of SIGINT and SIGTERM wait while `held`.

    Attributes:
        undo: Run in reverse at the end, unless the step has been kept.
        displaced: Put back the parameters that were moved for a closure's sake.
    """

    def __enter__(self) -> Self:
        self.held, self._writing = True, False
        self.undo: list[Write] = []
        self.displaced: list[Write] = []
        self._waiting: list[tuple[int, Any]] = []
        self._handlers: dict[int, Any] = {}
        try:
            for number in _NUMBERS:
                if callable(handler := _signal.getsignal(number)):
                    self._handlers[number] = handler
                    _signal.signal(number, self)
        except ValueError:  # another thread, in which no handler runs
            self._handlers = {}
        self._grad_mode = torch.is_grad_enabled()
        set_grad_mode(False)
        return self

    def __call__(self, number: int, frame: Any) -> None:
        if self.held:
            self._waiting.append((number, frame))
            return
        self.held = True  # if the handler raises, undoing the step must not be cut short
        self._handlers[number](number, frame)
        self.held = False

    def allow_signals(self) -> None:
        """Let them through, beginning with those that have waited."""
        self.held = False
        while self._waiting:
            self(*self._waiting.pop(0))

    def interruptible(self, function: Callable[[], Any]) -> Callable[[], Any]:
        """The same function, during which signals are let through."""

        def call() -> Any:
            try:
                self.allow_signals()
                return function()
            finally:
                self.held = True

        return call

    def come_back(self) -> None:
        """Put back the `displaced` parameters."""
        while self.displaced:
            self.displaced.pop()()

    def write(self, writes: list[Write]) -> None:
        """Carry out writes that have been prepared. There is no way back from here."""
        self._writing = True
        for write in writes:
            write()

    def wrote_nothing(self) -> None:
        """Any writes so far depended on a verdict, and that was bad."""
        self._writing = False

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        try:
            self.held = True
            if not self._writing:
                self.come_back()
                for undo in reversed(self.undo):
                    undo()
            elif error is not None:
                error.add_note(_TORN)
            # Or a surrounding autocast would go on with its copies of the old weights.
            torch.clear_autocast_cache()
        finally:
            set_grad_mode(self._grad_mode)
            for number in reversed(self._handlers):
                if _signal.getsignal(number) is self:  # or else a closure has set its own
                    _signal.signal(number, self._handlers[number])
            self.allow_signals()
