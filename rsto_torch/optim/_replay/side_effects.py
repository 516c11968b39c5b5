"""Find and undo what a closure changes besides the gradients that it is asked for.

Without the global forward hook here, batch norm would advance twice in each two-gradient step.
"""

import contextlib
import threading
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from rsto_torch.optim._hosts.internals import is_compiled, own_buffers, own_parameters
from rsto_torch.optim._replay import given

_NORMS = nn.functional.batch_norm, nn.functional.instance_norm


def _copy_of(buffer: Tensor | None) -> Tensor | None:
    return None if buffer is None or is_lazy(buffer) else _distinct(buffer).detach().clone()


def _distinct(buffer: Tensor) -> Tensor:
    """An expanded tensor without its repeats, which cannot be written to."""
    if buffer.layout is torch.strided and 0 in buffer.stride():
        return buffer[tuple(slice(None if stride else 1) for stride in buffer.stride())]
    return buffer


class Buffers:
    """Modules' buffers, each as it was when its module was added."""

    def __init__(self, model: nn.Module | None) -> None:
        self.modules: dict[int, nn.Module] = {}
        self._tensors: dict[int, tuple[Tensor, Tensor | None]] = {}
        self._owners: list[tuple[nn.Module, dict[str, Any], dict[str, Any]]] = []
        if model is not None:
            self.add(model)

    def add(self, model: nn.Module) -> None:
        """Keep those of a module and of all that are inside it."""
        for module in model.modules():
            if id(module) not in self.modules:
                self.modules[id(module)] = module
                if held := own_buffers(module):
                    self._owners.append((module, dict(held.items()), dict(vars(module))))
                    self.keep(held.values())

    def adopt(self, module: nn.Module, copies: dict[str, tuple[Tensor, Tensor]]) -> None:
        """Keep a module's own buffers, each with a copy that was made elsewhere."""
        self._owners.append((module, {name: pair[0] for name, pair in copies.items()}, {}))
        for buffer, values in copies.values():
            if _distinct(buffer) is buffer:
                self._tensors.setdefault(id(buffer), (buffer, values))

    def keep(self, tensors: Iterable[Tensor | None]) -> None:
        """Keep the values of these."""
        for tensor in tensors:
            if tensor is not None and id(tensor) not in self._tensors:
                self._tensors[id(tensor)] = tensor, _copy_of(tensor)

    def restore(self) -> None:
        """Put them back, whether they were written to or replaced."""
        for module, buffers, attributes in self._owners:
            held = own_buffers(module)
            for name, buffer in buffers.items():
                if name not in held or held[name] is not buffer:
                    held[name] = buffer
                    vars(module).update(attributes)  # such as the length of a cache that has grown
        for buffer, values in self._tensors.values():
            if values is not None and not _is_unchanged(target := _distinct(buffer), values):
                with torch.inference_mode() if buffer.is_inference() else torch.no_grad():
                    if target.shape != values.shape:  # quantisation observers resize theirs
                        target.resize_(values.shape)
                    target.copy_(values)


def _is_unchanged(buffer: Tensor, values: Tensor) -> bool:
    """A constant may be in read-only memory. Asking another device would wait for it."""
    plain = type(buffer) is Tensor and buffer.is_cpu and buffer.layout is torch.strided
    return plain and torch.equal(buffer, values)


class Effects(TorchFunctionMode):
    """What an optimizer's closures have been seen to use, so that a call can be taken back."""

    def __init__(self) -> None:
        super().__init__()
        self._roots: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()
        self._statistics: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()
        self._generators: dict[torch.Generator, Tensor] = {}
        self._inspected: set[bool] = set()
        self._compiled = False

    def buffers(self, *models: nn.Module | None) -> Buffers:
        """The buffers of these models, and all others that are known, as they are now."""
        buffers = Buffers(None)
        for model in (*models, *self._roots.values()) if self._roots else models:
            if model is not None:
                buffers.add(model)
        if self._statistics:
            buffers.keep(self._statistics.values())
        return buffers

    def call(
        self,
        closure: Callable[[], Any],
        own: list[Tensor],
        model: nn.Module | None,
        buffers: Buffers,
        full: bool,
    ) -> Any:
        """Call a closure, and take back its effects, apart from the gradients of ``own``."""
        self._buffers, self._own, self._full = buffers, set(map(id, own)), full
        self._gradients: list[tuple[Tensor, Tensor | None]] = []
        self._traced: dict[int, Any] = {}
        self._keep_gradients(buffers.modules.values())
        # A full closure may draw a large batch, which must not be the same each time.
        self._generators = {generator: generator.get_state() for generator in self._generators}
        try:
            if full not in self._inspected:
                return self._inspect(closure, model)
            # Any call may be the first to use some module. But a new hook compiles code again.
            if model is not None or self._compiled or not self._roots:
                return closure()
            with self._hook():
                return closure()
        finally:
            for module, copies in self._traced.values():
                self._roots[id(module)] = module
                buffers.adopt(module, copies)
            buffers.restore()
            for parameter, gradient in self._gradients:
                parameter.grad = gradient
            for generator, state in () if full else self._generators.items():
                generator.set_state(state)
            del self._buffers, self._gradients, self._traced

    def _inspect(self, closure: Callable[[], Any], model: nn.Module | None) -> Any:
        """The first call of its kind, in which every torch function is watched too."""
        if self._compiled or is_compiled(model) or (self._full and model is not None):
            loss = closure()
        else:
            with self._hook(), self, _quietly():
                loss = closure()
        self._inspected.add(self._full)
        return loss

    def _hook(self) -> Any:
        self._thread = threading.get_ident()
        return nn.modules.module.register_module_forward_pre_hook(self._note_module)

    def _note_module(self, module: nn.Module, inputs: Any) -> None:
        if torch.compiler.is_compiling():
            self._compiled = True
            if id(module) not in self._buffers.modules and id(module) not in self._traced:
                self._traced[id(module)] = module, _traceable_copies(module)
        elif id(module) not in self._buffers.modules and threading.get_ident() == self._thread:
            self._buffers.add(module)
            self._keep_gradients(module.modules())
            self._roots[id(module)] = module

    def _keep_gradients(self, modules: Iterable[nn.Module]) -> None:
        for module in modules:
            for p in own_parameters(module).values():
                if p is not None and id(p) not in self._own and p.requires_grad:
                    self._own.add(id(p))
                    self._gradients.append((p, given.copy_of(p.grad)))

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if not torch.compiler.is_compiling():
            self._note_function(func, args, kwargs)
        return func(*args, **kwargs)

    def _note_function(self, func: Callable[..., Any], args: Any, kwargs: Any) -> None:
        generator = kwargs.get("generator")
        if isinstance(generator, torch.Generator) and not self._full:
            self._generators.setdefault(generator, generator.get_state())
        if func in _NORMS:
            named = kwargs.get("running_mean"), kwargs.get("running_var")
            statistics = [t for t in (*args[1:3], *named) if t is not None]
            self._buffers.keep(statistics)
            self._statistics.update({id(t): t for t in statistics})


def _traceable_copies(module: nn.Module) -> dict[str, tuple[Tensor, Tensor]]:
    """A module's own buffers with their copies, in code that the compiler can follow."""
    return {name: (b, b.clone()) for name, b in own_buffers(module).items() if b is not None}


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """A compiled module would complain of our hook, which may well be called twice."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Using `torch.compile\(module\)` when there are glo")
        yield
