"""Variance-reduced and proximal Riemannian optimizers for PyTorch."""

from rsto_torch import _safe_globals, callbacks, nn, problems  # noqa: F401
from rsto_torch.manifolds import SPD, Blocks, Grassmann, Rotation, SpectralBall, Sphere, Stiefel
from rsto_torch.monitor import TensorBoardMonitor
from rsto_torch.nn import constrain, constrain_hidden, constraints, reproject
from rsto_torch.optim import (
    RASA,
    RSGD,
    RSPIDER,
    RSRM,
    RSVRG,
    RiemannianAdam,
    RiemannianMuon,
    RiemannianSGD,
    RProxSGD,
    RProxSPB,
    SparseRiemannianAdam,
    SparseRiemannianSGD,
    full_pass,
)
from rsto_torch.parameters import (
    GrassmannParameter,
    ManifoldParameter,
    RotationParameter,
    SPDParameter,
    SphereParameter,
    StiefelParameter,
)
from rsto_torch.prox import L1, L21, Penalty, tangent_prox
from rsto_torch.solving import minimize, solve
from rsto_torch.sparsity import sparsify

__version__ = "0.2.0"

__all__ = [
    "L1",
    "L21",
    "RASA",
    "RSGD",
    "RSPIDER",
    "RSRM",
    "RSVRG",
    "SPD",
    "Blocks",
    "Grassmann",
    "GrassmannParameter",
    "ManifoldParameter",
    "Penalty",
    "RProxSGD",
    "RProxSPB",
    "RiemannianAdam",
    "RiemannianMuon",
    "RiemannianSGD",
    "Rotation",
    "RotationParameter",
    "SPDParameter",
    "SparseRiemannianAdam",
    "SparseRiemannianSGD",
    "SpectralBall",
    "Sphere",
    "SphereParameter",
    "Stiefel",
    "StiefelParameter",
    "TensorBoardMonitor",
    "constrain",
    "constrain_hidden",
    "constraints",
    "full_pass",
    "minimize",
    "nn",
    "problems",
    "reproject",
    "solve",
    "sparsify",
    "tangent_prox",
]
