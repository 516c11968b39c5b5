"""Write a manifold as JSON, and read it back. Only the classes listed here are ever built."""

import contextlib
import json
from typing import Any

import torch
from torch import Tensor

from rsto_torch._drift import has_manifold
from rsto_torch._geoopt import geoopt
from rsto_torch.manifolds import SPD, Blocks, Grassmann, Rotation, SpectralBall, Sphere, Stiefel
from rsto_torch.manifolds._base import MatrixManifold
from rsto_torch.nn._names import bare_paths, without_peft

Description = dict[str, Any]

# The constructor's arguments that each class keeps as attributes of the same name.
_OURS: dict[type, tuple[str, ...]] = {
    Stiefel: ("retraction",),
    Rotation: ("retraction",),
    Grassmann: ("retraction", "transport"),
    SPD: ("retraction", "transport"),
    Sphere: ("dim", "radius"),
    SpectralBall: ("radius",),
    Blocks: ("sizes", "dim"),
}
_OPTIONS = {
    **_OURS,
    geoopt.Euclidean: ("ndim",),
    geoopt.BirkhoffPolytope: ("max_iter", "tol", "eps"),
}
_PRODUCTS = (geoopt.ProductManifold, geoopt.StereographicProductManifold)
_SIEGEL = (geoopt.UpperHalf, geoopt.BoundedDomain)
_SIEGEL_METRICS = geoopt.manifolds.siegel.vvd_metrics
_GEOOPT = (
    *(geoopt.Euclidean, geoopt.BirkhoffPolytope, geoopt.SymmetricPositiveDefinite),
    *(geoopt.CanonicalStiefel, geoopt.EuclideanStiefel, geoopt.EuclideanStiefelExact),
    *(geoopt.Sphere, geoopt.SphereExact, geoopt.Lorentz, geoopt.Scaled),
    *(geoopt.PoincareBall, geoopt.Stereographic, geoopt.SphereProjection),
    *(geoopt.PoincareBallExact, geoopt.StereographicExact, geoopt.SphereProjectionExact),
    *_PRODUCTS,
    *_SIEGEL,
)
_NAMES = {kind: kind.__name__ for kind in _OURS} | {k: f"geoopt.{k.__name__}" for k in _GEOOPT}
_KINDS = {name: kind for kind, name in _NAMES.items()}
_DTYPES = {str(d): d for d in (torch.float64, torch.float32, torch.float16, torch.bfloat16)}


class Writer:
    """Describes the manifolds of one model."""

    def __init__(self, model: torch.nn.Module) -> None:
        self._paths = {id(module): bare for bare, module in bare_paths(model).values()}
        self._numbers: dict[int, int] = {}

    def write(self, manifold: Any) -> Description:
        """A manifold's class and options. ``ValueError`` if they cannot be told."""
        kind = type(manifold)
        if kind not in _NAMES:
            raise ValueError(f"{kind.__name__} is neither one of our manifolds nor of geoopt's")
        result: Description = {"manifold": _NAMES[kind]}
        for option in _OPTIONS.get(kind, ()):
            value = getattr(manifold, option)
            result[option] = list(value) if isinstance(value, tuple) else value
        if kind is Stiefel and manifold.scale != 1:
            result["scale"] = manifold.scale
        if isinstance(manifold, MatrixManifold):
            result["ndim"] = manifold.ndim
        elif kind is Blocks:
            result["manifolds"] = list(map(self.write, manifold.manifolds))
        elif kind is geoopt.SymmetricPositiveDefinite:
            result["default_metric"] = manifold.default_metric.value
        elif kind is geoopt.Scaled:
            result["base"] = self.write(manifold.base)
        elif kind in _PRODUCTS:
            factors = zip(manifold.manifolds, manifold.shapes, strict=True)
            result["factors"] = [[self.write(factor), list(shape)] for factor, shape in factors]
        elif kind in _SIEGEL:
            result["metric"] = _siegel_metric(manifold.metric)
        tensors = [*manifold.named_parameters(recurse=False), *manifold.named_buffers("", False)]
        if tensors:
            result["state"] = {name: _write_tensor(tensor) for name, tensor in tensors}
            # Weights that share a curvature must go on sharing it, with the model too.
            result["id"] = self._numbers.setdefault(id(manifold), len(self._numbers))
            if id(manifold) in self._paths:
                result["module"] = self._paths[id(manifold)]
        return result


