"""What a step asks of an accelerator, counted on meta tensors: it needs no GPU and no memory.

The times are estimates for an H100, and nothing here has run on one. Each operation costs the
larger of its arithmetic at the dtype's peak rate and its bytes at the memory's.
"""

import argparse
import collections
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

import rsto_torch as rsto
from benchmarks.sharding.meter import Meter
from benchmarks.speed import transformers
from benchmarks.speed.launches import Launch, noting
from benchmarks.speed.racing import Row

_HALVES = (torch.float16, torch.bfloat16)
RATES = {torch.float64: 67e12, torch.float32: 67e12, **dict.fromkeys(_HALVES, 989e12)}
BANDWIDTH = 3.35e12

_NO_KERNEL = ("empty", "new_empty", "_unsafe_view", "_local_scalar_dense")
_ONLY_SHAPE = ("zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full")
_OVERWRITES = ("copy_", "zero_", "fill_", "_foreach_copy_", "_foreach_zero_")
_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")


def _bytes(values: Any) -> int:
    """Those of each tensor, once. A broadcast dimension counts as one entry."""
    tensors = {id(t): t for t in tree_leaves(values) if isinstance(t, Tensor) and t.is_meta}
    total = 0
    for tensor in tensors.values():
        lengths = [n for n, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride]
        total += torch.Size(lengths).numel() * tensor.element_size() * bool(tensor.numel())
    return total


def _arithmetic(name: str, args: Any, result: Any) -> int:
    """The operations of a product or a factorisation. Those of the rest hide behind their bytes."""
    if name.rstrip("_") in _PRODUCTS:
        return 2 * result.numel() * args[-1].shape[-2]
    if name == "linalg_cholesky_ex":
        return args[0].numel() * args[0].shape[-1] // 3
    if name == "linalg_solve_triangular":
        return result.numel() * args[0].shape[-1]
    if "linalg" in name and name != "linalg_vector_norm":
        raise NotImplementedError(f"The arithmetic of {name} is not counted.")
    return 0


class Counter(Meter):
    """A call on a list of tensors counts as one launch, though a long list takes a few.

    Attributes:
        operations: The floating-point operations, by dtype.
        moved: The bytes read and written.
        launches: The kernels, by name.
        reads: How often the host waits for a value.
        seconds: The estimate, by the kernel's name.
    """

    def __init__(self) -> None:
        super().__init__()
        self.operations: collections.Counter[torch.dtype] = collections.Counter()
        self.launches: collections.Counter[str] = collections.Counter()
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self.moved = self.reads = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_dispatch__(func, types, args, kwargs)
        name, kwargs = func.__name__.partition(".")[0], kwargs or {}
        self.reads += name == "_local_scalar_dense" and args[0].is_meta
        if func.is_view or name.startswith(_NO_KERNEL):
            return result
        changed = [
            value
            for value, argument in zip(args, func._schema.arguments, strict=False)
            # torch's fused Adam writes its gradients only to unscale them.
            if argument.alias_info and argument.alias_info.is_write and argument.name != "grads"
        ]
        inputs = () if name in _ONLY_SHAPE else args[name in _OVERWRITES :]
        if moved := _bytes(inputs) + _bytes([changed, result]):
            operations = _arithmetic(name, args, result)
            self._add_launch(name, moved, operations, args[0].dtype if operations else None)
        return result

    def note(self, launch: Launch) -> None:
        """Count a Triton kernel."""
        self._add_launch(launch.kernel.__name__, launch.moved(), launch.operations(), launch.dtype)

    def _add_launch(self, name: str, moved: int, operations: int, dtype: Any) -> None:
        self.operations[dtype or torch.float32] += operations
        self.launches[name] += 1
        self.moved += moved
        self.seconds[name] += max(operations / RATES[dtype or torch.float32], moved / BANDWIDTH)


