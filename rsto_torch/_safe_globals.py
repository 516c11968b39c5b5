"""Let ``torch.load(weights_only=True)`` read a group's penalty and manifold.

Lightning's fine-tuning callbacks save whole parameter groups. These classes only hold options.
"""

import torch

from rsto_torch.manifolds import SPD, Blocks, Grassmann, Rotation, SpectralBall, Sphere, Stiefel
from rsto_torch.prox import L1, L21

torch.serialization.add_safe_globals(
    [L1, L21, SPD, Blocks, Grassmann, Rotation, SpectralBall, Sphere, Stiefel]
)
