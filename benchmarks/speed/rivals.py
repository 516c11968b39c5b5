"""The recommended step on a whole transformer, beside each fast Muon that is installed."""

import argparse
import contextlib
import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import rsto_torch as rsto
from benchmarks.speed import transformers
from benchmarks.speed.racing import Row, race
from benchmarks.speed.steppers import Stepper

#: Each rival's package, the module of its Muon, and the option that turns on its own kernels.
RIVALS = {
    "dion": ("dion", "use_triton"),
    "emerging_optimizers": ("emerging_optimizers.orthogonalized_optimizers", "use_syrk"),
    "gram_newton_schulz": ("gram_newton_schulz", "ns_use_kernels"),
}
_TORCHS = "torch.optim.Muon"
_ON_A_CPU = {"two blocks of width 256": (256, 2, 1000)}


def _rival(module: str, **options: bool) -> transformers.Build:
    def build(model: nn.Module, closure: Any = None) -> list[Any]:
        return transformers.muon(
            model, kind=partial(importlib.import_module(module).Muon, **options)
        )

    return build


def _on_stiefel(model: nn.Module, closure: Any = None) -> list[Any]:
    for layer in transformers.layers(model):  # a start that needs no factorisation
        nn.init.eye_(layer.weight)
    return transformers.recommended(rsto.Stiefel())(model, None)


def builds(device: torch.device) -> dict[str, transformers.Build]:
    """On a GPU each rival runs with its own kernels and without, since either may be faster."""
    found: dict[str, transformers.Build] = {_TORCHS: transformers.muon}
    for package, (module, option) in RIVALS.items():
        for on in (False, True)[: 1 + (device.type == "cuda")]:
            if importlib.util.find_spec(package):
                found[f"{package}, {option}={on}"] = _rival(module, **{option: on})
    return found | {"ours, spheres": transformers.recommended(), "ours, Stiefel": _on_stiefel}


def _stepper(model: nn.Module, build: transformers.Build, gradients: list[Tensor]) -> Stepper:
    with contextlib.redirect_stdout(sys.stderr):  # one of them prints, in the midst of our table
        optimizers = build(model, None)
    for parameter, gradient in zip(model.parameters(), gradients, strict=True):
        parameter.grad = gradient

    def step() -> None:
        for optimizer in optimizers:
            optimizer.step()

    step()  # it may compile
    return Stepper(step, list)


def _rows(make: Callable[[], nn.Module], arguments: argparse.Namespace) -> Iterator[Row]:
    """The rivals share one model, and all share the gradients, so that they fit side by side."""
    shared, runs = make(), {}
    gradients = [torch.randn_like(parameter) / 100 for parameter in shared.parameters()]
    for name, build in builds(arguments.device).items():
        try:
            runs[name] = _stepper(make() if name.startswith("ours") else shared, build, gradients)
        except Exception as error:
            if not (isinstance(error, torch.OutOfMemoryError) or name.partition(",")[0] in RIVALS):
                raise
            yield [name, f"failed: {type(error).__name__}: {str(error)[:80]!r}", "", ""]
    times = race(runs, arguments, patience=5)
    others = [time for name, time in times.items() if name.partition(",")[0] in RIVALS]
    for name, time in times.items():
        units = times.get(_TORCHS), min(others, default=None)
        yield [name, f"{time / 1e3:.2f}", *(f"{time / unit:.2f}" if unit else "" for unit in units)]


def rivals(arguments: argparse.Namespace) -> Iterator[Row]:
    """A whole transformer's step, beside other Muons with fused AdamW."""
    models = _ON_A_CPU if arguments.device.type == "cpu" else transformers.LARGE
    yield ["", "ms", "over torch's Muon", "over the fastest rival"]
    for label, sizes in (transformers.QUICK if arguments.quick else models).items():

        def make() -> nn.Module:
            torch.manual_seed(0)
            with arguments.device:
                return transformers.gpt2(*sizes)

        yield [f"**{label}**", "", "", ""]
        yield from _rows(make, arguments)
