"""Undo, or else detect, what a closure changes besides the gradients that it is asked for."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from rsto_torch.manifolds._validate import has_values
from rsto_torch.optim._hosts.internals import own_buffers


def _copy_of(buffer: Tensor | None) -> Tensor | None:
    return None if buffer is None or is_lazy(buffer) else _distinct(buffer).detach().clone()


def _distinct(buffer: Tensor) -> Tensor:
    """An expanded tensor without its repeats, which cannot be written to."""
    if buffer.layout is torch.strided and 0 in buffer.stride():
        return buffer[tuple(slice(None if stride else 1) for stride in buffer.stride())]
    return buffer


class Buffers:
    """A model's buffers as they are now."""

    def __init__(self, model: torch.nn.Module | None) -> None:
        self._saved = [
            (held, name, buffer, _copy_of(buffer))
            for held in (() if model is None else map(own_buffers, model.modules()))
            for name, buffer in held.items()
        ]

    def restore(self) -> None:
        """Put them back, whether they were written to or replaced."""
        for held, name, buffer, values in self._saved:
            held[name] = buffer
            if buffer is not None and values is not None:
                with torch.inference_mode() if buffer.is_inference() else torch.no_grad():
                    target = _distinct(buffer)
                    if target.shape != values.shape:  # quantisation observers resize theirs
                        target.resize_(values.shape)
                    target.copy_(values)


class OtherGradients:
    """The gradients, as they are now, of a model's parameters that are not in ``own``."""

    def __init__(self, model: torch.nn.Module, own: Iterable[Tensor]) -> None:
        skipped = set(map(id, own))
        # A copy, since under DistributedDataParallel a gradient may be a view of a shared bucket.
        self._saved = [
            (p, None if p.grad is None else p.grad.clone())
            for p in model.parameters()
            if p.requires_grad and id(p) not in skipped
        ]

    def restore(self) -> None:
        """Put them back."""
        for parameter, gradient in self._saved:
            parameter.grad = gradient


_GENERATOR = (
    "The closure draws from a torch.Generator of its own. Unless it seeds that anew, its two "
    "calls see different randomness and variance is not reduced. Draw outside the closure, or "
    "use the global generator."
)
_BUFFERS = (
    "The closure updates buffers ({}), and a step calls closures twice. Pass model=model to the "
    "optimizer, so that they are updated once."
)


class Inspector(TorchFunctionMode):
    """Watch one call of a closure for effects that cannot be replayed or undone."""

    def __init__(self, model: torch.nn.Module | None) -> None:
        super().__init__()
        self._covered = set() if model is None else set(map(id, model.buffers()))
        self._before: dict[tuple[torch.nn.Module, str], Tensor | None] = {}
        self._statistics = self._generator = False

    @contextlib.contextmanager
    def watching(self, functions: bool) -> Iterator[None]:
        """Watch the modules that are called, and with ``functions`` every torch function too."""
        with (
            torch.nn.modules.module.register_module_forward_pre_hook(self._note_buffers),
            self if functions else contextlib.nullcontext(),
            warnings.catch_warnings(),
        ):
            # A compiled module would complain of our hook, which may well be called twice.
            warnings.filterwarnings("ignore", r"Using `torch.compile\(module\)` when there are glo")
            yield

    def _note_buffers(self, module: torch.nn.Module, inputs: Any) -> None:
        if not torch.compiler.is_compiling():
            for name, buffer in own_buffers(module).items():
                if (module, name) not in self._before and id(buffer) not in self._covered:
                    self._before[module, name] = _copy_of(buffer)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if not torch.compiler.is_compiling():
            self._inspect(func, args, kwargs)
        return func(*args, **kwargs)

    def _inspect(self, func: Callable[..., Any], args: Any, kwargs: Any) -> None:
        if kwargs.get("generator") not in (None, torch.default_generator):
            self._generator = True
        if func in (torch.nn.functional.batch_norm, torch.nn.functional.instance_norm):
            mean = args[1] if len(args) > 1 else kwargs.get("running_mean")
            updates = kwargs.get("training") or kwargs.get("use_input_stats")
            if updates and mean is not None and id(mean) not in self._covered:
                self._statistics = True

    def findings(self) -> list[str]:
        """A warning for each kind of effect that was seen."""
        changed = (
            sorted(
                {
                    f"{type(module).__name__}.{name}"
                    for (module, name), before in self._before.items()
                    if _differ(before, _copy_of(own_buffers(module).get(name)))
                }
            )
            or ["batch norm statistics"] * self._statistics
        )
        return [_BUFFERS.format(", ".join(changed))] * bool(changed) + [
            _GENERATOR
        ] * self._generator


def _differ(before: Tensor | None, after: Tensor | None) -> bool:
    if before is None or after is None or before.layout is not torch.strided:
        return False
    # A cache that has grown is not a statistic that has advanced.
    comparable = has_values(before) and (before.shape, before.dtype) == (after.shape, after.dtype)
    return comparable and not bool(((before == after) | (before != before)).all())
