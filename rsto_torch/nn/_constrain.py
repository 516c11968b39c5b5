"""Give a model's weights a geometry, write it down, and return them to it."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import torch

from rsto_torch._drift import has_manifold, is_constrained
from rsto_torch._geoopt import geoopt
from rsto_torch._shards import points as shards
from rsto_torch._shards.dtensor import is_sharded, local, resharded
from rsto_torch._slots import note_tables, watch
from rsto_torch.manifolds import Blocks, Sphere
from rsto_torch.manifolds._base import MatrixManifold
from rsto_torch.manifolds._validate import on_manifold
from rsto_torch.nn._adapters import offsets
from rsto_torch.nn._convolutions import check_slices, for_layer, of_filters, report_groups
from rsto_torch.nn._descriptions import Reader, Writer
from rsto_torch.nn._moves import Move, plan, report
from rsto_torch.nn._names import Weights
from rsto_torch.nn._records import record, recorded
from rsto_torch.nn._saving import wrap_savers
from rsto_torch.parameters import class_for

Module = TypeVar("Module", bound=torch.nn.Module)


def constrain(
    module: Module,
    name: str | Iterable[str] | Mapping[str, Any] | None = None,
    manifold: Any = None,
    *,
    pretrained: bool | None = None,
) -> Module:
    """Project weights on a manifold, and make them manifold parameters in place.

    A parameter keeps its identity, shape and ``state_dict`` key, so tied weights stay tied and
    the forward pass costs nothing extra. One that is on the manifold already keeps every bit, and
    one that is all zero is drawn at random, with a warning. If any weight is refused, none
    changes. Build the optimizer afterwards.

    If one factor of an adapter such as LoRA moves, the other changes to keep their product.

    A convolution's matrix is out × (in·kh·kw). A `Sphere` takes its ``dim`` literally there too.

    Args:
        module: The module that holds the weights.
        name: A name such as ``"rnn.weight_hh_l0"``, a glob such as ``"*.query.weight"``, or a
            list of those. Or a dict from `constraints`, whose values may also be manifolds.
            Leave it out to put back the constraints that the model was saved with. An empty
            dict makes the model forget those.
        manifold: One of our manifolds, or any of geoopt's. Leave it out with a dict.
        pretrained: Whether the old values matter, so that a move by more than 5% of a weight's
            norm gets a warning. By default they do for a dict from `constraints`, and for weights
            that do not look like the noise of a fresh layer.

    Returns:
        The module.
    """
    weights = Weights(check_module(module))
    if name is None and manifold is None:
        for host, described in recorded(module):
            constrain(host, described, pretrained=pretrained)
        return module
    reader = Reader(module) if isinstance(name, Mapping) else None
    moves: dict[int, Move] = {}
    saved = False
    for pattern, wanted in _requests(name, manifold):
        for full in weights.find(pattern):
            weight, chosen = weights.parameters[full], wanted
            with _naming(full):
                _check_weight(weight)
                literal = False
                if reader is not None and not isinstance(wanted, geoopt.Manifold):
                    chosen = _read(reader, wanted, weight.device)
                    literal = "ndim" in wanted or not isinstance(chosen, MatrixManifold)
                    saved = pretrained is None
                if not literal:
                    check_slices(chosen, weights.owners[full], weight)
                    chosen = for_layer(chosen, weights.owners[full], weight)
                    report_groups(chosen, weights.owners[full], weight)
                chosen = of_filters(chosen, weights.owners[full], weight)
                if id(weight) in moves:
                    _check_agreement(moves[id(weight)], chosen)
                else:
                    moves[id(weight)] = plan(full, weight, chosen, pretrained)
    if sources := [move.name for move in moves.values() if move.name in weights.sources]:
        warnings.warn(
            f"{sources[0]!r} is the input of a parametrization, or of pruning. It is constrained, "
            "but the weight that is computed from it is not.",
            stacklevel=2,
        )
    # Saved constraints may come before the values that go with them.
    partners, kept = offsets(module, weights, moves, must=not saved and pretrained is not False)
    # Warnings come first, since a filter may turn them into errors.
    report([move for key, move in moves.items() if key not in kept], saved or pretrained)
    for partner, values in partners:
        partner.detach().copy_(values)
    for _, weight, chosen, point, _ in moves.values():
        if point is not None:
            with torch.no_grad():
                weight.copy_(point)
        weight.__class__ = class_for(chosen)
        weight.manifold = chosen
        weight.grad = None
    for full, weight in weights.parameters.items():
        if id(weight) in moves:
            watch(weights.owners[full])
    wrap_savers()
    record(module, forget=not moves)
    note_tables(module)
    return module


def constraints(module: torch.nn.Module) -> dict[str, dict[str, Any]]:
    """Each constrained weight's name and manifold, ready for JSON and for `constrain`.

    The names leave out what ``torch.compile``, DDP and ``AveragedModel`` add. A manifold class of
    your own cannot be described, and raises ``ValueError``.
    """
    resharded(check_module(module))
    weights, writer = Weights(module), Writer(module)
    described = {}
    for full, weight in weights.parameters.items():
        if has_manifold(weight):
            try:
                described[weights.bare[full]] = writer.write(weight.manifold)
            except ValueError as error:
                raise ValueError(
                    f"The manifold of {full!r} cannot be written as JSON: {error}. Put that "
                    "constraint back in code, with rsto.constrain(model, name, manifold)."
                ) from None
    return described


def reproject(module: Module) -> Module:
    """Move every constrained weight to the nearest point of its manifold, in place.

    If any weight has no such point, none changes. A weight on ``Sphere(radius=None)`` stays as it
    is: nothing records its earlier norms. On geoopt's manifolds the point is that of ``projx``.
    If the model is sharded, every rank must call this.

    Returns:
        The module.
    """
    points = []
    resharded(check_module(module))
    for name, weight in module.named_parameters():
        if is_constrained(weight):
            with _naming(name):
                points.append((local(weight), _nearest(weight)))
    with torch.no_grad():
        for values, point in points:
            values.copy_(point)
    return module


def _nearest(weight: Any) -> torch.Tensor:
    if is_sharded(weight):
        return local(weight) if weight.is_meta else shards.projected(weight, weight.manifold)
    _check_weight(weight)
    return on_manifold(weight, weight.manifold, project=True)


def check_module(module: Module) -> Module:
    """The module, if it is one."""
    if not isinstance(module, torch.nn.Module):
        raise TypeError(
            f"Give the torch.nn.Module that holds the weights, not a {type(module).__name__}."
        )
    return module


def _requests(name: Any, manifold: Any) -> list[tuple[Any, Any]]:
    if isinstance(name, Mapping):
        if manifold is not None:
            raise TypeError("A dict of constraints names its own manifolds: leave manifold out.")
        return list(name.items())
    if not isinstance(manifold, geoopt.Manifold):
        raise TypeError(f"manifold must be an instance such as rsto.Stiefel(), not {manifold!r}.")
    several = isinstance(name, Iterable) and not isinstance(name, (str, torch.Tensor))
    if not (patterns := list(name) if several else [name]):
        raise ValueError("The list of names is empty, so it matches no parameter.")
    return [(pattern, manifold) for pattern in patterns]


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name!r}: {error}") from error


def _check_weight(weight: Any) -> None:
    if torch.nn.parameter.is_lazy(weight) or type(weight.data) is not torch.Tensor:
        raise TypeError(
            f"A {type(weight).__name__} cannot be constrained. Constrain a weight after a lazy "
            "module's first call, and before sharding or quantising it."
        )
    if weight.is_inference() and not torch.is_inference_mode_enabled():
        raise ValueError("It was made in inference mode. Build or load the model outside of that.")


def _read(reader: Reader, description: Any, device: torch.device) -> Any:
    try:
        return reader.read(description, device)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{description!r} does not describe a manifold ({type(error).__name__}: {error}). "
            "Use the dict that rsto.constraints(model) returns."
        ) from error


def _check_agreement(earlier: Move, manifold: Any) -> None:
    first = earlier.manifold
    alike = repr(first) == repr(manifold) and first.ndim == manifold.ndim
    if first is not manifold and not (
        alike and isinstance(first, (MatrixManifold, Sphere, Blocks))
    ):
        raise ValueError(
            f"It is the same weight as {earlier.name!r}, so it cannot be on both the {first} and "
            f"the {manifold}. Give it one manifold."
        )
