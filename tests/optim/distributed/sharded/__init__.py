"""The checks of sharded weights. `test_sharded` runs each on the numbers of ranks that it names."""

from tests.optim.distributed.sharded import checkpoints, models, steps, traffic, trainers
from tests.optim.distributed.sharded.common import CHECKS

__all__ = ["CHECKS", "checkpoints", "models", "steps", "traffic", "trainers"]
