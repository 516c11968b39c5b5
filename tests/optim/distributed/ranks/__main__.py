"""Run the checks whose names match the argument, and write down how each ended."""

import datetime
import json
import re
import sys
import traceback
from pathlib import Path

import torch.distributed as dist

from tests.optim.distributed.ranks.common import CHECKS

if __name__ == "__main__":
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    results = {}
    for label, (function, arguments) in CHECKS.items():
        if re.search(sys.argv[1], label):
            try:
                function(*arguments)
                results[label] = "passed"
            except BaseException:
                results[label] = traceback.format_exc()
            Path(f"rank{dist.get_rank()}.json").write_text(json.dumps(results))
    dist.destroy_process_group()
