"""Layers whose weights lie on a manifold."""

from rsto_torch.nn._constrain import constrain, constraints, reproject
from rsto_torch.nn._hidden import constrain_hidden
from rsto_torch.nn.layers import OrthogonalConv2d, OrthogonalLinear
from rsto_torch.nn.lipschitz import LipschitzConv2d
from rsto_torch.nn.low_rank import LowRankLinear
from rsto_torch.nn.spd import BiMap, LogEig, ReEig

__all__ = [
    "BiMap",
    "LipschitzConv2d",
    "LogEig",
    "LowRankLinear",
    "OrthogonalConv2d",
    "OrthogonalLinear",
    "ReEig",
    "constrain",
    "constrain_hidden",
    "constraints",
    "reproject",
]
