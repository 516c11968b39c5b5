"""Every test process imports this, and so do the ranks that tests launch."""

import gc

# With torch's compiler loaded, the default thresholds make collections frequent and long.
gc.set_threshold(100_000, 20, 20)
