"""Find a model's hidden matrices: those that one would give to Muon."""

import re
import warnings
from collections import defaultdict
from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from rsto_torch._drift import has_manifold
from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds import Blocks, Sphere
from rsto_torch.manifolds._validate import has_values
from rsto_torch.nn._constrain import Module, check_module, constrain
from rsto_torch.nn._fused import fused_parts
from rsto_torch.nn._names import Weights, bare_paths

_HEAD = re.compile(r"(^|\.)((\w+_)?head(s\.\w+)?|classifier|score|qa_outputs)(\.\d+)*$")
_IN_A_HEAD = re.compile(r"(.*\.)?(head|classifier)\.")
# What peft adds to the path of a layer that it copies or adapts.
_ADAPTED = re.compile(r"\.(original_module|base_layer|(modules_to_save|lora_[AB])\.[^.]+)(?![^.])")
# The number of a block that has named layers, as in "layers.3.linear2".
_NUMBER = re.compile(r"(?<![^.])\d+(?=\.(\d+\.)*[^\d.])")
_EMBEDS = re.compile(r"embedding|patch_embed", re.IGNORECASE)
_EXPERTS = re.compile(r"expert|moe", re.IGNORECASE)
_BLOCKS = (nn.TransformerEncoderLayer, nn.TransformerDecoderLayer, nn.MultiheadAttention)
_RECURRENT = (nn.RNNBase, nn.RNNCellBase)


def constrain_hidden(model: Module, manifold: Any = None) -> Module:
    """Constrain every trainable hidden matrix. Build the optimizer afterwards.

    Those are the weights of linear, recurrent and convolutional layers, attention's fused
    projections, and each of a stack of experts. It leaves embeddings, the output head, what is
    tied to them, weights that are all zero, and those that are constrained already.
    `constraints` lists what it chose.

    The head is the layer that ``get_output_embeddings`` gives, or one with a name such as ``head``
    or ``classifier``. Without those it is the last layer, unless that is in one of a list of like
    blocks.

    On a whole-matrix `Sphere` that keeps or learns its radius, such as the default, the query, key
    and value of a fused weight, and the halves of a gated one, are `Blocks` of their own.

    Args:
        model: The network.
        manifold: That of each matrix. By default it is the matrix's Frobenius sphere with a learnt
            radius, which changes no value.

    Returns:
        The model.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.Linear(8, 2))
        >>> list(rsto.constraints(rsto.constrain_hidden(model)))
        ['0.weight']
    """
    manifold = Sphere(None, "learn") if manifold is None else manifold
    if not isinstance(manifold, geoopt.Manifold):
        raise TypeError(f"manifold must be an instance such as rsto.Stiefel(), not {manifold!r}.")
    weights = Weights(check_module(model))
    for name, weight in weights.parameters.items():
        if is_lazy(weight):
            raise ValueError(f"{name} has no shape yet, being lazy. Call the model once first.")
    paths = {name: weights.bare[name].rpartition(".")[0] for name in weights.parameters}
    matrices = [name for name in paths if _is_matrix(name, paths[name], weights)]
    heads = _heads(model, weights, matrices)
    hidden = {name for name in matrices if weights.owners[name] not in heads}
    left = {id(weight) for name, weight in weights.parameters.items() if name not in hidden}
    whole = type(manifold) is Sphere and manifold._axes(2) == (0, 1)
    parts = fused_parts(model, weights, matrices) if whole and manifold._radius is None else {}
    chosen = {}
    for name in filter(hidden.__contains__, matrices):
        weight, stacked = weights.parameters[name], _is_stack(name, weights)
        free = weight.requires_grad and not has_manifold(weight) and id(weight) not in left
        if free and not _has_zero_matrix(weight, stacked):
            chosen[name] = _for_each(manifold) if stacked else manifold
            left.add(id(weight))  # under another name, it might be cut in another way
            if name in parts:
                cut = Blocks(manifold, *parts[name])
                cut = _for_each(cut) if stacked else cut
                chosen[name] = chosen[name] if _has_zero_matrix(weight, False, cut) else cut
    if not (chosen or any(map(has_manifold, model.parameters()))):
        warnings.warn(
            f"constrain_hidden found no trainable hidden matrix in {type(model).__name__}. Name "
            "the weights yourself, with rsto.constrain(model, pattern, manifold).",
            stacklevel=2,
        )
    return constrain(model, chosen)


