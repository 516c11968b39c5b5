"""Recognise ``ZeroRedundancyOptimizer``, which gives each rank's optimizer a share of a model."""

import sys
from typing import Any


def builder() -> Any:
    """The ``ZeroRedundancyOptimizer`` that is building an optimizer right now, if there is one."""
    module = sys.modules.get("torch.distributed.optim.zero_redundancy_optimizer")
    frame: Any = sys._getframe(1)  # its own frame would be a cycle, which keeps the model alive
    while module is not None and frame is not None:
        if frame.f_code.co_name == "_init_local_optimizer":
            caller = frame.f_locals.get("self")
            return caller if isinstance(caller, module.ZeroRedundancyOptimizer) else None
        frame = frame.f_back
    return None
