"""Take a GPU's route on meta tensors: the Triton kernels are chosen, and noted but not run."""

import contextlib
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor

from rsto_torch import kernels


class Launch(NamedTuple):
    """One call of a Triton kernel."""

    kernel: Any
    programs: int
    positional: tuple[Any, ...]
    named: dict[str, Any]

    @property
    def arguments(self) -> dict[str, Any]:
        """All of them, by name."""
        return dict(zip(self.kernel.arg_names, self.positional, strict=False)) | self.named

    @property
    def is_skipped(self) -> bool:
        """Whether its programs return at once, as on gradients that are mostly tangent."""
        return self.arguments.get("when") is not None

    @property
    def dtype(self) -> torch.dtype:
        """That of its products."""
        return torch.float32 if "K" in self.arguments else torch.float16

    def _narrow(self) -> tuple[int, int]:
        """The operations and the bytes of a narrow step's passes, none of which is cached."""
        given = self.arguments
        kind = {key: getattr(value, "value", value) for key, value in vars(given["K"]).items()}
        state, paired, polar = bool(kind["entries"]), kind["paired"], kind["rule"] == "polar"
        inputs, tangents = 2 + state + 2 * paired, 1 + state + paired
        # The products and the matrices moved. A second Cholesky-QR is rare.
        passes = {
            "_check_narrow": [
                (2 + state + 3 * paired, inputs),
                (tangents + 2 * polar + 2 * kind["measures"], inputs),
            ],
            "_list_narrow": [(tangents, inputs + 2)],
            "_move_narrow": [
                (
                    tangents + 1 + 2 * polar + 2 * kind["square"],
                    inputs + 1 + kind["advances"] * (1 + paired),
                ),
                (1, 2),
            ],
        }[self.kernel.__name__][given.get("FROM", 0) : given.get("TO", 0) + 1]
        rows = self.programs // given["pieces"] * given["n"]
        products, moved = (sum(each[index] for each in passes) for index in (0, 1))
        return 2 * rows * kind["padded"] ** 2 * products, 4 * rows * kind["p"] * moved

    def operations(self) -> int:
        """Those of its products, with all that a tile overhangs."""
        given = self.arguments
        if "K" in given:
            return self._narrow()[0]
        if "inner" not in given or self.is_skipped:
            return 0
        terms = 1 if given["first_rest"] is None else 2 + given["LEADING"]
        return 2 * self.programs * given["TILE"] ** 2 * given["inner"] * terms

    def moved(self) -> int:
        """The bytes that it reads and writes. A second pass of one program is taken as cached."""
        given, name = self.arguments, self.kernel.__name__
        if self.is_skipped:
            return 0
        if "K" in given:
            return self._narrow()[1]
        stacks = [t for t in given.values() if isinstance(t, Tensor) and t.ndim == 3]
        inputs = {id(t.untyped_storage()): t.nbytes for t in stacks if t is not given.get("out")}
        total = sum(inputs.values()) + sum(t.nbytes for t in stacks if t is given.get("out"))
        if "STORED" not in given:
            return total
        weight = {32: 4, 16: 6}[given["STORED"].primitive_bitwidth]  # with its master
        gradient, state = given["GIVEN"].primitive_bitwidth // 8, 4 * given.get("ENTRIES", 1)
        if name == "_mix":
            sources = {"of_weight": weight, "of_gradient": gradient, "of_residual": 4}
            each = sum(size for source, size in sources.items() if given[source] is not None)
        elif name == "_check_plain":
            each = gradient + weight * (given["thorough"] % 2) + state * (given["thorough"] // 2)
        elif name in ("_overlap", "_times_vector"):
            each = weight
        else:
            state = state if given.get("ANGULAR", True) else 4
            each = gradient + (weight + state) * (1 if name == "_survey" else 2)
        if "LINES" not in given:
            return total + each * self.programs * 4096
        return total + each * self.programs * given["LINES"] * given["length"]


@contextlib.contextmanager
def noting(note: Callable[[Launch], None]) -> Iterator[None]:
    """An optimizer must take its first step inside, where it chooses its kernels.

    Without Triton, as on a Mac, their references run.
    """
    if not importlib.util.find_spec("triton"):
        yield
        return
    from triton.runtime.jit import KernelInterface

    def launcher(kernel: Any, grid: tuple[int]) -> Callable[..., None]:
        return lambda *positional, **named: note(Launch(kernel, *grid, positional, named))

    with (
        mock.patch.object(kernels, "runs_triton", lambda device: device.type == "meta"),
        mock.patch.object(kernels, "attempted", lambda *_: None),
        mock.patch.dict(kernels._FAULTS),
        mock.patch.object(KernelInterface, "__getitem__", launcher),
    ):
        yield
