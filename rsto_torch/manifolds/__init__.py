"""Manifolds: geoopt's interface for users, and batched tangent spaces for the optimizers."""

from rsto_torch.manifolds.ball import SpectralBall
from rsto_torch.manifolds.blocks import Blocks
from rsto_torch.manifolds.grassmann import Grassmann
from rsto_torch.manifolds.rotation import Rotation
from rsto_torch.manifolds.spd import SPD
from rsto_torch.manifolds.sphere import Sphere
from rsto_torch.manifolds.stiefel import Stiefel

__all__ = ["SPD", "Blocks", "Grassmann", "Rotation", "SpectralBall", "Sphere", "Stiefel"]