def _is_stack(name: str, weights: Weights) -> bool:
    weight, owner = weights.parameters[name], weights.owners[name]
    if weight.ndim != 3 or isinstance(owner, nn.modules.conv._ConvNd):
        return False
    return min(weight.shape[1:]) > 1 and bool(_EXPERTS.search(name + type(owner).__name__))


def _is_matrix(name: str, path: str, weights: Weights) -> bool:
    weight, owner, own = weights.parameters[name], weights.owners[name], name.rpartition(".")[2]
    kind = type(owner).__name__
    lookup = isinstance(owner, nn.Embedding | nn.EmbeddingBag) or _EMBEDS.search(path + kind)
    if weight.ndim < 2 or not weight.numel() or lookup or "Norm" in kind or name in weights.sources:
        return False
    if isinstance(owner, nn.modules.conv._ConvNd) or _is_stack(name, weights):
        return True
    return weight.ndim == 2 and "weight" in own.split("_")


def _heads(model: nn.Module, weights: Weights, matrices: list[str]) -> set[nn.Module]:
    """The layers that make the model's output."""
    paths: dict[nn.Module, str] = {}
    shapes: dict[str, Any] = {}
    for name in matrices:
        path = _ADAPTED.sub("", weights.bare[name].rpartition(".")[0])
        paths[weights.owners[name]] = path
        shapes.setdefault(path, weights.parameters[name].shape)
    within = {m for block in model.modules() if isinstance(block, _BLOCKS) for m in block.modules()}
    repeated = _repeated(model, shapes)
    outer = {m: path for m, path in paths.items() if m not in within and path not in repeated}
    named = set(filter(_HEAD.search, outer.values()))
    found = {layer for layer, path in outer.items() if path in named}
    for module in model.modules():
        getter = getattr(module, "get_output_embeddings", None)
        if callable(getter) and isinstance(head := getter(), nn.Module):
            found.update(head.modules())
    # The last layer of a head that has several; and that of the model, if no name tells.
    ends = {start[0]: path for path in outer.values() if (start := _IN_A_HEAD.match(path))}
    if paths and not found and not isinstance(last := list(paths)[-1], _RECURRENT):
        ends[""] = paths[last]
    return found | {layer for layer, path in outer.items() if path in ends.values()}


def _repeated(model: nn.Module, shapes: dict[str, Any]) -> set[str]:
    """The paths that lie in one of a list of like blocks, which may be a list of one."""
    modules = bare_paths(model).values()
    single = {
        path for path, module in modules if type(module) is nn.ModuleList and len(module) == 1
    }
    found, alike = set(), defaultdict(list)
    for path, shape in shapes.items():
        for number in _NUMBER.finditer(path):
            before, after = path[: number.start()], path[number.end() :]
            alike[before, after, shape].append(path)
            if before.removesuffix(".") in single:
                found.add(path)
    return found.union(*(paths for paths in alike.values() if len(paths) > 1))


def _has_zero_matrix(weight: Tensor, stacked: bool, blocks: Blocks | None = None) -> bool:
    if type(weight.data) is not Tensor or not has_values(weight):
        return False
    if blocks is not None:
        return blocks._fault(weight.detach(), 0.0) is not None
    return not weight.detach().flatten(stacked * 1).any(-1).all()


def _for_each(manifold: Any) -> Any:
    """The manifold of a stack, each of whose matrices is on this one."""
    if isinstance(manifold, Sphere):
        return Sphere([axis - 2 for axis in manifold._axes(2)], manifold.radius)
    if isinstance(manifold, Blocks):
        manifold = manifold._with(_for_each)
        manifold.dim = manifold.dim % 2 - 2
    return manifold