def count(model: nn.Module, build: transformers.Build) -> Counter:
    """The third step, which is an ordinary one for every method."""
    given: dict[Tensor, Tensor] = {}

    def closure() -> None:
        for parameter, gradient in given.items():
            parameter.grad = gradient

    # torch's fused AdamW has a kernel for meta tensors, but does not list it.
    unchecked = mock.patch("torch.optim.adam._device_dtype_check_for_fused")
    with unchecked, noting(lambda launch: counter.note(launch)):
        optimizers = build(model, closure)
        given.update((parameter, torch.empty_like(parameter)) for parameter in model.parameters())
        for _ in range(3):
            with Counter() as counter:
                for optimizer in optimizers:
                    optimizer.step(closure)
    return counter


def _on_stiefel(name: str, **options: Any) -> transformers.Build:
    def build(model: nn.Module, closure: Callable[[], None]) -> list[Any]:
        hidden = transformers.constrain(model, rsto.Stiefel())
        rest = set(model.parameters()) - set(hidden)
        groups = [
            {"params": hidden},
            {"params": [p for p in model.parameters() if p in rest]},
        ]
        more = {} if name in ("RSRM", "RiemannianAdam") else {"period": 100}
        refresh = {"full_closure": closure} if more else {}
        return [getattr(rsto, name)(groups, **{"lr": 0.01, **more, **refresh, **options})]

    return build


def methods() -> dict[str, transformers.Build]:
    """The first is the one that the others are held against."""
    captured = {"capturable": True, "on_nonfinite": "skip"}
    ours, stiefel = transformers.recommended, rsto.Stiefel()
    return {
        "Muon and fused AdamW": transformers.muon,
        "fused AdamW": lambda model, _: [torch.optim.AdamW(model.parameters(), fused=True)],
        "the recommended step": ours(),
        "the same, fused weights cut": transformers.cut,
        "the same, capturable": ours(**captured),
        "the same, bfloat16 weights": ours(dtype=torch.bfloat16),
        "the same, capturable and bfloat16": ours(dtype=torch.bfloat16, **captured),
        "the same, max_grad_norm": ours(max_grad_norm=1.0),
        "the same, fixed radii": ours(rsto.Sphere(dim=None, radius=None)),
        "the same, unit rows": ours(rsto.Sphere()),
        "the same, full precision": ours(precision="full"),
        "on Stiefel": ours(stiefel),
        "on Stiefel, capturable": ours(stiefel, **captured),
        "on Stiefel, full precision": ours(stiefel, precision="full"),
        "two-gradient for_model, Stiefel": transformers.for_model(stiefel),
        **{name: _on_stiefel(name) for name in ("RiemannianAdam", "RSRM", "RSVRG", "RSPIDER")},
        'RSVRG, lr="auto"': _on_stiefel("RSVRG", lr="auto"),
        "RSVRG, full precision": _on_stiefel("RSVRG", precision="full"),
        "RSVRG, mixed precision": _on_stiefel("RSVRG", precision="mixed"),
    }


def counts(arguments: argparse.Namespace) -> Iterator[Row]:
    """What one step asks of an accelerator. The times are estimates, on paper, for an H100."""
    header = ["float32 TFLOP", "16-bit TFLOP", "GB moved", "launches", "host reads"]
    yield ["", *header, "peak MiB", "estimated ms", "over Muon's"]
    for label, sizes in (transformers.QUICK if arguments.quick else transformers.LARGE).items():
        yield [f"**{label}**", *[""] * 8]
        unit = None
        for name, build in methods().items():
            with torch.device("meta"):
                model = transformers.gpt2(*sizes)
            found = count(model, build)
            seconds = sum(found.seconds.values())
            unit = unit or seconds
            yield [
                name,
                f"{found.operations[torch.float32] / 1e12:.2f}",
                f"{sum(found.operations[dtype] for dtype in _HALVES) / 1e12:.2f}",
                *(f"{found.moved / 1e9:,.1f}", f"{found.launches.total():,}", found.reads),
                *(f"{found.peak / 2**20:,.0f}", f"{seconds * 1e3:,.1f}", f"{seconds / unit:.2f}"),
            ]
