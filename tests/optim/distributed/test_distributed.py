"""One to four gloo ranks on loopback, launched once. The checks are in `checks`."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.optim.distributed.checks.common import CHECKS


@pytest.mark.cpu_only
def test_every_check_passes_on_every_rank(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-m", "tests.optim.distributed.checks", "."],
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
    assert launch.returncode == 0, output
    assert {name: list(found) for name, found in ranks.items()} == {
        f"{size}_{rank}": [label for label, (ranks, *_) in CHECKS.items() if ranks == size]
        for size in (1, 2, 3, 4)
        for rank in range(size)
    }, output
