"""Notice the constrained parameters that other code has written to."""

from itertools import compress
from operator import ne
from typing import Any

from torch import Tensor

from rsto_torch._shards.dtensor import is_sharded, local
from rsto_torch.manifolds._validate import has_values
from rsto_torch.optim._hosts.internals import no_overrides, version


class Edits:
    """Autograd's count of the writes to each parameter, as it was when it was last marked clean."""

    def __init__(self) -> None:
        self._params: list[Tensor] = []
        self._addresses: list[int] = []
        self._versions: list[Any] = []
        self._shards: dict[Tensor, Any] = {}

    def watch(self, params: list[Tensor]) -> None:
        """Watch these, and only these. Those that are new, or have new memory, are suspect."""
        known = zip(map(id, self._params), self._addresses, strict=True)
        versions = dict(zip(known, self._versions, strict=True))
        self._params = [p for p in params if _is_watchable(p)]
        self._shards = {p: self._shards.get(p) for p in params if is_sharded(p)}
        self._addresses = [p.data_ptr() for p in self._params]
        keys = zip(map(id, self._params), self._addresses, strict=True)
        self._versions = [versions.get(key) for key in keys]

    def add(self, parameter: Tensor) -> None:
        """Watch one more, which is clean."""
        if _is_watchable(parameter):
            self._params.append(parameter)
            self._addresses.append(parameter.data_ptr())
            self._versions.append(version(parameter))

    def _read(self) -> list[int]:
        if len(self._params) < 8:  # too few to pay for the context
            return list(map(version, self._params))
        with no_overrides():
            return list(map(version, self._params))

    def suspects(self) -> list[Tensor]:
        """The parameters that have been written to."""
        if (versions := self._read()) == self._versions:
            return []
        return list(compress(self._params, map(ne, versions, self._versions)))

    def is_suspect(self, sharded: Tensor) -> bool:
        """Whether a DTensor, or this rank's shard of it, has been written to."""
        return self._shards[sharded] != _marks(sharded)

    def mark_clean(self) -> None:
        """Take every parameter to be on its manifold."""
        self._versions = self._read()
        if self._shards:
            self._shards = {p: _marks(p) for p in self._shards}


def _marks(sharded: Tensor) -> Any:
    if not _is_watchable(shard := local(sharded)) or sharded.is_inference():
        return None
    return version(sharded), version(shard), shard.data_ptr()


def _is_watchable(parameter: Tensor) -> bool:
    return has_values(parameter) and not (parameter.is_inference() or is_sharded(parameter))
