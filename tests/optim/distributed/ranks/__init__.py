"""The checks that each of two ranks runs. `test_distributed` launches them with torchrun."""

from tests.optim.distributed.ranks import divided, replicated, zero
from tests.optim.distributed.ranks.common import CHECKS

__all__ = ["CHECKS", "divided", "replicated", "zero"]