def _siegel_metric(metric: Any) -> str:
    known = {
        kind: key.value for key, kind in _SIEGEL_METRICS.SiegelMetricFactory.metrics_map.items()
    }
    if type(metric) not in known or hasattr(metric, "weights"):
        raise ValueError(f"its metric, {type(metric).__name__}, has weights of its own")
    return known[type(metric)]


def _write_tensor(tensor: Tensor) -> Description:
    if tensor.is_meta or not tensor.isfinite().all():
        raise ValueError("its curvature or scale has no finite value")
    return {"value": tensor.tolist(), "dtype": str(tensor.dtype), "learnable": tensor.requires_grad}


class Reader:
    """Builds the manifolds of one model. Equal descriptions give one object."""

    def __init__(self, model: torch.nn.Module) -> None:
        self._modules = {without_peft(bare): module for bare, module in bare_paths(model).values()}
        self._built: dict[str, Any] = {}
        # A manifold that is in use already stays: an optimizer may hold its curvature.
        writer = Writer(model)
        for weight in model.parameters():
            if has_manifold(weight):
                with contextlib.suppress(ValueError):
                    key = json.dumps(writer.write(weight.manifold), sort_keys=True)
                    self._built[key] = weight.manifold

    def read(self, description: Any, device: torch.device) -> Any:
        """The manifold. A malformed description raises whatever the constructors raise."""
        if not isinstance(description, dict) or description.get("manifold") not in _KINDS:
            raise ValueError(f"it must be a dict whose 'manifold' is one of {list(_KINDS)}")
        key = json.dumps(description, sort_keys=True)
        if key not in self._built:
            self._built[key] = self._build(dict(description), device)
        return self._built[key]

    def _build(self, options: Description, device: torch.device) -> Any:
        kind: Any = _KINDS[options.pop("manifold")]
        options.pop("id", None)
        state, path = options.pop("state", {}), options.pop("module", None)
        if path is not None and type(own := self._modules.get(without_peft(path))) is kind:
            return own
        arguments = []
        if kind is geoopt.Scaled:
            arguments = [self.read(options.pop("base"), device)]
            options.setdefault("learnable", "_log_scale" in state)
        elif kind is Blocks:
            inner = [self.read(each, device) for each in options.pop("manifolds")]
            arguments = [inner[0] if len(inner) == 1 else inner]
        elif kind in _PRODUCTS:
            arguments = [
                (self.read(f, device), tuple(shape)) for f, shape in options.pop("factors")
            ]
        elif kind in _SIEGEL and "metric" in options:
            options["metric"] = _SIEGEL_METRICS.SiegelMetricType(options["metric"])
        ndim = options.pop("ndim", 2) if issubclass(kind, MatrixManifold) else 2
        if type(ndim) is not int or ndim < 2:
            raise ValueError(f"ndim={ndim!r} must be an integer from 2 up")
        manifold = kind(*arguments, **options)
        for name, tensor in state.items():
            _read_tensor(manifold, name, device, **tensor)
        return manifold if ndim == 2 else manifold._flattened(ndim)


def _read_tensor(
    manifold: Any, name: str, device: torch.device, value: Any, dtype: str, learnable: bool
) -> None:
    tensor = torch.tensor(value, dtype=_DTYPES[dtype])
    if not tensor.isfinite().all():
        raise ValueError(f"{name!r} is not finite")
    tensor = tensor.to("cpu" if device.type == "meta" else device)
    if name in manifold._buffers:
        setattr(manifold, name, tensor)
    elif name in manifold._parameters:
        setattr(manifold, name, torch.nn.Parameter(tensor, learnable))
    else:
        raise ValueError(f"{type(manifold).__name__} has no tensor {name!r}")
