"""Read a loader that a training loop may be reading too, and weigh its batches."""

import copy
import dataclasses
import random
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Sampler

_PARTS = ("sampler", "batch_sampler", "loader", "dataloader")


def check_loader(loader: Any) -> None:
    """Refuse what does not yield its batches anew on each iteration."""
    if isinstance(loader, Iterator):
        raise TypeError(
            f"loader={loader!r} is a one-shot iterator or generator, so the second refresh "
            "would find it empty. Pass a DataLoader or a list of batches."
        )
    if hasattr(loader, "ndim") or isinstance(loader, str | Mapping):
        iterable = False
    else:
        iterable = isinstance(loader, Iterable)
    if not iterable:
        raise TypeError(
            f"loader is a {type(loader).__name__}, not a collection of batches. Pass a "
            "DataLoader, or data.split(batch_size)."
        )


def length(loader: Iterable[Any]) -> int | None:
    """The number of batches, if it is known."""
    try:
        return len(loader) if isinstance(loader, Sized) else None
    except TypeError:  # a DataLoader over a stream
        return None


def weighed(loader: Iterable[Any]) -> Iterator[tuple[Any, int]]:
    """Each batch that is not empty, and its size. The loader's own state does not advance."""
    return sized(_twin(loader, {}))


def sized(loader: Iterable[Any]) -> Iterator[tuple[Any, int]]:
    """The same, from the loader itself."""
    for batch in loader:
        size = _first_length(batch)
        if size is None:
            raise TypeError(
                f"A batch of type {type(batch).__name__} holds no tensor from which to read its "
                "size. Use tensors, or tuples or dicts of tensors."
            )
        if size:
            yield batch, size


def _twin(source: Any, twins: dict[int, Any]) -> Any:
    """A loader or sampler with the same data, but its own position, order and generators."""
    kind: Any = type(source)
    foreign = kind.__new__ is not object.__new__ or bool(getattr(kind, "__slots__", ()))
    if foreign or hasattr(kind, "__del__") or not hasattr(source, "__dict__"):
        return source  # a copy would be incomplete, or would close what the two share
    twin = twins[id(source)] = object.__new__(kind)
    for name, value in vars(source).items():
        if id(value) in twins:
            value = twins[id(value)]
        elif name in _PARTS or isinstance(value, DataLoader | Sampler | IterableDataset):
            value = _twin(value, twins)
        elif _is_generator(value):
            value = twins.setdefault(id(value), copy.deepcopy(value))
        elif type(value) is list:  # often shuffled in place
            value = list(value)
        vars(twin)[name] = value
    if "persistent_workers" in vars(twin):  # they serve one iterator, which is the loop's
        vars(twin).update(persistent_workers=False, _iterator=None)
    if _draws_a_subset(twin):
        # With the state that it has been left in, it might draw the same one at every refresh.
        twin.generator.manual_seed(int(torch.randint(2**62, (), device="cpu")))
    return twin


def _is_generator(value: Any) -> bool:
    in_numpy = type(value).__module__.startswith("numpy.random")
    return in_numpy or type(value) in (torch.Generator, random.Random)


def _draws_a_subset(sampler: Any) -> bool:
    if not isinstance(
        sampler, torch.utils.data.RandomSampler | torch.utils.data.WeightedRandomSampler
    ):
        return False
    population = sampler.weights if hasattr(sampler, "weights") else sampler.data_source
    partial = sampler.replacement or sampler.num_samples != len(population)
    return partial and sampler.generator is not None


def _first_length(batch: Any) -> int | None:
    if isinstance(batch, Tensor) or hasattr(batch, "ndim"):
        return batch.shape[0] if batch.ndim else None
    if isinstance(batch, Mapping):
        batch = list(batch.values())
    elif dataclasses.is_dataclass(batch):
        batch = [getattr(batch, field.name) for field in dataclasses.fields(batch)]
    if isinstance(batch, tuple | list):
        return next((size for size in map(_first_length, batch) if size is not None), None)
    return None
