"""A progress bar of one line."""

import math
import sys


class Bar:
    """Shows how many of the digits that the tolerance asks for have been gained."""

    def __init__(self, wanted: bool | None, tol: float, name: str = "solve") -> None:
        stream, self._name = sys.stderr, name
        self._shown = stream is not None and (stream.isatty() if wanted is None else wanted)
        self._digits, self._drawn = -math.log10(min(max(tol, 1e-16), 0.1)), False

    def show(self, passes: float, objective: float, residual: float) -> None:
        """Draw it anew."""
        if self._shown:
            share = -math.log10(min(max(residual, 1e-16), 1)) / self._digits
            bar = "#" * min(20, int(20 * share))
            line = f"{passes:6.1f} passes, objective {objective:<13.7g} residual {residual:.1e}"
            print(f"\r{self._name} |{bar:20}| {line}", end="", file=sys.stderr, flush=True)
            self._drawn = True

    def close(self) -> None:
        """End the line."""
        if self._drawn:
            print(file=sys.stderr)
