"""The counts in the manual are those that the command prints."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_manual_has_the_counts_of_the_large_model():
    printed = subprocess.run(
        [sys.executable, "-m", "benchmarks.sharding", "--only", "large"],
        cwd=ROOT,
        env={**os.environ, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        check=True,
    ).stdout.strip()
    assert printed.count("`") == 8 and printed in (ROOT / "docs" / "sharding.md").read_text()
