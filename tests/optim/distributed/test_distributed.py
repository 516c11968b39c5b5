"""Two gloo ranks on loopback, launched once by torchrun. The checks are in `ranks`."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

from tests.optim.distributed.ranks import CHECKS


def test_every_check_passes_on_both_ranks(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    root = str(Path(__file__).parents[3])
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += [
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        "-m",
        "tests.optim.distributed.ranks",
        ".",
    ]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        env={**os.environ, "GLOO_SOCKET_IFNAME": loopback, "PYTHONPATH": root},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as launch:
        try:
            output = launch.communicate(timeout=400)[0]
        finally:
            launch.terminate()  # torchrun passes this on to the ranks
    files = sorted(tmp_path.glob("rank?.json"))
    ranks = [json.loads(file.read_text()) for file in files]
    failures = [f"{k}: {v}" for results in ranks for k, v in results.items() if v != "passed"]
    assert not failures, "\n".join(failures)
    assert launch.returncode == 0, output
    assert [list(results) for results in ranks] == [list(CHECKS)] * 2
