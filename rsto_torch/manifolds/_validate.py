"""Check that data lies on a manifold, or put it there."""

from typing import Any

import torch
from torch import Tensor

from rsto_torch._geoopt import geoopt
from rsto_torch._precision import compute_dtype, full_precision
from rsto_torch.manifolds._base import NativeManifold, require_dtype
from rsto_torch.manifolds._factors import check_factor, factors
from rsto_torch.manifolds._linalg import in_double
from rsto_torch.manifolds.rotation import Rotation
from rsto_torch.manifolds.spd import SPD
from rsto_torch.manifolds.stiefel import Stiefel

#: A point this close is left as it is: casts and averages put it there, and a step brings it back.
SLACK = 1e-2


def has_values(tensor: Tensor) -> bool:
    """Whether a tensor holds numbers, as meta and fake tensors do not."""
    return not (tensor.is_meta or hasattr(tensor, "fake_mode"))


def check_kind(data: Tensor, manifold: Any) -> None:
    """Refuse a manifold, dtype or shape that cannot work, without reading any value."""
    if not isinstance(manifold, geoopt.Manifold):
        raise TypeError(f"manifold must be an instance such as rsto.Stiefel(), not {manifold!r}.")
    if not isinstance(data, Tensor):
        raise TypeError(f"data must be a tensor, not {type(data).__name__}. Use torch.as_tensor.")
    complex_manifolds = (geoopt.UpperHalf, geoopt.BoundedDomain, geoopt.Euclidean)
    if not (data.is_complex() and isinstance(manifold, complex_manifolds)):
        require_dtype(data, manifold)
    for inner in list(manifold.modules())[1:]:
        check_factor(inner)
    manifold.assert_check_point(data)


def violation(data: Tensor, manifold: Any) -> Tensor:
    """The largest distance from the manifold: ``|XᵀX - I|`` for orthonormal matrices."""
    data = data.detach().to(compute_dtype(data.dtype))
    with full_precision([data.device.type]), torch.no_grad():
        return torch.stack([_violation(x, _ours(m)) for m, x in factors(manifold, data)]).max()


def fault(data: Tensor, manifold: Any, slack: float = 0.0) -> str | None:
    """Why ``data`` is off the manifold by more than its rounding and ``slack``, if it is."""
    data = data.detach()
    if not has_values(data):
        return None
    if not data.isfinite().all():
        return "it is not finite"
    with full_precision([data.device.type]), torch.no_grad():
        faults = (_fault(x, _ours(m), slack) for m, x in factors(manifold, data))
        return next(filter(None, faults), None)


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
    if project and not data.any() and (advice := boundary(data, manifold)):
        raise ValueError(f"The data has no projection on the {manifold}: {advice}.")
    if project:
        with full_precision([data.device.type]), torch.no_grad():
            ours = isinstance(manifold, NativeManifold)
            source = data if ours else data.to(compute_dtype(data.dtype), copy=True)
            data = manifold.projx(source).to(data.dtype).contiguous()
    reason = fault(data, manifold, slack)
    if reason is None:
        return data
    if advice := boundary(data, manifold) or _reflection(data, manifold):
        raise ValueError(
            f"The data of shape {tuple(data.shape)} is not on the {manifold}: {advice}."
        )
    if project:
        raise ValueError(
            f"The data has no projection on the {manifold} ({reason}), probably because its rank "
            "is too low or an entry has the wrong sign. Start from a random point."
        )
    raise ValueError(
        f"The data of shape {tuple(data.shape)} is not on the {manifold}: {reason}. Make the "
        "parameter with rsto.ManifoldParameter(data, manifold, project=True) to move it there."
    )


def boundary(data: Tensor, manifold: Any) -> str | None:
    """Why no step can start from a point that passes for one of its manifold, if none can."""
    if isinstance(manifold, geoopt.BirkhoffPolytope) and has_values(data) and data.min() == 0:
        return (
            "the point is on the boundary of Birkhoff's polytope, where an entry is zero. Start "
            "inside it, for instance from 0.9 * x + 0.1 / n"
        )
    return None


