"""Recognise weights that hold several matrices: query, key and value, or gate and up."""

import re
from collections import defaultdict
from typing import NamedTuple

from torch import nn

from rsto_torch.nn._names import FACTOR, Weights

_QKV = re.compile(r"qkv(?![a-z])|query_key_value|^c_attn$|^in_proj_weight$", re.IGNORECASE)
_QUERY = re.compile(r"(to_|w)?q(uery)?(_attn|(_b)?_proj)?", re.IGNORECASE)
_GATED = re.compile(r"gate_up|^(w|fc)1[23]$")
# Layers, and classes that hold them, whose outputs go head by head and not part by part.
_BY_HEAD = re.compile(r"query_key_value|keys_values|\bwqkv\b|linear_qkv|kv_b_proj")
_HOLDS_BY_HEAD = re.compile(r"CodeGen|LightningAttention|DisentangledSelfAttention|EsmFold")
_WRAPPING = re.compile(r"(\.base_layer)?\.weight$")
_HEAD_SIZES = ("head_dim", "head_size", "attention_head_size")

Sizes = int | list[int]


class Layer(NamedTuple):
    """A weight, by the name of its layer. ``dim`` is the one that counts its outputs."""

    full: str
    name: str
    inputs: int
    outputs: int
    dim: int
    stacked: bool


def fused_parts(
    model: nn.Module, weights: Weights, names: list[str]
) -> dict[str, tuple[Sizes, int]]:
    """The ``sizes`` and ``dim`` of `Blocks` for those of these matrices that are fused."""
    within: dict[str, list[Layer]] = defaultdict(list)
    layers = [layer for name in names if (layer := _layer(name, weights))]
    for layer in layers:
        for path in _holders(layer.full):
            within[path].append(layer)
    found = {}
    for layer in layers:
        holders = _holders(layer.full)
        path = next((path for path in holders if len(within[path]) > 1), holders[0])
        beside = within[path]
        if layer.stacked:
            cut = _of_experts(layer, beside, weights.owners[layer.full])
        else:
            holder = model.get_submodule(_path(layer.full).rpartition(".")[0])
            cut = _of_layer(layer, beside, holder), layer.dim
        if cut[0]:
            found[layer.full] = cut
    return found


def _holders(name: str) -> list[str]:
    """The paths of the modules around a weight, from the inside out."""
    steps = name.split(".")
    return [".".join(steps[:end]) for end in reversed(range(len(steps)))]


def _path(name: str) -> str:
    """That of a weight's layer, or the weight's own name if it has no layer to itself."""
    return _WRAPPING.sub("", name)


def _layer(full: str, weights: Weights) -> Layer | None:
    weight, owner = weights.parameters[full], weights.owners[full]
    others = nn.modules.conv._ConvNd | nn.RNNBase | nn.RNNCellBase
    if isinstance(owner, others) or FACTOR.search(full):
        return None
    name = _path(weights.bare[full]).rpartition(".")[2]
    rows, columns = weight.shape[-2:]
    if type(owner).__name__ == "Conv1D":  # transformers' linear layer, stored as in × out
        return Layer(full, name, rows, columns, 1, False)
    return Layer(full, name, columns, rows, 0, weight.ndim == 3)


def _of_experts(layer: Layer, beside: list[Layer], owner: nn.Module) -> tuple[Sizes, int]:
    """Stacks are stored either way round, so only the one that projects back tells which."""
    sides = {(other.outputs, other.inputs) for other in beside if other.stacked}
    if getattr(owner, "is_concatenated", True):  # or else gate and up alternate, unit by unit
        if (layer.inputs, layer.outputs / 2) in sides:
            return _equal(layer.outputs, 2), 0
        if (layer.inputs / 2, layer.outputs) in sides:
            return _equal(layer.inputs, 2), 1
    return 0, 0


def _of_layer(layer: Layer, beside: list[Layer], holder: nn.Module) -> Sizes:
    """The sizes of a layer's parts, or 0 if it has none that are known."""
    kind = type(holder).__name__
    by_head = bool(_BY_HEAD.search(layer.full) or _HOLDS_BY_HEAD.search(kind))
    by_head = by_head or (kind == "GPTBigCodeAttention" and not holder.multi_query)
    if _GATED.search(layer.name):
        return _equal(layer.outputs, 2)
    sizes = (
        _of_attention(layer, beside, holder)
        if _QKV.search(layer.name)
        else _by_shape(layer, beside)
    )
    if not (sizes and by_head):
        return sizes
    # A block cannot skip rows, so each head's query, key and value is one.
    size = next((getattr(holder, key) for key in _HEAD_SIZES if hasattr(holder, key)), 0)
    return _equal(layer.outputs, layer.outputs // size) if size and not layer.outputs % size else 0


def _of_attention(layer: Layer, beside: list[Layer], holder: nn.Module) -> Sizes:
    if layer.name == "c_attn" and any(_QUERY.fullmatch(other.name) for other in beside):
        return _equal(layer.outputs, 2)
    key, value = getattr(holder, "key_dim", 0), getattr(holder, "value_dim", 0)
    if key and value and 2 * key + value == layer.outputs:  # linear attention
        return [key, key, value]
    # The queries are as wide as the input of the layer that projects back.
    widths = [other.inputs for other in beside if other.outputs == layer.inputs]
    squares = [other.inputs for other in beside if other.outputs == other.inputs]
    if layer.outputs / 3 in (widths or [layer.inputs, *squares]):
        return _equal(layer.outputs, 3)
    for query in widths or [layer.inputs]:
        key, odd = divmod(layer.outputs - query, 2)
        if key > 1 and not odd and not query % key:
            return [query, key, key]
    return 0


def _by_shape(layer: Layer, beside: list[Layer]) -> Sizes:
    """The parts of a layer whose outputs no layer beside it takes whole."""
    if _QUERY.fullmatch(layer.name):
        return 0
    place, width = beside.index(layer), layer.inputs
    for number, other in enumerate(beside):
        fed_by_another = number > place + 2 and beside[number - 1].outputs == layer.outputs
        if other is not layer and other.inputs == layer.outputs and not fed_by_another:
            return 0
    for other in beside[place + 1 : place + 2]:
        parallel = other.inputs == width != other.outputs
        if 2 * other.inputs == layer.outputs and not parallel:
            return _equal(layer.outputs, 2)
    neighbours = beside[max(place - 1, 0) : place + 2]
    square = any(other.inputs == other.outputs == width for other in neighbours)
    return _equal(layer.outputs, 3) if square and layer.outputs == 3 * width else 0


def _equal(length: int, number: int) -> int:
    """That number of equal parts, if each is a matrix and not a vector."""
    return number if not length % number and length > number else 0
