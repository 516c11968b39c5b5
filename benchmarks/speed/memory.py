"""What a step allocates on a large model, beside torch's AdamW and Muon.

The bytes are counted on meta tensors, so it needs no memory and takes the route of an accelerator.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

import rsto_torch as rsto
from benchmarks.sharding.meter import Meter, held_bytes
from benchmarks.speed import transformers
from benchmarks.speed.launches import noting
from benchmarks.speed.racing import Row
from benchmarks.speed.transformers import LARGE, QUICK

Build = Callable[[nn.Module], torch.optim.Optimizer]


def _gpt2(quick: bool) -> nn.Module:
    return transformers.gpt2(*(QUICK["tiny"] if quick else LARGE["GPT-2 small"]))


def _small_matrices(quick: bool) -> nn.Module:
    return nn.Sequential(*(nn.Linear(128, 256, bias=False) for _ in range(3 if quick else 1000)))


def _muon(model: nn.Module) -> torch.optim.Optimizer:
    """The hidden matrices alone. The others would go to fused AdamW, which allocates nothing."""
    return torch.optim.Muon([layer.weight for layer in transformers.layers(model)])


def _ours(one_pass: bool, dtype: torch.dtype = torch.float32, **options: Any) -> Build:
    def build(model: nn.Module) -> torch.optim.Optimizer:
        transformers.constrain(model.to(dtype), rsto.Stiefel())
        if one_pass:
            return rsto.RSRM.for_model(model, one_pass=True, **options)
        return rsto.RiemannianAdam(model.parameters(), **options)

    return build


def _temporaries(model: nn.Module, build: Build) -> int:
    """The most bytes that the second step holds at once."""
    optimizer = build(model)
    for parameter in model.parameters():
        parameter.grad = torch.empty_like(parameter)
    for _ in range(2):
        with noting(lambda launch: None), Meter() as meter:
            optimizer.step()
    return meter.peak


def memory(arguments: argparse.Namespace) -> Iterator[Row]:
    """The peak of a step's temporaries, in MiB, with the hidden matrices on Stiefel for ours."""
    models = {"GPT-2 small": _gpt2, "1,000 of 256×128": _small_matrices}
    routes: dict[str, dict[str, Any]] = {
        "": {},
        ", max_grad_norm": {"max_grad_norm": 1.0},
        ", bfloat16 weights": {"dtype": torch.bfloat16},
        ", capturable": {"capturable": True, "on_nonfinite": "skip"},
    }
    methods: dict[str, Build] = {
        "AdamW(foreach=True)": lambda model: torch.optim.AdamW(model.parameters(), foreach=True),
        "AdamW(foreach=False)": lambda model: torch.optim.AdamW(model.parameters(), foreach=False),
        "torch.optim.Muon": _muon,
    }
    for name, one_pass in (("one-pass for_model", True), ("RiemannianAdam", False)):
        methods |= {name + route: _ours(one_pass, **options) for route, options in routes.items()}

    def row(label: str, measure: Callable[[nn.Module], int]) -> Row:
        with torch.device("meta"):
            built = [make(arguments.quick) for make in models.values()]
        return [label, *(f"{measure(model) / 2**20:,.1f}" for model in built)]

    yield ["", *models]
    yield row("the weights, in float32", lambda model: held_bytes(model.parameters()))
    for name, build in methods.items():
        yield row(name, lambda model: _temporaries(model, build))