def _reflection(data: Tensor, manifold: Any) -> str | None:
    if isinstance(manifold, Rotation) and not _STIEFEL._flattened(manifold.ndim)._fault(
        data, SLACK
    ):
        negative = manifold._reflections(data).any()
        return _REFLECTION if negative else None
    return None


_REFLECTION = (
    "it is orthogonal, but its determinant is negative, at the distance 2 from every nearest "
    "rotation. Use rsto.Stiefel(), which takes either sign, or flip the sign of one column"
)
_STIEFEL, _SPD = Stiefel(), SPD()


def _ours(manifold: Any) -> Any:
    """Our manifold for geoopt's, whose absolute tolerances ignore a matrix's size and units."""
    if isinstance(manifold, geoopt.Stiefel):
        return _STIEFEL
    return _SPD if type(manifold) is geoopt.SymmetricPositiveDefinite else manifold


def _violation(x: Tensor, manifold: Any) -> Tensor:
    if isinstance(manifold, NativeManifold):
        return manifold._violation(x).max()
    # Birkhoff's projection only rescales, and so keeps a negative entry.
    source = x.clamp_min(0) if isinstance(manifold, geoopt.BirkhoffPolytope) else x.clone()
    projected = manifold.projx(source)
    return torch.linalg.vector_norm(projected - x).to(x.dtype.to_real())


def _fault(x: Tensor, manifold: Any, slack: float) -> str | None:
    tolerance = max(slack, 1e-5, torch.finfo(x.dtype).eps ** 0.5)
    if manifold is _SPD and x.dtype == compute_dtype(x.dtype):
        slack = tolerance  # geoopt's own maps leave a matrix less symmetric than ours do
    if isinstance(manifold, NativeManifold):
        return manifold._fault(x, slack)
    wide = x.to(compute_dtype(x.dtype))
    reason: str | None
    if isinstance(manifold, geoopt.Lorentz) and _checks_like(manifold, geoopt.Lorentz):
        reason = _off_hyperboloid(x, manifold.k, slack, tolerance)
    elif isinstance(manifold, geoopt.BirkhoffPolytope) and x.min() < 0:
        reason = f"it has the negative entry {x.min():.3g}"
    elif isinstance(manifold, geoopt.Stereographic) and _outside_ball(x, manifold.k):
        reason = "it is not inside the ball"
    else:
        ok, reason = manifold.check_point_on_manifold(
            wide, explain=True, atol=tolerance, rtol=tolerance
        )
        reason = None if ok else reason or "its own check refuses it"
    return reason and f"{reason}; its distance is {_violation(wide, manifold):.3g}"


def _checks_like(manifold: Any, base: Any) -> bool:
    return type(manifold)._check_point_on_manifold is base._check_point_on_manifold


def _off_hyperboloid(x: Tensor, k: Tensor, slack: float, tolerance: float) -> str | None:
    """geoopt compares <x, x> with -k, which is lost to rounding far from the origin."""
    rounding = 32 * torch.finfo(compute_dtype(x.dtype)).eps + 2 * torch.finfo(x.dtype).eps
    x = in_double(x)
    k = k.to(x.device).double()
    time = (k + x[..., 1:].square().sum(-1, keepdim=True)).sqrt()
    allowed = torch.maximum(max(slack, rounding) * time, tolerance * (1 + k) / (2 * time))
    if ((x[..., :1] - time).abs() <= allowed.minimum(time / 2)).all():
        return None
    return "its first coordinate is not sqrt(k + the sum of the others' squares)"


def _outside_ball(x: Tensor, k: Tensor) -> bool:
    """Within geoopt's tolerance of its edge lie points whose distances are not defined."""
    dtype = compute_dtype(x.dtype)
    limit = 1 if x.dtype == dtype else 1 + 2 * torch.finfo(x.dtype).eps
    return bool((-k * x.to(dtype).square().sum(-1, keepdim=True) >= limit).any())
