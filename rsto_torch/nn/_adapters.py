"""Keep the product of an adapter's two factors, such as LoRA's B·A, when one of them moves."""

import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from rsto_torch._drift import is_constrained
from rsto_torch._precision import compute_dtype, full_precision
from rsto_torch.manifolds._linalg import anywhere
from rsto_torch.manifolds._validate import SLACK, fault, has_values
from rsto_torch.nn._moves import Move
from rsto_torch.nn._names import FACTOR, Weights

_LETTER = re.compile(r"(?:(?<![a-z\d])|(?<=lora))(a|b|down|up)(?![a-z\d])", re.IGNORECASE)
_OTHER = {"a": "b", "A": "B", "down": "up", "Down": "Up"}
_OTHER |= {second: first for first, second in _OTHER.items()}


def offsets(
    model: nn.Module, weights: Weights, moves: Mapping[int, Move], must: bool
) -> tuple[list[tuple[Tensor, Tensor]], set[int]]:
    """The other factor of each one that moves, with the values that keep their product.

    It also gives the ids of the weights whose moves then leave the output as it is.
    If a product ``must`` be kept and cannot be, it raises ``ValueError``.
    """
    found: dict[int, tuple[Tensor, Tensor]] = {}
    kept = set()
    for name, weight in weights.parameters.items():
        move = moves.get(id(weight))
        if move is None or move.point is None or not has_values(weight):
            continue
        if (pair := _partner(model, weights, name)) is None:
            continue
        other, holder, axis = pair
        partner, own = weights.parameters[other], moves.get(id(weights.parameters[other]))
        middle = weights.parameters.get(re.sub("lora_[AB]", "lora_E", name))  # AdaLoRA's
        middle = None if middle is weight else middle
        idle = not (has_values(partner) and (partner.any() or (own and own.drawn)))
        if idle or (middle is not None and not middle.any()):
            kept.add(id(weight))
            continue
        plain = middle is None and getattr(holder, "num_experts", 1) == 1
        free = id(partner) not in found and (own is None or own.point is None)
        values = _offset(weight.detach(), move.point, partner, axis) if plain and free else None
        manifold = own.manifold if own else partner.manifold if is_constrained(partner) else None
        if values is not None and not (manifold is not None and fault(values, manifold)):
            found[id(partner)] = partner, values
            kept.add(id(weight))
        elif must and (move.point - weight).norm() > SLACK * weight.norm():
            raise ValueError(
                f"Moving {name!r} to the {move.manifold} would change the model's output, since "
                f"the adapter's other factor, {other!r}, cannot make up for it. Constrain one "
                "factor only, and while the other is zero if this error remains. Or pass "
                "pretrained=False to rsto.constrain if the output may change."
            )
    return list(found.values()), kept


def _partner(model: nn.Module, weights: Weights, name: str) -> tuple[str, Any, int] | None:
    """The other factor's name, the module that holds both, and this one's axis of the rank."""
    weight = weights.parameters[name]
    for letter in reversed(list(_LETTER.finditer(name))):
        start, word, end = name[: letter.start()], letter[0], name[letter.end() :]
        other = start + _OTHER.get(word, "") + end
        if other not in weights.parameters or min(weight.ndim, weights.parameters[other].ndim) < 2:
            continue
        holder = model.get_submodule(start.rpartition(".")[0])
        # By the factor's own name, or that of its holder or its holder's class.
        around = ".".join([*start.split(".")[-2:], type(holder).__name__]).lower()
        alone = start[-1:] in ("", ".") and end[:1] in ("", ".")
        words = "lora|adapter" if len(word) == 1 else "lora"  # others have a nonlinearity between
        if not (FACTOR.search(start.rpartition(".")[2]) or (alone and re.search(words, around))):
            continue
        if isinstance(weights.owners[name], nn.Linear | nn.modules.conv._ConvNd):
            return other, holder, int(word.lower() in ("b", "up"))
        # Bare parameters are multiplied in either order. The rank is the shorter side they share.
        shape = weights.parameters[other].shape
        axis = min((0, 1), key=lambda d: (weight.shape[d] != shape[1 - d], weight.shape[d]))
        return other, holder, axis
    return None


def _offset(old: Tensor, new: Tensor, partner: Tensor, axis: int) -> Tensor | None:
    """If old = M · new along the rank, the partner times M."""
    if type(partner.data) is not Tensor or partner.shape[1 - axis] != old.shape[axis]:
        return None
    dtype = compute_dtype(old.dtype)
    rounding = 4 * torch.finfo(old.dtype).eps + 1e-4
    old, new = (each.movedim(axis, 0).flatten(1).to(dtype) for each in (old, new))
    with torch.no_grad(), full_precision([old.device.type]):
        mixing = old @ anywhere(torch.linalg.pinv, new)
        if (mixing @ new - old).norm() > rounding * old.norm():
            return None
        values = (partner.movedim(1 - axis, -1).to(dtype) @ mixing).movedim(-1, 1 - axis)
    return values.to(partner.dtype)
