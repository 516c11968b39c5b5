"""Keep ``DistributedDataParallel`` from communicating, in more ways than ``no_sync`` does."""

import contextlib
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def silenced(ddp: Any) -> Iterator[None]:
    """Do now what the next forward pass would communicate, since a rank may have no batch."""
    if not ddp._use_python_reducer and ddp.reducer._rebuild_buckets():
        ddp._has_rebuilt_buckets = True
    if ddp.will_sync_module_buffers():
        ddp._sync_buffers()
    switches = ("require_forward_param_sync", "static_graph", "find_unused_parameters")
    before = {name: getattr(ddp, name) for name in switches}
    vars(ddp).update(dict.fromkeys(switches, False))
    try:
        with ddp.no_sync():
            yield
    finally:
        vars(ddp).update(before)
