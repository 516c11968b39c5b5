"""The parameters of a transformer, and the optimizers that people give them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import rsto_torch as rsto

#: From a model and its closure to the optimizers that step it.
Build = Callable[[nn.Module, Any], list[Any]]

LARGE = {"GPT-2 small": (768, 12, 50257), "a billion weights": (2048, 18, 50257)}
QUICK = {"tiny": (8, 1, 50)}
_STEPS = 10_000


def gpt2(width: int, depth: int, tokens: int) -> nn.Module:
    """The parameters of GPT-2, with no forward pass."""
    sizes = [(1, 3), (1, 1), (1, 4), (4, 1)] * depth
    blocks = [nn.Linear(inputs * width, outputs * width) for inputs, outputs in sizes]
    norms = [nn.LayerNorm(width) for _ in range(2 * depth + 1)]
    return nn.Sequential(nn.Embedding(tokens, width), nn.Embedding(1024, width), *blocks, *norms)


def layers(model: nn.Module) -> list[nn.Linear]:
    """Those that hold the hidden matrices."""
    return [layer for layer in model.modules() if isinstance(layer, nn.Linear)]


def constrain(model: nn.Module, manifold: Any) -> list[Tensor]:
    """Put the hidden matrices on a manifold, and return them."""
    return [rsto.constrain(layer, "weight", manifold).weight for layer in layers(model)]


def muon(model: nn.Module, closure: Any = None, kind: Any = None) -> list[Any]:
    """torch's Muon, or this one, for the hidden matrices, and fused AdamW for the rest."""
    hidden = dict.fromkeys(layer.weight for layer in layers(model))
    rest = [parameter for parameter in model.parameters() if parameter not in hidden]
    return [(kind or torch.optim.Muon)(list(hidden)), torch.optim.AdamW(rest, fused=True)]


def recommended(manifold: Any = None, dtype: torch.dtype = torch.float32, **options: Any) -> Build:
    """`RiemannianMuon` as the guide builds it. By default the radii are learnt."""

    def build(model: nn.Module, closure: Any = None) -> list[Any]:
        constrain(model, manifold or rsto.Sphere(dim=None, radius="learn"))
        params = model.to(dtype).parameters()
        if options.get("capturable"):  # so that a scheduler reaches the graph
            return [rsto.RiemannianMuon.for_model(model, total_steps=_STEPS, **options)]
        return [rsto.RiemannianMuon(params, total_steps=_STEPS, **options)]

    return build


def cut(model: nn.Module, closure: Any = None) -> list[Any]:
    """The recipe as it is for a whole model: with fused weights in three, and embeddings known."""
    sphere = rsto.Sphere(dim=None, radius="learn")
    for layer in layers(model):
        fused = layer.out_features == 3 * layer.in_features
        rsto.constrain(layer, "weight", rsto.Blocks(sphere, 3) if fused else sphere)
    return [rsto.RiemannianMuon(model, total_steps=_STEPS)]


def for_model(manifold: Any, **options: Any) -> Build:
    """`RSRM.for_model`, with the hidden matrices on a manifold."""

    def build(model: nn.Module, closure: Any = None) -> list[Any]:
        constrain(model, manifold)
        return [rsto.RSRM.for_model(model, **options)]

    return build
