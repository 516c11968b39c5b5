"""One to four gloo ranks on loopback, launched once. The checks are in `sharded`."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.marks import slow
from tests.optim.distributed.sharded import CHECKS

#: Checks on each number of ranks: steps, checkpoints, models, a NaN and the traffic.
SOME = (
    "resumes_exactly-adam|continues(_without_shards)?-adam|parameters-(adam|spb)$|dimensions-muon"
    "|equals_one_process-(fsdp|tp)$|nan_on_one_rank.*Adam|never_gathered-RSVRG"
    "|one_rank_lacks.*Adam|raises_on_all-skip|declares_its_needs|closure_replaces"
    "|mixed_precision|learnt_sizes"
)


@pytest.mark.parametrize("pattern", [SOME, slow(".")], ids=["some", "all"])
def test_every_check_passes_on_every_rank(pattern, tmp_path):
    chosen = {label: check for label, check in CHECKS.items() if re.search(pattern, label)}
    with subprocess.Popen(
        [sys.executable, "-m", "tests.optim.distributed.sharded", pattern],
        cwd=tmp_path,
        env={**os.environ, "OMP_NUM_THREADS": "1", "PYTHONPATH": str(Path(__file__).parents[3])},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as launch:
        try:
            output = launch.communicate(timeout=900)[0]
        except BaseException:
            os.killpg(launch.pid, signal.SIGKILL)  # the ranks too
            raise
    ranks = {file.stem: json.loads(file.read_text()) for file in tmp_path.glob("?_?.json")}
    failures = [f"{k}: {v}" for found in ranks.values() for k, v in found.items() if v != "passed"]
    assert not failures, "\n".join(failures)
    assert {name: list(found) for name, found in ranks.items()} == {
        f"{size}_{rank}": [label for label, (ranks, *_) in chosen.items() if ranks == size]
        for size in (1, 2, 3, 4)
        for rank in range(size)
    }, output
