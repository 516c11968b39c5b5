"""The Triton kernels compile for an A100 and an H100, and fit them. It needs neither."""

import json
import os
import subprocess
import sys

import pytest

from rsto_torch.kernels import triton as twins
from tests.marks import slow

#: That of a block on the consumer cards of compute capability 8.6 and 8.9, which have the least.
SHARED_MEMORY = 99 * 1024


def launched():
    """The names of all kernels, which unlike their helpers give Triton options."""
    modules = (twins.adam, twins.narrow, twins.orthonormal, twins.spheres, twins.survey)
    found = {name: f for module in modules for name, f in vars(module).items()}
    entry = {name for name, f in found.items() if getattr(f, "arg_names", [""])[0] == "table"}
    return entry - {"locate", "_block", "piece_of"} | {
        "_product",
        "_subproblem",
        "_follow",
        "_halve",
    }


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    "arguments", [["80"], ["90"], slow(["80", "all"]), slow(["90", "all"])], ids="-".join
)
def test_no_kernel_spills_or_needs_too_much_shared_memory(arguments, tmp_path):
    command = [sys.executable, "-m", "tests.kernels.compiling", *arguments]
    variables = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = list(map(json.loads, done.stdout.splitlines()))
    assert {kernel["name"] for kernel in found} == launched()
    for kernel in found:
        assert kernel["stack"] == 0 and kernel["shared"] <= SHARED_MEMORY, kernel
        assert kernel["tensor_cores"] is (kernel["name"] == "_product"), kernel
        if kernel["name"] == "_product" or kernel["length"] in (768, 3072) or kernel["n"] == 4096:
            assert kernel["wide"], kernel  # it loads 16 bytes at once
