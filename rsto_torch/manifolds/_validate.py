"""Check that data lies on a manifold, or put it there."""

from typing import Any

import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from rsto_torch._geoopt import geoopt
from rsto_torch._precision import compute_dtype, full_precision
from rsto_torch.manifolds._base import NativeManifold, require_dtype
from rsto_torch.manifolds.stiefel import Stiefel


def has_values(tensor: Tensor) -> bool:
    """Whether a tensor holds numbers, as meta and fake tensors do not."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def check_kind(data: Tensor, manifold: Any) -> None:
    """Refuse a manifold, dtype or shape that cannot work, without reading any value."""
    if not isinstance(manifold, geoopt.Manifold):
        raise TypeError(f"manifold must be an instance such as rsto.Stiefel(), not {manifold!r}.")
    if not isinstance(data, Tensor):
        raise TypeError(f"data must be a tensor, not {type(data).__name__}. Use torch.as_tensor.")
    complex_manifolds = (geoopt.UpperHalf, geoopt.BoundedDomain, geoopt.Euclidean)
    if not (data.is_complex() and isinstance(manifold, complex_manifolds)):
        require_dtype(data, manifold)
    manifold.assert_check_point(data)


def violation(data: Tensor, manifold: Any) -> Tensor:
    """The largest distance from the manifold: ``|XᵀX - I|`` for orthonormal matrices."""
    manifold = _ours(manifold)
    data = data.detach().to(compute_dtype(data.dtype))
    with full_precision([data.device.type]), torch.no_grad():
        if isinstance(manifold, NativeManifold):
            return manifold._violation(data).max()
        return torch.linalg.vector_norm(manifold.projx(data.clone()) - data)


def on_manifold(data: Tensor, manifold: Any, project: bool, slack: float = 0.0) -> Tensor:
    """``data``, detached, after checking it or projecting it. It is never written to."""
    check_kind(data, manifold)
    data = data.detach()
    if not has_values(data):
        return data
    if not data.isfinite().all():
        raise ValueError(
            f"The data holds NaN or infinity, so its distance from the {manifold} is not finite "
            "and project=True cannot mend it. Initialise it first."
        )
    with full_precision([data.device.type]), torch.no_grad():
        if project:
            ours = isinstance(manifold, NativeManifold)
            source = data if ours else data.to(compute_dtype(data.dtype), copy=True)
            data = manifold.projx(source).to(data.dtype).contiguous()
        fault = _fault(data, _ours(manifold), slack)
    if fault is None:
        return data
    if project:
        raise ValueError(
            f"The data has no projection on the {manifold} ({fault}), probably because its rank "
            "is too low. Start from a random point."
        )
    raise ValueError(
        f"The data of shape {tuple(data.shape)} is not on the {manifold}: {fault}. Make the "
        "parameter with rsto.ManifoldParameter(data, manifold, project=True) to move it there."
    )


def _ours(manifold: Any) -> Any:
    """Our Stiefel manifold for geoopt's, whose fixed tolerance refuses large matrices."""
    return Stiefel() if isinstance(manifold, geoopt.Stiefel) else manifold


def _fault(data: Tensor, manifold: Any, slack: float) -> str | None:
    if isinstance(manifold, NativeManifold):
        return manifold._fault(data, slack)
    tolerance = max(slack, 1e-5, torch.finfo(data.dtype).eps ** 0.5)
    ok, reason = manifold.check_point_on_manifold(
        data.to(compute_dtype(data.dtype)), explain=True, atol=tolerance, rtol=tolerance
    )
    return None if ok else f"{reason}; its distance is {violation(data, manifold):.3g}"
