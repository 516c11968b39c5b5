"""Format version 2 kept a statistic as a stack of matrices: (1, 1, 24), and not (1, 24).

``torch.distributed.checkpoint`` cannot load a tensor into another shape, so it still gets those.
"""

import contextlib

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from rsto_torch._shards.dtensor import whole
from rsto_torch.manifolds._fixed_norm import FixedNormSpace
from rsto_torch.manifolds._space import Geometry
from rsto_torch.optim._chunks.form import Form
from rsto_torch.optim._core import Core


def _slices(key: str, form: Form, geometry: Geometry) -> FixedNormSpace | None:
    """The sphere, if this is a penalty's multiplier on one. It was shaped (slices, 1, 1)."""
    if key != "multiplier" or geometry.space is not FixedNormSpace:
        return None
    return FixedNormSpace(torch.zeros(()).expand(form.layout[:3]), geometry.options)


def upgraded(key: str, tensor: Tensor, form: Form, geometry: Geometry) -> Tensor:
    """An entry of a parameter of this form, in version 3. Every rank must ask."""
    if (sphere := _slices(key, form, geometry)) is not None:
        tensor = sphere.from_slices(whole(tensor))
    elif form.is_full(tensor) or not tensor.ndim or form.as_real and tensor.is_complex():
        return tensor
    entry, tensor = form.entry(tensor, 1), whole(tensor)
    if form.indexes_alike(entry):
        tensor = form.layout.orient(tensor)
    if entry.dtype is not tensor.dtype:
        return torch.view_as_complex(tensor.reshape(*entry.shape, 2).contiguous())
    return tensor.reshape(entry.shape)


def downgraded(key: str, tensor: Tensor, form: Form, geometry: Geometry) -> Tensor:
    """The inverse of `upgraded`."""
    sphere = _slices(key, form, geometry)
    if sphere is None and form.is_full(tensor):
        return tensor
    stacked = form.stacked(form.real(whole(tensor))[None], form.indexes_alike(tensor))
    return (stacked if sphere is None else sphere.to_slices(stacked)).contiguous()


def upgrade_state(optimizer: Core, every: bool) -> None:
    """Reshape ``every`` entry of a pickle; or those that do not fit, if that makes them fit.

    ``ZeroRedundancyOptimizer``, for one, puts a checkpoint's entries straight into the state.
    """
    for group in optimizer.param_groups:
        for p in group["params"]:
            if not (entries := optimizer.state.get(p)) or is_lazy(p):
                continue
            schema = optimizer._schema(group, p, optimizer._plan.unnamed)
            for key, tensor in schema.tensors(entries).items():
                if every or schema.misfit({key: tensor}):
                    with contextlib.suppress(RuntimeError):  # it is of another parameter
                        new = {key: upgraded(key, tensor, schema.form, schema.geometry)}
                        entries.update({} if schema.misfit(new) else new)
